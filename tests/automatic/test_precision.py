"""With JAX's default settings, `fit` and `evidence` work in float64 and `sample` measures."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax import lax
from jax.scipy import special
from jax.scipy.stats import beta, gamma, norm
from scipy.special import betaln, gammaln

import jaxmc
from jaxmc.constraints import interval, positive
from jaxmc.interop import from_numpyro
from tests.sampling.chains import KEY
from tests.statistics import LIMIT, assert_estimates, assert_evidence, said

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")

TRIALS, SUCCESSES = 10**7, 3_137_000


def test_a_regression_on_predictors_that_it_centres_itself():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.integers(2015, 2025, 100_000), rng.integers(18, 80, 100_000)])
    y = rng.normal(1 + (X - X.mean(0)) @ [0.3, 0.01])

    def model(X, y):
        a, b = (
            numpyro.sample("a", dist.Normal(0, 10)),
            numpyro.sample("b", dist.Normal().expand([2])),
        )
        numpyro.sample("y", dist.Normal(a + (X - X.mean(0)) @ b), obs=y)

    result = jaxmc.fit(KEY, from_numpyro(model, jnp.array(X, float), jnp.array(y)), target_ess=400)
    assert_estimates(result, a=y.mean())


def coin(trials, successes, prior=1.0):
    p = numpyro.sample("p", dist.Beta(prior, prior))
    numpyro.sample("k", dist.Binomial(trials, p), obs=successes)


def binomial(p):
    n, k = jnp.int32(TRIALS), jnp.int32(SUCCESSES)
    choices = special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)
    return choices + k * jnp.log(p) + (n - k) * jnp.log1p(-p)


def test_the_evidence_of_ten_million_trials():
    exact = -np.log(TRIALS + 1)
    assert_evidence(jaxmc.evidence(KEY, from_numpyro(coin, TRIALS, jnp.array(SUCCESSES))), exact)
    plain = binomial, lambda p: 0.0 * p, jax.random.uniform
    assert_evidence(jaxmc.evidence(KEY, *plain, constraints=interval(0, 1)), exact)
    assert not jax.config.jax_enable_x64


def test_sample_measures_rounding_that_the_size_of_the_density_hides():
    kernel = jaxmc.constrained(binomial, jaxmc.random_walk, interval(0, 1))
    result = jaxmc.sample(KEY, kernel, 0.3137, 16, 100, 100)
    assert abs(result.state.inner.logdensity).max() < 100
    assert "rounding swamps" in said(result)


def test_where_float64_is_slow_evidence_owns_up_to_its_rounding(as_if_on_a_gpu):
    plain = binomial, lambda p: 0.0 * p, jax.random.uniform
    result = jaxmc.evidence(KEY, *plain, constraints=interval(0, 1), max_seconds=1)
    assert "rounding swamps" in said(result)


TIMES = 2_459_000 + np.random.default_rng(0).normal(0.123, 1e-3, 20)


def julian_dates(t0):
    return -0.5 * jnp.sum(((TIMES - t0) / 1e-3) ** 2)


def test_a_result_in_float64_serves_a_program_in_float32():
    result = pickle.loads(pickle.dumps(jaxmc.fit(KEY, julian_dates, 2_459_000.0)))
    assert_estimates(result, x=TIMES.mean())
    assert (type(result.draws), result.draws.dtype) == (np.ndarray, np.float64)
    assert_estimates(jaxmc.run(KEY, result.kernel, result.state, 200), x=TIMES.mean())
    residuals = result.log_likelihood(lambda t0: TIMES[:2] - t0)
    np.testing.assert_array_equal(residuals, TIMES[:2] - result.draws[..., None])

    result = jaxmc.fit(KEY, lambda x: -0.5 * x**2, 0.0)
    keys = jax.random.split(KEY, len(result.draws))
    for step in (jax.vmap(result.kernel), jax.jit(jax.vmap(result.kernel))):
        assert step(keys, result.state).position.dtype == np.float32
    assert jaxmc.run(KEY, result.kernel, result.state, 2).draws.dtype == np.float64


def test_a_numpyro_model_takes_data_that_32_bits_would_spoil():
    def model(times):
        t0 = numpyro.sample("t0", dist.Normal(2_459_000.0, 1.0))
        numpyro.sample("times", dist.Normal(t0, 1e-3), obs=times)

    result = jaxmc.fit(KEY, from_numpyro(model, TIMES))
    assert_estimates(result, t0=TIMES.mean())
    assert abs(result.posterior_predictive(KEY)["times"].std() / 1e-3 - 1) < 0.1


def with_a_float32_carry(x):
    step = lambda total, y: (total + (x - y) ** 2, None)  # noqa: E731
    return -0.5 * lax.scan(step, np.float32(0), jnp.float32([1, 3]))[0]


def with_a_callback(x):
    square = lambda x: 2 * (np.float64(x) - 2) ** 2  # noqa: E731
    shape = jax.ShapeDtypeStruct((), np.float32)
    return -0.5 * jax.pure_callback(square, shape, x, vmap_method="broadcast_all")


@pytest.mark.parametrize("logdensity", [with_a_float32_carry, with_a_callback])
def test_a_model_that_only_runs_in_float32_still_runs(logdensity):
    result = jaxmc.fit(KEY, logdensity, 0.0)
    assert_estimates(result, x=2)
    assert ("in float32" in said(result)) == (logdensity is with_a_callback)
    assert ("rounding could not run" in said(result)) == (logdensity is with_a_callback)


def test_noise_from_a_fixed_key_is_the_same_noise():
    def logdensity(x):
        return -0.5 * jnp.sum((x - jax.random.normal(KEY, (3,))) ** 2)

    assert_estimates(jaxmc.fit(KEY, logdensity, np.zeros(3)), x=jax.random.normal(KEY, (3,)))


def no_counts():
    rate = numpyro.sample("rate", dist.Gamma(0.001, 0.001))
    numpyro.sample("y", dist.Poisson(rate), obs=jnp.zeros(5, int))


@pytest.mark.parametrize(
    ("arguments", "bound"),
    [
        (lambda: [from_numpyro(no_counts)], "rate is so near its bound 0 "),
        (lambda: [from_numpyro(coin, 10, 10, 0.1)], "p is so near its bound 1 "),
        (lambda: [lambda x: gamma.logpdf(x, 0.001) - 4 * x, 1.0, positive], "its bound 0 "),
        (lambda: [lambda p: beta.logpdf(p, 10.1, 0.1), 0.5, interval(0, 1)], "its bound 1 "),
    ],
)
def test_mass_that_rounds_onto_a_bound_is_flagged_with_the_bound(arguments, bound):
    result = jaxmc.fit(KEY, *arguments())
    assert not result.summary().trustworthy
    assert bound in said(result)


def test_float64_holds_a_tail_that_sample_in_float32_must_flag():
    def logdensity(p):
        return beta.logpdf(p, 10.25, 0.25)

    assert_estimates(jaxmc.fit(KEY, logdensity, 0.5, interval(0, 1)), x=10.25 / 10.5)
    kernel = jaxmc.constrained(logdensity, jaxmc.slice_sampler, interval(0, 1))
    assert "bound 1 that float32" in said(jaxmc.sample(KEY, kernel, 0.5, 16, 100, 300))


def test_the_evidence_under_priors_whose_draws_round_onto_a_bound():
    exact = np.log(120) + betaln(3.1, 7.1) - betaln(0.1, 0.1)
    assert_evidence(jaxmc.evidence(KEY, from_numpyro(coin, 10, 3, 0.1)), exact)

    def prior(rate):
        return gamma.logpdf(rate, 0.001, scale=1000)

    def draw(key):
        return 1000 * jax.random.gamma(key, 0.001)

    result = jaxmc.evidence(
        KEY, lambda x: prior(x) + 4 * jnp.log(x) - x, prior, draw, constraints=positive
    )
    exact = 0.001 * np.log(0.001) - gammaln(0.001) + gammaln(4.001) - 4.001 * np.log(1.001)
    assert_evidence(result, exact)
    assert "bound 1" in said(jaxmc.evidence(KEY, from_numpyro(coin, 10, 10, 0.1)))


def test_a_start_at_an_integer_is_refused_where_it_could_be_real():
    def logdensity(p):
        return norm.logpdf(np.float32([0.2, 0.5]), p["mu"], p["s"]).sum() - p["s"]

    for start, named in (({"mu": 0, "s": 1.0}, "mu"), ({"mu": 0.0, "s": 1}, "s")):
        for call in (lambda *args: jaxmc.fit(KEY, *args), jaxmc.auto_kernel):
            with pytest.raises(TypeError, match=rf"{named} starts at.*0\.0.*constraints\.integer"):
                call(logdensity, start, {"s": positive})
    for start in (0, [0, 0], np.array([0, 0]), jnp.array(0)):
        with pytest.raises(TypeError, match=r"0\.0"):
            jaxmc.auto_kernel(lambda x: -jnp.sum(x**2), start)


@pytest.mark.parametrize(
    ("logdensity", "start", "constraint"),
    [
        (lambda k: -(k**2.0), 0, jaxmc.constraints.integer),
        (lambda k: -(k**2.0), 0, interval(-300, None)),
        (lambda k: -(k**2.0), np.int32(0), None),
        (lambda k: jnp.arange(3.0)[k], 0, None),
        (lambda k: jnp.sum(jnp.arange(9) < k) * -1.0, 3, None),
        (lambda k: jax.scipy.stats.poisson.logpmf(k, 3.0), 3, None),
    ],
)
def test_an_integer_that_is_declared_or_evident_is_taken(logdensity, start, constraint, capsys):
    jaxmc.auto_kernel(logdensity, start, constraint)
    assert "on the integers" in capsys.readouterr().out


def test_a_declared_integer_is_sampled_as_one():
    result = jaxmc.fit(KEY, lambda k: -0.5 * (k - 0.3) ** 2, 0, jaxmc.constraints.integer)
    assert result.draws.dtype.kind == "i"
    assert abs(result.summary()["x"].mean - 0.3) < LIMIT * result.summary()["x"].mcse
    with pytest.raises(ValueError, match="declared an integer"):
        jaxmc.fit(KEY, lambda k: -(k**2), 0.0, jaxmc.constraints.integer)
