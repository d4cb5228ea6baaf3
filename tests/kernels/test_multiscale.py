import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jaxmc
from jaxmc.core.factors import Dense, LowRank
from tests import posteriors
from tests.kernels.targets import altered
from tests.statistics import LIMIT, assert_mean, assert_moments
from tests.suite import Case, suite

KEY = jax.random.key(0)


def _funnel(deviation, x):
    return -0.5 * ((x[0] / deviation) ** 2 + jnp.sum(x[1:] ** 2 * jnp.exp(-x[0]) + x[0]))


def draw_funnel(key):
    z = jaxmc.random.normal(key, (3,))
    return jnp.concatenate([2 * z[:1], z[1:] * jnp.exp(z[0])])


def tuned_for_a_funnel(data):
    """With the slopes that warmup would find: only the first coordinate keeps its step."""
    kernel = jaxmc.multiscale_hmc(Partial(_funnel, 2 * data), 0.6, covariance=np.eye(3) + 0.1)
    return kernel.replace(
        frequencies=np.float32([0, 1]), gradients=np.float32([[0] * 3, [0, 1, 1]])
    )


def without_scale_correction():
    return altered(tuned_for_a_funnel(1.0), scale_correction=lambda self, *levels: 0.0)


TestMultiscale = suite(
    {"multiscale_hmc": Case(tuned_for_a_funnel, draw_funnel, without_scale_correction)}
)


def test_the_neck_of_a_funnel_gets_its_mass():
    kernel = jaxmc.multiscale_hmc(Partial(_funnel, 3.0))
    result = jaxmc.sample(KEY, kernel, jaxmc.dispersed(np.zeros(10)), 128, 500, 250, thin=8)
    v = np.asarray(result.draws[..., 0]) / 3
    for depth in (-1.5, -2):
        shares, exact = np.mean(v < depth, axis=1), stats.norm.cdf(depth)
        error = shares.std(ddof=1) / len(shares) ** 0.5
        assert abs(shares.mean() - exact) < LIMIT * error < 0.8 * exact
    assert_mean(v**2, 1)
    exponents = result.kernel.exponents(Dense(result.kernel.factor), jnp.zeros(10))
    assert exponents[0] < 0.2
    assert (exponents[1:] == 1).all()
    assert (result.events["leapfrogs"] == result.events["leapfrogs"][0]).all()


def test_a_coordinate_that_the_metric_ties_to_another_keeps_in_step_with_it(float64):
    covariance = np.array([[1, 0.999, 0], [0.999, 1, 0], [0, 0, 1]])
    dense, ridge = np.linalg.cholesky(covariance), np.array([[1, 1], [1, -1], [0, 0]]) / 2**0.5
    exact = np.diag(covariance) * np.diag(np.linalg.inv(covariance))
    for factor in Dense(dense), LowRank(np.ones(3), ridge, np.sqrt([1.999, 0.001])):
        np.testing.assert_allclose(factor.variance_inflations(), exact, rtol=1e-3)
        assert tuned_for_a_funnel(1.0).exponents(factor, jnp.zeros(3))[0] > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("name", ["eight_schools_centred", "brownian"])
def test_real_funnels_are_right(name, float64):
    posterior = posteriors.load(name)
    kernel = jaxmc.constrained(posterior.logdensity, jaxmc.multiscale_hmc, posterior.constraints)
    result = jaxmc.sample(KEY, kernel, posterior.init(), 32, 600, 500, thin=8)
    assert_moments(jax.vmap(jax.vmap(posterior.report))(result.draws), posterior.reference)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
def test_a_ladder_of_them_is_tuned():
    kernel = jaxmc.tempering(Partial(_funnel, 1.0), jaxmc.multiscale_hmc, betas=[1, 0.7])
    draws = jaxmc.sample(KEY, kernel, np.ones(3), 64, 200, 500).draws
    assert_mean(draws[..., 0] ** 2, 1)
