"""Discrete sites are summed out exactly or not at all, and are drawn back from the right law."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import jaxmc
from jaxmc.backend.dependence import largest_marks
from jaxmc.interop import from_numpyro

KEY = jax.random.key(0)
Y = np.float32([-1.2, 0.3, 1.9, 0.8])
MOVES = np.float32([[0.7, 0.3, 0], [0.1, 0.6, 0.3], [0.4, 0.1, 0.5]])


def means(count=2):
    return sample("mu", dist.Normal(jnp.arange(count), 1).to_event(1))


def labels(shape=(4,), name="z"):
    return sample(name, dist.Bernoulli(0.3).expand(shape))


def told_apart():
    """Under a symmetric prior `fit` would find the relabelled mode, and warn of it."""
    return sample("mu", dist.Normal(np.float32([-2, 3]), 1).to_event(1))


def mixture(y, size=None):
    mu, w = told_apart(), sample("w", dist.Beta(2, 2))
    with plate("n", size or len(y)):
        z = sample("z", dist.Bernoulli(w))
        numpyro.deterministic("centre", mu[z])
        sample("y", dist.Normal(mu[z], 1), obs=y)
    numpyro.deterministic("count", z.sum())


def by_group(y):
    sample("y", dist.Normal(means()[labels((3,))[np.array([2, 0, 2, 1])]], 1), obs=y)


def multivariate(y):
    z, roots = labels((2,)), jnp.array([[[1, 0], [0.5, 1]], [[2, 0], [-1, 1]]])
    centre = jax.nn.one_hot(z, 2) @ jnp.outer(means(), jnp.arange(2))
    sample("y", dist.MultivariateNormal(centre, scale_tril=roots[z]), obs=y.reshape(2, 2))


def nested(y):
    mu, kind = means(), sample("kind", dist.DiscreteUniform(1, 3))
    group = sample("group", dist.Bernoulli(kind / 4).expand([2]))
    z = sample("z", dist.Bernoulli(0.2 + 0.5 * group).expand([2, 2]))
    sample("y", dist.Normal(mu[z], kind), obs=y.reshape(2, 2))


def ragged(y):
    mu, z = means(), sample("z", dist.Binomial(np.array([1, 2, 1, 2]), 0.4))
    with numpyro.handlers.mask(mask=np.array([True, True, False, True])):
        sample("y", dist.Normal(mu[0] * z, 1), obs=y)


def hidden_markov(y, reverse=False):
    mu = means(3)

    def step(previous, y):
        z = sample("z", dist.Categorical(jnp.asarray(MOVES)[previous]))
        sample("y", dist.Normal(mu[z], 1), obs=y)
        return z, None

    scan(step, sample("first", dist.Bernoulli(0.4)), y, reverse=reverse)


def backwards(y):
    hidden_markov(y, reverse=True)


def two_series(y):
    mu = means()

    def step(previous, y):
        with plate("series", 2):
            z = sample("z", dist.Bernoulli(0.2 + 0.7 * previous))
            sample("y", dist.Normal(mu[z] + previous, 1), obs=y)
        return z, None

    scan(step, jnp.array([0, 1]), np.stack([y[:3], y[1:]], axis=1))


def factorial(y):
    mu = means()

    def step(previous, y):
        a = sample("a", dist.Bernoulli(0.2 + 0.7 * previous[0]))
        b = sample("b", dist.Bernoulli(0.6 - 0.3 * previous[1] + 0.2 * a))
        outlier = sample("outlier", dist.Bernoulli(0.1))
        sample("y", dist.Normal(mu[a] + b, 1 + outlier), obs=y)
        return (a, b), None

    scan(step, (0, 0), y[:3])


def differences(y):
    sample("y", dist.Normal(means()[0] * jnp.diff(labels((5,))), 1), obs=y)


def with_a_latent_child(y):
    x = sample("x", dist.Normal(means()[labels()], 1))
    sample("y", dist.Normal(x, 1), obs=y)


def total(y):
    sample("y", dist.Normal(means()[labels()] + 0.1 * labels(name="b").sum(), 1), obs=y)


def circle(y):
    z = labels()
    sample("y", dist.Normal(means()[z] + jnp.roll(z, 1), 1), obs=y)


def rarely_tied(y):
    z, mu = labels(), means()
    sample("y", dist.Normal(mu[jnp.where(mu[0] > 9, z[::-1], z)], 1), obs=y)


def second_order(y):
    mu = means()

    def step(previous, y):
        z = sample("z", dist.Bernoulli(0.1 + 0.3 * previous[0] + 0.4 * previous[1]))
        sample("y", dist.Normal(mu[z], 1), obs=y)
        return (z, previous[0]), None

    scan(step, (0, 0), y)


def bounded_by_a_label(y):
    x = sample("x", dist.Uniform(0, 1 + labels(())))
    sample("y", dist.Normal(x + labels(name="b"), 1), obs=y)


# The sites that are summed out, and those that are left with a remark.
MODELS = {
    mixture: ("z", ""),
    by_group: ("z", ""),
    multivariate: ("z", ""),
    nested: ("z group kind", ""),
    ragged: ("z", ""),
    hidden_markov: ("z first", ""),
    backwards: ("z first", ""),
    two_series: ("z", ""),
    factorial: ("outlier a b", ""),
    differences: ("z", ""),
    with_a_latent_child: ("z", ""),
    total: ("z", "b"),
    circle: ("", "z"),
    rarely_tied: ("", "z"),
    second_order: ("", "z"),
    bounded_by_a_label: ("b", "z"),
}
QUICK = (by_group, two_series, circle, rarely_tied, second_order)


def every_value(target, names):
    """All values of these sites together, along a leading axis."""
    ranges = [
        list(itertools.product(range(int(np.min(x.low)), int(np.max(x.high)) + 1), repeat=size))
        for x, size in ((target.constraints[k], target.example[k].size) for k in names)
    ]
    columns = zip(*itertools.product(*ranges), strict=True)
    return {
        name: np.int32(column).reshape(-1, *target.example[name].shape)
        for name, column in zip(names, columns, strict=True)
    }


@pytest.mark.usefixtures("quick_to_compile")
@pytest.mark.parametrize(
    "model",
    [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in MODELS],
    ids=lambda model: model.__name__,
)
def test_the_sum_and_the_draws_are_those_of_brute_force(model):
    target = from_numpyro(model, Y)
    summed, (names, left) = target.summed_out(), (x.split() for x in MODELS[model])
    assert set(summed.summed_sites) == set(names)
    assert [remark.split()[0] for remark in summed.remarks] == left
    if not names:
        return
    values, count = every_value(target, names), 20_000
    at = {k: x + 0.17 if x.dtype.kind == "f" else x for k, x in summed.example.items()}

    @jax.jit
    def both(at):
        joint = jax.vmap(lambda x: target.logdensity(at | x))(values)
        drawn = jax.vmap(lambda key: summed.draw_summed(key, at))(jax.random.split(KEY, count))
        return joint, summed.logdensity(at), drawn

    joint, found, drawn = jax.tree.map(np.asarray, both(at))
    assert_allclose(found, special.logsumexp(joint), rtol=1e-5)

    def codes(sites):
        digits = np.hstack([sites[name].reshape(len(sites[name]), -1) for name in names])
        return digits @ 4 ** np.arange(digits.shape[1])

    expected = count * special.softmax(joint.astype(float))
    seen = (codes(values)[:, None] == codes(drawn)).sum(axis=1)
    assert seen.sum() == count
    # Each count is binomial. The error rate is 1e-4 for each model.
    law = stats.binom(count, expected / count)
    assert np.minimum(law.cdf(seen), law.sf(seen - 1)).min() > 0.5e-4 / len(seen)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.cumsum(x, axis=1) + x.T.reshape(3, 3),
        lambda x: jnp.sort(x) @ np.arange(1.0, 7).reshape(3, 2),
        lambda x: jnp.einsum("ij,ik->kij", x, x[::-1]),
        lambda x: jnp.take_along_axis(x, x.argmax(1, keepdims=True), 1),
        lambda x: x[x[0].argmax()] + jnp.pad(x[2, :2], (1, 0)),
        lambda x: jax.lax.dynamic_slice(x, (1, x[0].argmin()), (1, 2)),
        lambda x: jax.lax.cond(x[0, 0] > 0, lambda: x[1], lambda: x[2]),
        lambda x: jax.lax.scan(lambda c, row: (row, c * row), jnp.ones(3), x, reverse=True)[1],
        lambda x: jnp.zeros(2).at[np.array([0, 1, 0])].add(x[1]),
        lambda x: jax.scipy.linalg.solve_triangular(np.triu(np.ones((3, 3))), x),
    ],
)
@pytest.mark.usefixtures("quick_to_compile")
def test_no_dependence_is_missed(function):
    points = np.random.default_rng(0).normal(size=(50, 3, 3)).astype(np.float32)
    each = np.eye(9, dtype=np.int32).reshape(9, 3, 3)

    @jax.jit
    def both():
        marks = largest_marks(lambda p: function(p["x"]), {"x": points[0]}, {"x": each})
        redrawn = jnp.where(each[:, None], points[::-1], points)
        values = jax.vmap(jax.vmap(function))(jnp.concatenate([points[None], redrawn]))
        return marks, (jnp.abs(values[1:] - values[0]) > 1e-4).any(axis=1)

    marks, changes = map(np.asarray, both())
    assert changes.any()
    assert np.all(marks[changes] == 1)


def by_hand(y, size=None):
    mu, w = told_apart(), sample("w", dist.Beta(2, 2))
    components = dist.Categorical(jnp.stack([1 - w, w])), dist.Normal(mu, 1)
    with plate("n", size or len(y)):
        sample("y", dist.MixtureSameFamily(*components), obs=y)


@pytest.fixture(scope="module")
def fitted():
    y = np.random.default_rng(0).normal([-2] * 40 + [3] * 80).astype(np.float32)
    return y, jaxmc.fit(KEY, from_numpyro(mixture, y), {"mu": [-2, 3]}, target_ess=400)


def test_fit_sums_labels_out_and_draws_them_back(fitted):
    y, result = fitted
    assert set(result.state.position) == {"mu", "w"}
    assert result.summary().trustworthy
    assert set(result.summary()) == {"count", "mu", "w"}
    assert "Summed out, and drawn back afterwards: z" in str(result.summary())
    mu, w, z, centre = (np.asarray(result.draws[x]) for x in ("mu", "w", "z", "centre"))
    assert_allclose(centre, np.take_along_axis(mu, z, axis=-1))
    odds = np.diff(stats.norm.logpdf(y[:, None], mu[..., None, :]))[..., 0]
    chance = special.expit(odds + special.logit(w)[..., None])
    assert abs((z - chance).sum()) < 4.5 * np.sqrt((chance * (1 - chance)).sum())


@pytest.mark.slow
def test_the_likelihood_and_predictions_of_a_mixture_are_marginal(fitted):
    y, result = fitted
    same = result.replace(_key=None).with_model(from_numpyro(by_hand, y))
    for data in ((), (y[::-1],), (Y,)):
        found, expected = (x.log_likelihood(*data)["y"] for x in (result, same))
        assert_allclose(found, expected, rtol=1e-4)
    mu, w = result.draws["mu"], result.draws["w"]
    mean = (mu[..., 0] * (1 - w) + mu[..., 1] * w).mean()
    for arguments in ((), (None, len(y))):
        first = result.posterior_predictive(KEY, *arguments)["y"][..., :40]
        assert abs(first.mean() - mean) < 4.5 * first.std() / np.sqrt(first.size)


def test_a_site_with_a_start_is_kept_and_a_large_sum_is_refused():
    assert not from_numpyro(mixture, Y).starting_at({"z": 1}).summed_out().summed_sites

    def large(y):
        a, b = (sample(name, dist.DiscreteUniform(1, 100)) for name in "ab")
        sample("y", dist.Normal(means()[0] * a, b), obs=y)

    summed = from_numpyro(large, Y).summed_out()
    assert list(summed.summed_sites) == ["b"]
    assert summed.remarks == ("a could not be summed out: the sum would have too many terms.",)


def test_noncentring_keeps_the_sum_and_the_prior_is_normalised():
    def model(y):
        tau = sample("tau", dist.HalfNormal(1))
        mu = sample("mu", dist.Normal(0, tau).expand([2]))
        x = sample("x", dist.Normal(mu[labels()], tau))
        sample("y", dist.Normal(x, 1), obs=y)

    summed = from_numpyro(model, Y).summed_out()
    other = summed.noncentred()
    assert list(other.example) == ["tau", "mu_noncentred", "x"]
    assert other.summed_sites == {"z": (4,)}
    at, mu = {"tau": 2.0, "x": Y}, np.float32([0.5, -1])
    found = jax.jit(other.logdensity)(at | {"mu_noncentred": mu / 2})
    assert_allclose(found, jax.jit(summed.logdensity)(at | {"mu": mu}) + np.log(4), rtol=1e-5)
    prior = stats.halfnorm.logpdf(2) + stats.norm.logpdf(mu, 0, 2).sum()
    prior += np.log(stats.norm.pdf(Y[:, None], mu, 2) @ [0.7, 0.3]).sum()
    assert_allclose(jax.jit(summed.prior)(at | {"mu": mu}), prior, rtol=1e-5)
    assert set(jax.eval_shape(summed.draw_prior, KEY)) == {"tau", "mu", "x"}


@pytest.mark.slow
def test_fit_samples_a_site_whose_sum_has_no_gradient():
    def model(y):
        z = sample("z", dist.DiscreteUniform(0, 1))
        rate = sample("rate", dist.Gamma(2, 1))
        sample("y", dist.Poisson(rate * z), obs=y)

    summary = jaxmc.fit(KEY, from_numpyro(model, np.array([3, 1]))).summary()
    assert "z could not be summed out" in str(summary)
    assert abs(summary["rate"].mean - 2) < 4.5 * summary["rate"].mcse
