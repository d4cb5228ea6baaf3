"""Ten NumPyro models for `agreement.py`, with the draws of NumPyro's own NUTS.

The data is simulated, except for the eight schools of Rubin (1981). NumPyro needs funsor to
enumerate the discrete sites of the last three.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, Predictive, log_likelihood
from scipy import special, stats

import jaxmc
from scripts.agreement import Draws

CHAINS, DRAWS, ROWS = 4, 1000, 60
RNG = np.random.default_rng(0)
X = RNG.normal(size=(ROWS, 3)).astype(np.float32)
SIGNAL, NOISE = X @ [1.0, -0.5, 0.0], RNG.normal(size=ROWS)
GROUP = np.arange(ROWS) % 6
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
ENUMERATED = {"enumerate": "parallel"}  # for NumPyro, which changes it. jaxmc does not read it.


def linear():
    with plate("feature", 3):
        return X @ sample("beta", dist.Normal(0, 2))


def regression(y):
    mean, sd = sample("alpha", dist.Normal(0, 5)) + linear(), sample("sd", dist.HalfNormal(2))
    with plate("row", ROWS):
        sample("y", dist.Normal(mean, sd), obs=y)


def logistic(y):
    logits = sample("alpha", dist.Normal(0, 2)) + linear()
    with plate("row", ROWS):
        sample("y", dist.Bernoulli(logits=logits), obs=y)


def schools(y):
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfNormal(5))
    with plate("school", 8):
        theta = numpyro.deterministic("theta", mu + tau * sample("z", dist.Normal()))
        sample("y", dist.Normal(theta, ERRORS), obs=y)


def grouped_counts(y):
    mean, sd = sample("mean", dist.Normal(1, 1)), sample("sd", dist.LogNormal(0, 0.3))
    shape = sample("shape", dist.Gamma(4, 1))
    with plate("group", 6):
        effect = sample("effect", dist.Normal(mean, sd))
    with plate("row", ROWS):
        sample("y", dist.NegativeBinomial2(jnp.exp(effect[GROUP]), shape), obs=y)


def ordinal(y):
    ordered = dist.transforms.OrderedTransform()
    cuts = sample("cuts", dist.TransformedDistribution(dist.Normal(0, 1).expand([3]), ordered))
    predictor = linear()
    with plate("row", ROWS):
        sample("y", dist.OrderedLogistic(predictor, cuts), obs=y)


def correlated(y):
    root = sample("root", dist.LKJCholesky(3, 2.0))
    sd = sample("sd", dist.LogNormal(0, 1).expand([3]).to_event(1))
    with plate("row", ROWS):
        sample("y", dist.MultivariateNormal(jnp.zeros(3), scale_tril=sd[:, None] * root), obs=y)


def state_space(y):
    rho, sd = sample("rho", dist.Uniform(-1, 1)), sample("sd", dist.LogNormal(-1, 0.2))

    def step(level, y):
        level = sample("level", dist.Normal(rho * level, sd))
        sample("y", dist.Normal(level, 1), obs=y)
        return level, None

    scan(step, 0.0, y, length=ROWS)


def change_point(y):
    before, after = (sample(name, dist.Gamma(2, 1)) for name in ("before", "after"))
    change = sample("change", dist.Categorical(jnp.full(3, 1 / 3)), infer={**ENUMERATED})
    with plate("row", ROWS):
        sample("y", dist.Poisson(jnp.where(jnp.arange(ROWS) < 29 + change, before, after)), obs=y)


def components():
    mu = sample("mu", dist.Normal(jnp.array([-1.0, 1]), 0.3).to_event(1))
    return mu, sample("sd", dist.LogNormal(0, 0.3))


def mixture(y):
    (mu, sd), weights = components(), sample("weights", dist.Dirichlet(jnp.full(2, 4.0)))
    with plate("row", ROWS):
        label = sample("label", dist.Categorical(weights), infer={**ENUMERATED})
        sample("y", dist.Normal(mu[label], sd), obs=y)


def marginal_mixture(y):
    (mu, sd), weights = components(), sample("weights", dist.Dirichlet(jnp.full(2, 4.0)))
    with plate("row", ROWS):
        sample("y", dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(mu, sd)), obs=y)


def hidden_markov(y):
    (mu, sd), stay = components(), sample("stay", dist.Beta(8, 2))

    def step(state, y):
        state = sample(
            "state", dist.Bernoulli(jnp.where(state, stay, 1 - stay)), infer={**ENUMERATED}
        )
        sample("y", dist.Normal(mu[state], sd), obs=y)
        return state, None

    scan(step, 0, y, length=ROWS)


def inferred(model, draws, y):
    found = Predictive(model, draws, infer_discrete=True)(jax.random.key(3), y)
    return {name: x for name, x in found.items() if name != "y"}


def filtered_and_drawn(model, draws, y):
    """NumPyro cannot draw back the states of a `scan`, so this is the textbook's recursion."""
    mu, sd, stay = (np.asarray(draws[name], float) for name in ("mu", "sd", "stay"))
    on, chances, stay_or_not = np.zeros_like(stay), [], np.stack([1 - stay, stay])
    for value in y:
        odds = np.diff(stats.norm.logpdf(value, mu, sd[:, None]))[:, 0]
        on = special.expit(special.logit(on * stay + (1 - on) * (1 - stay)) + odds)
        chances.append(on)
    rng, states = np.random.default_rng(3), []
    for on in reversed(chances):
        if states:
            ahead = np.choose(states[-1], stay_or_not)
            on = on * ahead / (on * ahead + (1 - on) * (1 - ahead))
        states.append((rng.random(len(on)) < on).astype(int))
    return {"state": np.stack(states[::-1], axis=1)}


def case(model, y, draw_back=None, marginal=None):
    """NumPyro has no marginal likelihood of one observation, so `marginal` writes it by hand."""
    sampler = MCMC(
        NUTS(model, target_accept_prob=0.9),
        num_warmup=500,
        num_samples=DRAWS,
        num_chains=CHAINS,
        chain_method="vectorized",
        progress_bar=False,
    )
    sampler.run(jax.random.key(1), y)
    draws = sampler.get_samples()
    draws |= draw_back(model, draws, y) if draw_back else {}
    pointwise = log_likelihood(marginal or model, draws, y)
    new = Predictive(marginal or model, draws, return_sites=["y"])(jax.random.key(2), None)
    groups = jax.tree.map(
        lambda x: np.asarray(x).reshape(CHAINS, DRAWS, *x.shape[1:]), (draws, pointwise, new)
    )
    return jaxmc.interop.from_numpyro(model, y), Draws(*groups)


CASES = {
    each[0].__name__: partial(case, each[0], jnp.asarray(each[1]), *each[2:])
    for each in [
        (regression, 1 + SIGNAL + NOISE),
        (logistic, (SIGNAL + RNG.logistic(size=ROWS) > 0).astype(int)),
        (schools, [28.0, 8, -3, 7, -1, 1, 18, 12]),
        (grouped_counts, RNG.poisson(np.exp(GROUP / 2 + NOISE / 2))),
        (ordinal, np.digitize(SIGNAL + RNG.logistic(size=ROWS), [-1, 0, 1])),
        (correlated, X @ [[1, 0.6, 0], [0, 1, -0.5], [0, 0, 2]]),
        (state_space, np.sin(np.arange(ROWS) / 5) + NOISE),
        (change_point, RNG.poisson(np.where(np.arange(ROWS) < 30, 3, 2)), inferred),
        (mixture, np.where(GROUP < 2, -1.5, 1.5) + NOISE, inferred, marginal_mixture),
        (hidden_markov, np.where(np.arange(ROWS) % 20 < 10, -0.7, 0.7) + NOISE, filtered_and_drawn),
    ]
}
