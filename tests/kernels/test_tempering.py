import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm
from jax.tree_util import Partial

import jaxmc
from tests import posteriors
from tests.conftest import read_shared
from tests.statistics import assert_close, assert_mean

KEY = jax.random.key(0)
pytestmark = pytest.mark.filterwarnings("error::jaxmc.SamplingWarning")


def far_apart(x):
    return jnp.logaddexp(norm.logpdf(x), jnp.log(3.0) + norm.logpdf(x, 50))


def test_defaults_cross_fifty_deviations_and_equalise_rejections():
    result = jaxmc.sample(KEY, jaxmc.tempering(far_apart, jaxmc.random_walk), 0.0, chains=256)
    assert_mean(result.draws > 25, 0.75)
    ladder = result.ladder()
    assert (ladder.betas[0], ladder.betas[-1]) == pytest.approx((1, 1e-3))
    assert np.ptp(ladder.swap_rates) < 0.03  # geometric spacing gives 0.08
    assert ladder.barrier == pytest.approx(np.sum(1 - ladder.swap_rates))
    assert result.summary().trustworthy
    with pytest.raises(ValueError, match=r"evidence cannot be had.*reference="):
        result.log_evidence()


CENTRES = np.float32([np.full(10, -3), np.full(10, 3), np.resize([3, -3], 10)])
WEIGHTS = np.float32([0.5, 0.2, 0.3])


def components(widths, x):
    return jnp.log(WEIGHTS) + norm.logpdf(x, CENTRES, widths[:, None]).sum(axis=1)


def mixture(widths, x):
    return 7 + logsumexp(components(widths, x))


def membership(widths, state):
    return jax.nn.softmax(components(widths, state.position))


WIDE = {
    "reference": lambda x: norm.logpdf(x, 0, 5).sum(),
    "draw_reference": lambda key: 5 * jaxmc.random.normal(key, (10,)),
}


def weighed(widths, warmup, thin, **options):
    kernel = jaxmc.tempering(Partial(mixture, np.float32(widths)), jaxmc.random_walk, **options)
    record = Partial(membership, np.float32(widths))
    return jaxmc.sample(KEY, kernel, CENTRES[0], 64, warmup, thin=thin, record=record)


@pytest.mark.slow
def test_defaults_weigh_ten_dimensional_modes_of_unequal_width():
    assert_mean(weighed([0.7, 1, 0.85], 10_000, 10).draws, WEIGHTS)
    result = weighed([0.7, 1, 0.85], 6000, 10, **WIDE)
    assert_mean(result.draws, WEIGHTS)
    assert_close(result.log_evidence(), 7)


@pytest.mark.slow
def test_widths_so_unequal_that_the_ladder_is_still_settling_are_flagged():
    assert "still changing" in " ".join(weighed([0.5, 1, 0.7], 2000, 20, **WIDE).summary().warnings)


@pytest.mark.slow
def test_the_mixture_posterior_without_its_order_visits_both_labellings_equally():
    data = np.float32(read_shared("posteriordb/mixture.json")["data"]["y"])
    model = posteriors.mixture({"y": data})
    constraints = {name: each for name, each in model.constraints.items() if name != "mu"}

    def prior_only(p):
        return posteriors.mixture({"y": data[:0]}).logdensity(p)

    def draw_prior(key):
        z, theta = (
            2 * jaxmc.random.normal(key, (2, 2)),
            jaxmc.random.beta(jaxmc.random.fold_in(key, 0), 5.0, 5.0),
        )
        return {"mu": z[0], "sigma": jnp.abs(z[1]), "theta": theta}

    kernel = jaxmc.tempering(
        model.logdensity,
        lambda density: jaxmc.constrained(density, jaxmc.random_walk, constraints),
        reference=prior_only,
        draw_reference=draw_prior,
    )
    result = jaxmc.sample(
        KEY, kernel, {**model.centre, "mu": [-2.7, 2.9]}, chains=32, warmup=2000, draws=2000
    )
    assert_mean(result.draws["mu"][..., 0] < result.draws["mu"][..., 1], 0.5)


def test_a_likelihood_that_is_zero_on_part_of_the_reference():
    def logdensity(x):
        return norm.logpdf(x) + jnp.where(x > 1, 0, -jnp.inf)

    kernel = jaxmc.tempering(logdensity, jaxmc.slice_sampler, 4, reference=norm.logpdf)
    assert kernel.density(0.0)(0.0) == norm.logpdf(0.0)
    result = jaxmc.sample(
        KEY, kernel, 2.0, chains=256, warmup=200, draws=500, record=lambda state: state.rungs
    )
    assert_mean(result.draws[..., [0, -1]], [norm.pdf(1) / norm.sf(1), 0])
    assert_close(result.log_evidence(), norm.logsf(1))


@pytest.mark.parametrize("swaps", ["even_odd", "random"])
def test_identical_rungs_always_swap_and_make_the_round_trips_of_theory(swaps):
    kernel = jaxmc.tempering(norm.logpdf, jaxmc.random_walk, 4, reference=norm.logpdf, swaps=swaps)
    result = jaxmc.sample(KEY, kernel, 0.0, chains=64, warmup=200, draws=600)
    assert (result.ladder().swap_rates == 1).all()
    assert result.ladder().barrier == 0
    # Even-odd swaps carry a replica round in 8 steps. At random it crosses each of 3 pairs at the
    # rate 1/6, and its commute takes 4·3·6 steps. There are 4 replicas.
    assert_mean(
        result.events["round_trips"][:, None] / 600, 1 / 2 if swaps == "even_odd" else 1 / 18
    )
    assert_mean(
        result.events["swaps_tried"][:, None] / 600, 1 / 2 if swaps == "even_odd" else 1 / 6
    )
    assert result.log_evidence().value == pytest.approx(0, abs=1e-6)


def test_a_metropolis_rung_evaluates_the_target_once_a_step():
    kernel = jaxmc.tempering(lambda x: -jnp.cosh(x), jaxmc.random_walk, reference=norm.logpdf)
    assert jax.jit(kernel).lower(KEY, kernel.init(0.0)).as_text().count("chlo.cosh") == 1


def test_too_few_rungs_are_reported_with_a_better_number():
    kernel = jaxmc.tempering(lambda x: -0.5 * jnp.sum(x**2), jaxmc.random_walk, rungs=3)
    with pytest.warns(jaxmc.SamplingWarning) as caught:
        jaxmc.sample(KEY, kernel, np.zeros(40), chains=16, draws=200)
    text = " ".join(str(warning.message) for warning in caught)
    assert "too few rungs" in text
    assert "rungs=5" in text
    assert "No replica made a round trip" in text


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"reference": norm.logpdf, "normalised": False}, "integrates to 1"),
        ({"reference": norm.logpdf, "betas": [1, 0.5]}, "stops at β = 0.5"),
        (
            {"reference": lambda x: jnp.where(abs(x) < 0.5, 0, -jnp.inf), "rungs": 3},
            "reference is zero",
        ),
    ],
)
def test_evidence_that_cannot_be_had_says_why(options, words):
    kernel = jaxmc.tempering(norm.logpdf, jaxmc.random_walk, **options)
    with pytest.raises(ValueError, match=words):
        jaxmc.run(KEY, kernel, jax.vmap(kernel.init)(jnp.zeros(4)), 20).log_evidence()
