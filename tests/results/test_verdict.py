"""The verdict both ways: no alarm on healthy runs, and one on every bad run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import binom

import jaxmc
from jaxmc.results.summary import Records, summarise
from scripts import verdict
from tests.results.test_summary import both_ways, summary_of

KEY = jax.random.key(0)
pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")


@pytest.mark.parametrize("make", [verdict.of_fixed_length, verdict.until_ess])
def test_false_alarms_are_under_two_percent(make):
    rng = np.random.default_rng(0)
    runs = [
        make(rng, kind, chains, 2) for kind in verdict.HEALTHY for chains in (2, 4, 16, 48, 128) * 4
    ]
    assert sum(x["x"].rhat.max() > 1.01 for x in runs) > len(runs) / 3
    assert sum(not x.trustworthy for x in runs) <= binom.isf(1e-3, len(runs), 0.005)


@both_ways
def test_one_bad_parameter_is_named_among_hundreds_whose_r_hat_is_high_by_chance(held):
    draws = verdict.healthy(np.random.default_rng(1), "correlated", 8, 300, 1200)
    healthy = summary_of(draws, held)
    assert healthy["x"].rhat.max() > 1.01
    assert healthy.warnings == []
    draws[0, :, 123] += 1
    assert "R-hat is above 1.01 for x[123]:" in " ".join(summary_of(draws, held).warnings)


@pytest.mark.parametrize("fault", verdict.FAULTS)
def test_faults_are_flagged_at_the_strictness_of_a_large_table(fault):
    rng = np.random.default_rng(2)
    for chains in (2, 4, 16, 64, 1024):
        assert verdict.is_flagged(verdict.planted(rng, fault, chains), 2000), chains


@both_ways
def test_a_stuck_chain_is_named(held):
    draws = verdict.planted(np.random.default_rng(3), "one chain never moves", 512)
    assert summary_of(draws[::-1], held).warnings[0].startswith("Chain 511 is stuck")


@both_ways
def test_chains_that_flip_sign_and_keep_their_distance_are_flagged(held):
    rng = np.random.default_rng(4)
    draws = verdict.autoregression(rng, (8, 1000), 0.998) * rng.choice([-1, 1], (8, 1000))
    summary = summary_of(draws, held)
    assert summary["x"].ess_bulk > 1000
    assert "not mixed" in " ".join(summary.warnings)


def test_a_lone_chain_is_judged_too():
    rng = np.random.default_rng(5)
    runs = [verdict.healthy(rng, kind, 1, 2, 1500) for kind in verdict.HEALTHY]
    assert [summarise(Records(*x.shape[:2], x), {}, []).warnings for x in runs] == [[]] * len(runs)


def fresh(key, position):
    """Exact draws of a correlation matrix, its Cholesky factor, a vector and a fixed integer."""
    first, second = jaxmc.random.split(key)
    rows = jnp.tril(jaxmc.random.normal(first, (3, 3))).at[0, 0].set(1)
    factor = rows / jnp.linalg.norm(rows, axis=1, keepdims=True)
    x = jaxmc.random.normal(second, (2,))
    return {"L": factor, "R": factor @ factor.T, "x": x, "z": jnp.ones_like(position["z"])}


START = {"L": np.eye(3), "R": np.eye(3), "x": np.zeros(2), "z": 0}


def derived(position):
    shares = jax.nn.softmax(position["x"])
    return {"twice": 2 * position["x"], "helper": 0.5, "one": shares.sum(), "flag": False}


@pytest.mark.parametrize("chains", [1, 4])
@pytest.mark.parametrize("record", [None, jaxmc.Moments(), derived])
def test_what_is_constant_by_construction_raises_no_alarm(record, chains):
    summary = jaxmc.sample(KEY, fresh, START, chains, 0, 2000, record=record).summary()
    if chains == 1 and record is derived:  # one position cannot show that x is not to blame
        assert "did not move" in summary.warnings[0]
    else:
        assert summary.warnings == []
        assert "fixed by the model" in str(summary).replace("\n ", "")


@pytest.mark.parametrize(
    ("entry", "index", "record", "name"),
    [
        ("x", 1, None, "x[1]"),
        ("x", 1, jaxmc.Moments(), "x[1]"),
        ("x", 1, derived, "x[1]"),
        ("L", (2, 0), None, "L[2,0]"),
        ("R", ..., None, "R[0,0], R[0,1]"),
    ],
)
def test_a_float_that_should_move_and_does_not_is_flagged(entry, index, record, name):
    def forgetful(key, position):
        new = fresh(key, position)
        return {**new, entry: new[entry].at[index].set(position[entry][index])}

    (warning,) = jaxmc.sample(KEY, forgetful, START, 4, 0, 2000, record=record).summary().warnings
    assert warning.startswith(name)
    assert "did not move" in warning


def test_an_integer_that_no_kernel_updates_is_flagged():
    kernel = jaxmc.conditional(lambda key, _: jaxmc.random.normal(key), on="x")
    summary = jaxmc.sample(KEY, kernel, {"x": 0.0, "k": 3}, 4, 0, 500).summary()
    assert summary.warnings[0].startswith("k did not move")


def test_a_float_lost_to_rounding_is_flagged_beside_one_that_moves():
    def draw(key, position):
        return np.float32([0, 1e8]) + np.float32([1, 8]) * jaxmc.random.normal(key, (2,))

    (warning,) = jaxmc.sample(KEY, draw, np.zeros(2, np.float32), 4, 0, 500).summary().warnings
    assert warning.startswith("x[1] varies by only a few steps")


def schools(centred, p):
    y, sigma = np.float32([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])
    tau = jnp.exp(p["log_tau"])
    prior = -(p["mu"] ** 2) / 50 - jnp.log1p(tau**2 / 25) + p["log_tau"]
    z, theta = ((p["x"] - p["mu"]) / tau, p["x"]) if centred else (p["x"], p["mu"] + tau * p["x"])
    return prior - 0.5 * jnp.sum(z**2 + ((y - theta) / sigma) ** 2) - centred * 8 * p["log_tau"]


@pytest.mark.parametrize("centred", [False, True])
def test_chains_that_all_miss_the_neck_of_a_funnel_are_flagged(centred):
    kernel = jaxmc.random_walk(lambda p: schools(centred, p))
    init = jaxmc.dispersed({"mu": 0.0, "log_tau": 0.0, "x": np.zeros(8)})
    summary = jaxmc.sample(KEY, kernel, init, 256, 1000, 1000, thin=20).summary()
    assert summary.trustworthy != centred
    assert ("stop moving in a tail of log_tau" in " ".join(summary.warnings)) == centred


def test_resting_at_an_atom_is_no_fault():
    rng = np.random.default_rng(6)
    slab = verdict.autoregression(rng, (64, 8000), 0.9995) > -1.5
    draws = slab * rng.exponential(size=slab.shape)
    assert "stop moving" not in str(summary_of(draws))


def test_an_improper_posterior_is_flagged():
    kernel = jaxmc.random_walk(lambda x: -0.5 * (x[0] - x[1]) ** 2)
    assert not jaxmc.sample(KEY, kernel, np.zeros(2), 256, 200, 200).summary().trustworthy


def test_an_integer_that_the_data_fix_may_reject_every_proposal_once_chains_have_met():
    def logdensity(p):
        return -50.0 * (p["k"] - 3) ** 2 - 0.5 * p["x"] ** 2

    draw = jaxmc.conditional(lambda key, _: jaxmc.random.normal(key), on="x")
    kernel = jaxmc.cycle(jaxmc.integer_walk(logdensity, on="k"), draw)
    result = jaxmc.sample(KEY, kernel, {"k": 3, "x": 0.0}, 4, 50, 500)
    assert "every proposal of k was rejected" in result.summary().warnings[0]
    apart = {"k": np.arange(4), "x": np.zeros(4)}
    assert result.replace(_starts=apart).summary().warnings == []


def test_a_few_chains_that_were_still_on_their_way_are_flagged():
    draws = np.random.default_rng(0).normal(size=(32, 640))
    assert summarise(Records(32, 640, draws), {}, []).trustworthy
    for chain, steps in enumerate((20, 50, 120)):
        draws[chain, :steps] += 12
    assert "still changing" in " ".join(summarise(Records(32, 640, draws), {}, []).warnings)


def test_chains_that_left_a_minor_mode_are_flagged_though_the_tails_reach_it():
    draws = np.random.default_rng(0).standard_t(5, size=(32, 3584))
    assert summarise(Records(32, 3584, draws), {}, []).trustworthy
    for chain, steps in enumerate((780, 450, 100)):
        draws[chain, :steps] += 9
    assert draws[:, 1792:].max() > 12
    assert "still changing" in " ".join(summarise(Records(32, 3584, draws), {}, []).warnings)
