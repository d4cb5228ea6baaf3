"""What a NumPyro user meets beside the fit itself: indices, weights, new groups and threads."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmc
from jaxmc.interop import from_numpyro
from tests.sampling.chains import KEY
from tests.statistics import assert_estimates, assert_mean, said

GROUP, WEIGHTS = np.arange(12) % 3, np.float32(1 + np.arange(12) % 4)
Y = 3.0 * GROUP


def effects(group, count, y=None, weights=1.0):
    scale = numpyro.sample("scale", dist.LogNormal(1, 0.3))
    with numpyro.plate("groups", count):
        effect = numpyro.sample("effect", dist.Normal(1, scale))
    with numpyro.handlers.scale(scale=weights):
        numpyro.sample("y", dist.Normal(numpyro.deterministic("mean", effect[group])), obs=y)


@pytest.fixture(scope="module")
def result():
    return jaxmc.fit(KEY, from_numpyro(effects, GROUP, 3, Y, WEIGHTS))


def test_an_index_out_of_range_is_named_at_the_start_and_in_a_prediction(result):
    with pytest.raises(IndexError, match=r"index 3 in group .* 0 to 2"):
        jaxmc.fit(KEY, from_numpyro(effects, GROUP + 1, 3, Y))
    with pytest.raises(IndexError, match=r"index 3 in group .* 0 to 2"):
        result.posterior_predictive(KEY, np.array([0, 3]), 3)


def test_old_groups_keep_their_draws_beside_new_ones(result):
    means = result.posterior_predictive(KEY, np.array([2, 4, 0, 3]), 5)["mean"]
    assert_array_equal(means[..., ::2], result.draws["effect"][..., [2, 0]])
    z = (means[..., 1::2] - 1) / result.draws["scale"][..., None]
    assert_mean(np.concatenate([z, z**2], -1), [0, 0, 1, 1])


def test_the_log_likelihood_is_numpyros_whatever_the_weights(result):
    draws = {name: result.draws[name][0] for name in ("scale", "effect")}
    theirs = numpyro.infer.log_likelihood(effects, draws, GROUP, 3, Y, WEIGHTS)["y"]
    assert_allclose(result.log_likelihood()["y"][0], theirs, rtol=1e-5)


def test_two_fits_in_two_threads():
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal().expand([40]))), obs=y)

    def fit(y):
        return jaxmc.fit(KEY, from_numpyro(model, jnp.full(40, y)))

    with ThreadPoolExecutor(2) as pool:
        for y, result in zip((2.0, -4.0), pool.map(fit, (2.0, -4.0)), strict=True):
            assert_estimates(result, **{"x[0]": y / 2})


def test_an_improper_prior_says_that_it_was_not_searched():
    def model():
        x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.sample("y", dist.Normal(x), obs=1.0)

    assert_estimates(result := jaxmc.fit(KEY, from_numpyro(model)), x=1)
    assert "under the prior could not run: The site 'x' has an improper prior" in said(result)


def test_a_fit_under_a_mesh():
    with jax.set_mesh(jax.make_mesh((1,), ("devices",))):
        assert_estimates(jaxmc.fit(KEY, lambda x: -0.5 * (x - 1) ** 2, 0.0), x=1)
        assert_estimates(jaxmc.fit(KEY, from_numpyro(effects, GROUP, 3, Y)))
