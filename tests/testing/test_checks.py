import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc import random, testing
from jaxmc.testing.invariance import compare, sign_test
from scripts.planted_bugs import BUGS, draw_observations, normal

KEY = jax.random.key(0)
# Their correct forms compile apart, and the kernels' own suites test those.
COMPILED_APART = {"stale cached log density", "swap sign flipped in tempering"}


@pytest.mark.parametrize("name", BUGS)
def test_planted_bugs_are_caught(name):
    options = {"chains": 16_384, "error_rate": 1e-4}
    assert not BUGS[name].check(KEY, True, **options).passed
    if name not in COMPILED_APART:
        report = BUGS[name].check(KEY, False, **options)
        assert report.passed, report


def test_the_comparison_keeps_its_error_rate_for_dependent_discrete_pairs():
    generator, runs, alarms = np.random.default_rng(0), 200, 0
    for _ in range(runs):
        examples, before, fresh = generator.poisson(2, (3, 500))
        after = np.where(generator.random(500) < 0.3, fresh, before)
        alarms += compare(examples, before, {"": after})[0] < 0.1
    assert alarms <= stats.binom.isf(1e-4, runs, 0.1)
    before = np.arange(12) < 9
    assert sign_test(before, ~before) == pytest.approx(stats.binomtest(3, 12).pvalue)


def stay_or_break(value, key, x):
    return x + value


@pytest.mark.parametrize(("value", "message"), [(0.0, "0.00% of the chains"), (np.nan, "NaN")])
def test_a_kernel_that_stays_or_breaks_fails(value, message):
    kernel = jax.tree_util.Partial(stay_or_break, value)
    report = testing.check_invariance(KEY, kernel, random.normal, chains=100)
    assert not report
    assert message in str(report)


def test_a_kernel_that_ignores_its_data_keeps_both_margins_and_still_fails():
    report = testing.check_joint(
        KEY,
        lambda data: lambda key, mean: random.normal(key),
        random.normal,
        draw_observations,
        statistics=lambda mean, data: {"loglikelihood": normal(data - mean).sum()},
        chains=1000,
    )
    assert not report.invariant


def mixed(p):
    """A simplex, indicators whose formula runs on past 0 and 1, and a rate."""
    prior = jnp.sum(2 * jnp.log(p["shares"])) + jnp.log(p["rate"]) - 3 * p["rate"]
    return prior + jnp.sum(p["flags"] * (p["rate"] - 1) - jax.nn.softplus(p["rate"] - 1))


def test_only_the_wrong_conditional_is_named():
    kernel = jaxmc.cycle(
        jaxmc.conditional(lambda key, p: unit(random.exponential(key, (3, 3)).sum(0)), "shares"),
        jaxmc.repeat(jaxmc.conditional(draw_flags, "flags"), 2),
        forgetful=jaxmc.conditional(lambda key, p: random.exponential(key, (2,)).sum() / 3, "rate"),
    )
    start = {"shares": np.ones(3) / 3, "flags": np.ones(4, int), "rate": 1.0}
    report = testing.check_conditionals(KEY, kernel, mixed, start, contexts=1, chains=4096)
    assert report.wrong == ["forgetful"], report
    assert "forgetful: FAILED" in str(report)


def unit(values):
    return values / values.sum()


def draw_flags(key, p):
    return random.bernoulli(key, jax.nn.sigmoid(p["rate"] - 1), (4,))


WALK = jaxmc.random_walk(normal)
DRAW = jaxmc.conditional(lambda key, x: random.normal(key))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: testing.check_invariance(0, WALK, random.normal), TypeError, "key"),
        (lambda: testing.check_invariance(KEY, WALK, 0.0), TypeError, "draw_exact"),
        (
            lambda: testing.check_invariance(KEY, WALK, random.normal, chains=5),
            ValueError,
            "chains",
        ),
        (
            lambda: testing.check_joint(KEY, WALK, random.normal, normal),
            TypeError,
            "data -> kernel",
        ),
        (
            lambda: testing.check_joint(
                KEY, lambda y: WALK, random.normal, lambda k, x: jnp.log(x)
            ),
            ValueError,
            "not finite: data = nan",
        ),
        (lambda: testing.check_conditionals(KEY, WALK, normal, 0.0), ValueError, "no conditional"),
        (lambda: testing.check_conditionals(KEY, DRAW, jnp.log, 0.0), ValueError, "-inf at x = 0"),
    ],
)
def test_bad_input_is_explained(call, error, message):
    with pytest.raises(error, match=message):
        call()
