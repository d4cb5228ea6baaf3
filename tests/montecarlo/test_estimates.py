"""Each method against an exact answer and its exact standard error."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import gamma
from scipy import integrate, stats

from jaxmc import montecarlo as mc
from jaxmc import random
from jaxmc.core.checks import SamplingWarning
from jaxmc.montecarlo.weighting import Tail

pytestmark = pytest.mark.filterwarnings("error")

KEY = jax.random.key(0)
POINTS = 200_000  # several chunks, the last of them partial
LEVEL = 1e-4


def assert_close(estimate, exact, variance=None):
    """Within four standard errors, and with the standard error that theory gives."""
    assert np.all(np.abs(estimate.value - exact) < 4 * estimate.error)
    if variance is not None:
        # Four standard errors of a standard deviation, for a kurtosis of up to 15.
        relative = 4 * np.sqrt(14 / (4 * POINTS))
        np.testing.assert_allclose(estimate.error, np.sqrt(variance / POINTS), rtol=relative)


def normal(x):
    return -(x**2) / 2


def test_sine_by_averaging_and_by_hit_or_miss():
    exact = 1 - np.cos(2)
    averaged = mc.integrate(KEY, jnp.sin, 0, 2, points=POINTS)
    assert_close(averaged, exact, 2 * (1 - np.sin(4) / 4) - exact**2)
    darts = mc.hit_or_miss(KEY, jnp.sin, 0, 2, height=1, points=POINTS)
    assert_close(darts, exact, exact * (2 - exact))


def test_sine_by_importance_from_the_density_2x():
    exact = 1 - np.cos(1)
    proposal = lambda key: jnp.sqrt(random.uniform(key)), lambda x: jnp.log(2 * x)
    result = mc.importance(
        KEY, jnp.sin, lambda x: 0.0, *proposal, points=POINTS, self_normalised=False
    )
    second = integrate.quad(lambda x: np.sin(x) ** 2 / (2 * x), 0, 1)[0]
    assert_close(result.estimate, exact, second - exact**2)


def test_many_short_runs_match_one_long_run():
    runs, keys = 400, jax.random.split(KEY, 400)
    values, errors = np.transpose([mc.integrate(key, jnp.sin, 0, 2, points=500) for key in keys])
    low, high = stats.binom.interval(1 - LEVEL, runs, 0.95)
    assert low <= np.sum(np.abs(values - 1 + np.cos(2)) < 1.96 * errors) <= high
    long = mc.integrate(KEY, jnp.sin, 0, 2, points=runs * 500)
    low, high = stats.chi2.interval(1 - LEVEL, runs - 1)
    assert low < values.var() / long.error**2 < high


def test_pytrees_and_old_keys():
    def f(x):
        return {"moments": x["a"] * x["b"], "inside": x["a"] < 1}

    lower, upper = {"a": 0, "b": [0, 1]}, {"a": 2, "b": 3}
    value, error = mc.integrate(jax.random.PRNGKey(0), f, lower, upper, points=POINTS)
    assert np.all(np.abs(value["moments"] - [18, 24]) < 4 * error["moments"])
    assert abs(value["inside"] - 6) < 4 * error["inside"]


def test_large_offsets_lose_nothing_and_memory_is_flat():
    def f(x):
        return 1e4 + x

    assert_close(mc.expectation(KEY, f, random.normal, points=POINTS), 1e4, 1)
    peaks = []
    for points in (POINTS, 100 * POINTS):
        tracemalloc.start()
        estimate = mc.expectation(KEY, f, random.normal, points=points)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert_close(estimate, 1e4, 1 / 100)
    assert peaks[1] < 2 * peaks[0]


def test_self_normalised_importance(float64):
    def logdensity(x):
        return jnp.where(x > 0, 5000 + normal(x), -jnp.inf)

    proposal = lambda key: 2 * random.normal(key), lambda x: jax.scipy.stats.norm.logpdf(x, 0, 2)
    result = mc.importance(KEY, jnp.log, logdensity, *proposal, points=POINTS)
    exact = -(np.euler_gamma + np.log(2)) / 2

    def squared_weight(x):
        return 8 * np.exp(-7 * x**2 / 8) / np.sqrt(2 * np.pi)

    variance = integrate.quad(lambda x: squared_weight(x) * (np.log(x) - exact) ** 2, 0, 20)[0]
    assert_close(result.estimate, exact, variance)
    second = integrate.quad(squared_weight, 0, 20)[0]
    assert_close(result.log_normaliser, 5000 + np.log(np.pi / 2) / 2, second - 1)
    assert result.ess == pytest.approx(POINTS / second, rel=4 * result.log_normaliser.error)


def test_a_narrow_proposal_warns():
    proposal = lambda key: 0.3 * random.normal(key), lambda x: normal(x / 0.3)
    with pytest.warns(SamplingWarning, match="heavy tail"):
        mc.importance(KEY, jnp.square, normal, *proposal, points=POINTS)


@pytest.mark.parametrize("shape", [0.2, 0.5, 1.0, 3.0])
def test_pareto_shape_of_pareto_weights(shape):
    tail = Tail(2000)
    for logs in shape * np.random.default_rng(0).exponential(size=(10, 10_000)):
        tail.add(logs)
    assert tail.pareto_shape() == pytest.approx(shape, abs=4 * (1 + shape) / np.sqrt(2000))


def test_gamma_by_rejection():
    shape, rate = 2.5, 2 / 2.5
    bound = stats.gamma.pdf(shape, shape) / stats.gamma.pdf(shape, 2, scale=1 / rate)
    functions = (
        lambda x: gamma.logpdf(x, shape),
        lambda key: random.exponential(key, (2,)).sum() / rate,
        lambda x: gamma.logpdf(x, 2, scale=1 / rate),
    )
    sample = mc.rejection(KEY, *functions, log_bound=np.log(bound), draws=POINTS)
    assert stats.kstest(sample.draws, stats.gamma(shape).cdf).pvalue > LEVEL
    assert_close(sample.mean, shape, shape)
    assert_close(sample.acceptance, 1 / 1.1272146, (1 - 1 / bound) / bound**2)
    assert_close(sample.log_normaliser, 0)
    with pytest.raises(ValueError, match=r"envelope is violated.*at the point 2\.[45]"):
        mc.rejection(KEY, *functions, log_bound=np.log(bound) - 1e-3, draws=10)
    with pytest.raises(RuntimeError, match="Only 0 of 100,000 proposals"):
        mc.rejection(KEY, *functions, log_bound=50, draws=10, max_proposals=100_000)


def test_inverse_cdf():
    direct = mc.inverse_cdf(KEY, lambda u: -jnp.log1p(-u), draws=POINTS)
    assert stats.kstest(direct.draws, stats.expon.cdf).pvalue > LEVEL
    assert_close(direct.mean, 1, 1)
    truncated = mc.inverse_cdf(KEY, cdf=lambda x: -jnp.exp(-x), lower=1, upper=3, draws=20_000)
    assert stats.kstest(truncated.draws, stats.truncexpon(2, loc=1).cdf).pvalue > LEVEL
    die = mc.inverse_cdf(KEY, cdf=jnp.floor, lower=0, upper=6, draws=6000).draws
    faces, counts = np.unique(die, return_counts=True)
    assert faces.tolist() == [1, 2, 3, 4, 5, 6]
    assert stats.chisquare(counts).pvalue > LEVEL


def weigh(logdensity, logproposal=normal):
    return mc.importance(KEY, jnp.sin, logdensity, random.normal, logproposal, points=99)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mc.integrate(0, jnp.sin, 0, 1, points=9), "jax.random.key"),
        (lambda: mc.integrate(KEY, jnp.sin, 0, 1, points=1), "points must"),
        (lambda: mc.integrate(KEY, jnp.sin, 1, 0, points=9), "upper − lower must be positive"),
        (lambda: mc.integrate(KEY, jnp.sin, 0, np.inf, points=9), "upper must be finite"),
        (lambda: mc.integrate(KEY, jnp.sin, {"a": 0}, 1, points=9), "one structure"),
        (lambda: mc.integrate(KEY, lambda x: None, 0, 1, points=9), "f must return.*None"),
        (lambda: mc.integrate(KEY, jnp.log, -1, 1, points=99), "NaN or infinite at the point -0"),
        (lambda: mc.hit_or_miss(KEY, jnp.sin, 0, 2, height=0.5, points=POINTS), "height=0.5"),
        (lambda: jax.jit(lambda k: mc.integrate(k, jnp.sin, 0, 1, points=9))(KEY), "outside jit"),
        (lambda: weigh(jnp.log), "logdensity is NaN"),
        (lambda: weigh(normal, jnp.log), "logproposal is NaN"),
        (lambda: weigh(lambda x: -jnp.inf), "-inf at all 99 points"),
        (lambda: weigh(lambda x: jnp.ones(2)), "scalar"),
        (lambda: mc.inverse_cdf(KEY, draws=9), "either quantile"),
        (lambda: mc.inverse_cdf(KEY, jnp.log, draws=10**11), "GiB"),
        (lambda: mc.inverse_cdf(KEY, cdf=jnp.sin, lower=0, upper=3, draws=9), "not increase"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
