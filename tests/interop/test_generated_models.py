"""Summing out and non-centring keep the value and gradient of generated hierarchical mixtures."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

import jaxmc
from jaxmc.backend.versions import enable_x64
from jaxmc.interop import from_numpyro

GROUPS = 5
FAMILIES = [dist.Normal, dist.Cauchy, dist.Laplace, lambda m, s: dist.StudentT(4.0, m, s)]


@settings(max_examples=12)
@given(
    family=st.sampled_from(FAMILIES),
    noise=st.sampled_from(FAMILIES),
    rows=st.sampled_from([3, 40, 30_000]),
    size=st.sampled_from([1e-4, 1.0, 1e5]),
    share=st.sampled_from([1e-9, 0.002, 0.5]),
    is_shared=st.booleans(),
    wide=st.booleans(),
)
def test_the_value_and_gradient_are_the_models(family, noise, rows, size, share, is_shared, wide):
    """The error may be that of the sum written by hand under plain `jit`, or a few roundings."""
    rng = np.random.default_rng(rows)
    y, group = np.float32(size * rng.standard_t(3, rows)), rng.integers(GROUPS, size=rows)

    def model(y, group):
        mu = numpyro.sample("mu", dist.Normal(0, size))
        tau = numpyro.sample("tau", dist.HalfNormal(size))
        theta = numpyro.sample("theta", family(mu, tau).expand([GROUPS]))
        z = numpyro.sample("z", dist.Bernoulli(share).expand([] if is_shared else [rows]))
        numpyro.sample("y", noise(theta[group] + 8 * size * z, size), obs=y)

    def by_hand(p):
        mu, tau, standard = p["mu"], p["tau"], p["theta_noncentred"]
        centres = (mu + tau * standard)[group] + 8 * size * jnp.array([[0.0], [1.0]])
        terms = noise(centres, size).log_prob(jnp.asarray(y, mu.dtype))
        terms = terms.sum(axis=1, keepdims=True) if is_shared else terms
        weights = jnp.array([[np.log1p(-share)], [np.log(share)]])
        priors = dist.Normal(0, size).log_prob(mu) + dist.HalfNormal(size).log_prob(tau)
        priors += family(0.0, 1.0).log_prob(standard).sum()
        return priors + jax.nn.logsumexp(terms + weights, axis=0).sum()

    point = {"mu": 0.3 * size, "tau": 0.7 * size, "theta_noncentred": rng.normal(size=GROUPS)}

    def at_point(function, dtype):
        start = jax.tree.map(lambda x: jnp.asarray(np.float32(x), dtype), point)
        value, slopes = jax.jit(jax.value_and_grad(function))(start)
        return np.append(value, ravel_pytree(jax.tree.map(jnp.multiply, slopes, start))[0])

    with enable_x64(True):
        exact = at_point(by_hand, np.float64)
    dtype = np.float64 if wide else np.float32
    with enable_x64(wide):
        target = from_numpyro(model, y.astype(dtype), group).summed_out().noncentred()
        assert list(target.summed_sites) == ["z"]
        ours = at_point(jaxmc.random_walk(target.logdensity).logdensity, dtype)
        plain = at_point(by_hand, dtype)
    slack = 16 * np.finfo(dtype).eps * (np.abs(exact[0]) + rows * (1 + abs(np.log(size))) + 100)
    assert np.all(np.abs(ours - exact) <= 2 * np.abs(plain - exact) + slack), (ours, exact)
