import gc
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_array_equal

import jaxmc
from jaxmc.backend.versions import enable_x64
from jaxmc.random.bits import Stream, step_key
from jaxmc.sampling.stopping import Stopping
from tests.sampling.chains import (
    KEY,
    WALK,
    assert_same,
    chunks_of,
    compilations,
    count_up,
    gaussian,
    interrupt_after,
)

pytestmark = pytest.mark.filterwarnings("error::jaxmc.SamplingWarning")


def sample(init=(0.0, 0.0, 0.0), **options):
    options = {"chains": 16, "warmup": 60, "draws": 60, **options}
    return jaxmc.sample(KEY, WALK, list(init) if isinstance(init, tuple) else init, **options)


@pytest.mark.parametrize(("warmup", "loops"), [(20, 1), (501, 2)])
def test_each_loop_compiles_once_and_a_short_warmup_needs_none_of_its_own(warmup, loops):
    kernel = jaxmc.random_walk(lambda x: gaussian(x) + warmup)
    with compilations() as compiled, enable_x64(True):
        result = jaxmc.sample(KEY, kernel, np.float32(0), 2, warmup, 5)
    assert sum("chunk" in name for name in compiled) == loops
    assert result.draws.dtype == result.state.position.dtype == np.float32


def test_sample_is_warmup_and_run_for_any_chunks_and_any_kind_of_start(monkeypatch):
    result = sample()
    states = jax.jit(jax.vmap(WALK.init))(np.zeros((16, 3), np.float32))
    kernel, states, tuning = jaxmc.warmup(KEY, WALK, states, 60, trace=True)
    assert_same((result.kernel, result.tuning), (kernel, tuning))
    assert_array_equal(jaxmc.run(KEY, kernel, states, 60).draws, result.draws)
    chunks_of(7, monkeypatch)
    for init in (np.zeros(3), jnp.zeros(3), [0, 0, 0]):
        assert_same(sample(init, progress=True), result)


@pytest.mark.parametrize("value", [-np.inf, np.nan])
def test_a_bad_start_names_its_chain_and_position(value):
    third = jax.random.key_data(step_key(KEY, np.uint32(Stream.START), 3, 0))
    kernel = jaxmc.random_walk(lambda x: jnp.where(x > 7, value, 0.0))
    with pytest.raises(ValueError, match=rf"is {value} where chain 3 starts at x = 7\.5"):
        jaxmc.sample(KEY, kernel, lambda key: 7.5 * (jax.random.key_data(key) == third).all(), 8)


def test_a_nan_gradient_at_the_start_names_the_parameter():
    kernel = jaxmc.mala(lambda p: -jnp.sqrt(jnp.abs(p["kink"])) - p["fine"] ** 2)
    with pytest.raises(ValueError, match="gradient with respect to kink"):
        jaxmc.sample(KEY, kernel, {"fine": 0.0, "kink": 0.0}, 4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"key": 42}, r"jax\.random\.key"),
        ({"chains": 0}, "chains must be from 1"),
        ({"warmup": -1}, "warmup must be from 0"),
        ({"draws": 2**30, "thin": 4}, r"draws \* thin"),
        ({"init": "here"}, "real numbers"),
        ({"init": [0.0, np.nan, 0.0]}, "must start finite"),
        ({"kernel": jaxmc.random_walk(lambda x: x)}, r"scalar.*shape \(3,\)"),
        ({"kernel": jaxmc.random_walk(lambda x: None)}, "scalar.*None"),
        ({"optimizer": "adam"}, "optax"),
        ({"chains": 2 * 10**9}, "states of 2,000,000,000 chains"),
        ({"draws": 2 * 10**9}, r"384\.0 GB.*thin=.*Moments"),
        ({"record": jaxmc.Histogram(range=(0, 1), bins=2**20)}, "recorders of 16 chains"),
        ({"target_ess": 0}, "target_ess must be positive"),
        ({"target_mcse": {"y": 0.1}}, "names 'y'"),
        ({"target_ess": 9, "record": jaxmc.Histogram(range=(0, 1))}, "something to measure"),
        ({"max_seconds": np.nan}, "max_seconds"),
        ({"checkpoint": True}, "checkpoint must be"),
        ({"checkpoint": "s3://bucket/run"}, "mounted file system"),
        ({"checkpoint": "unused", "checkpoint_seconds": -1}, "checkpoint_seconds"),
    ],
)
def test_bad_arguments_are_refused_before_any_step(arguments, message, monkeypatch):
    monkeypatch.setattr("jaxmc.backend.memory.memory_limit", lambda: 5e8)
    given = {"key": KEY, "kernel": WALK, "init": [0.0] * 3, "chains": 16, **arguments}
    with compilations() as compiled, pytest.raises((TypeError, ValueError), match=message):
        jaxmc.sample(**given)
    assert not any("advance" in name for name in compiled)


def test_sample_refuses_to_be_traced():
    with pytest.raises(TypeError, match=r"jaxmc\.warmup and jaxmc\.run"):
        jax.eval_shape(lambda x: sample(x), np.zeros(3))


def test_a_huge_constant_in_float32_is_warned_of():
    kernel = jaxmc.random_walk(lambda x: gaussian(x) - 1e8)
    with pytest.warns(jaxmc.SamplingWarning, match="rounding swamps the sampling.*float64"):
        jaxmc.sample(KEY, kernel, 0.0, 2, 0, 20)


def test_a_target_that_rejects_everything():
    kernel = jaxmc.random_walk(lambda x: jnp.where(x == 0, 0.0, -jnp.inf))
    with pytest.warns(jaxmc.SamplingWarning, match="did not move"):
        result = jaxmc.sample(KEY, kernel, 0.0, 4, 500, 50)
    assert 0 < result.kernel.scale < np.inf
    summary = result.summary()
    assert np.isnan([summary["x"].ess_bulk, summary["x"].rhat, summary["x"].mcse]).all()
    assert "did not move" in str(summary)
    assert not summary.trustworthy


@pytest.mark.parametrize(("warmup", "when"), [(0, "sampling step 7"), (9, "warmup step 7")])
def test_a_chain_that_goes_non_finite_is_named_with_its_entry_and_step(warmup, when):
    with pytest.warns(jaxmc.SamplingWarning, match=f"1 of 4 chains .* chain 2 in rate at {when}"):
        result = jaxmc.sample(KEY, doomed, second_is_doomed, 4, warmup, 12)
    assert "Some draws of rate are NaN" in str(result.summary())


def doomed(key, position):
    left = position["left"] - 1
    return {"left": left, "rate": jnp.log(1.0 * left)}


def second_is_doomed(key):
    second = jax.random.key_data(step_key(KEY, np.uint32(Stream.START), 2, 0))
    return {"left": jnp.where((jax.random.key_data(key) == second).all(), 7, 99), "rate": 0.0}


def test_an_entry_that_no_kernel_updates_is_warned_of():
    kernel = jaxmc.conditional(lambda key, position: position["a"] + 1, on="a")
    with pytest.warns(jaxmc.SamplingWarning, match="No kernel updates the entry 'b'"):
        jaxmc.sample(KEY, kernel, {"a": 0, "b": 0}, 2, 0, 2)


def test_memory_is_flat_over_two_hundred_calls():
    def after(calls):
        for _ in range(calls):
            sample(warmup=2, draws=2)
        gc.collect()
        return len(jax.live_arrays())

    arrays = after(2)
    with compilations() as compiled:
        after(180)
        tracemalloc.start()
        try:
            assert after(20) == arrays
            held, _ = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
    assert compiled == []
    assert held < 200_000  # one block of draws is 800,000 bytes


def test_a_run_stops_at_the_first_look_that_meets_its_target():
    result = sample(draws=10_000, target_ess=1000)
    count = result.draws.shape[1]
    assert result.stopped_by == "ess"
    assert result.summary()["x"].ess_bulk.min() >= 1000
    assert_array_equal(result.draws, sample(draws=count).draws)
    earlier = count * 2 // 3 if count % 3 == 0 else count * 3 // 4
    assert sample(draws=earlier).summary()["x"].ess_bulk.min() < 1000


def test_a_target_for_one_error_works_from_moments():
    record = jaxmc.Moments(lambda state: {"first": state.position[0]})
    result = sample(warmup=0, draws=10**9, record=record, target_mcse={"first": 0.01})
    assert result.stopped_by == "mcse"
    assert 0.005 < result.recorded.mean.error["first"] <= 0.01


def test_a_missed_target_and_a_time_limit_say_so():
    with pytest.warns(jaxmc.SamplingWarning, match="at 100 draws without meeting target_ess"):
        assert sample(draws=100, target_ess=1e6).stopped_by == "steps"
    with pytest.warns(jaxmc.SamplingWarning, match="before the first draw"):
        assert sample(max_seconds=1e-9).draws.shape == (16, 0, 3)
    result = jaxmc.sample(KEY, count_up, 0, 2, 0, 10**6, max_seconds=1e-9)
    assert result.stopped_by == "seconds"
    assert result.draws.tolist() == [list(range(1, result.steps + 1))] * 2


def test_targets_are_tested_at_fixed_counts():
    looks = [Stopping(1, None, None).next_look(count) for count in (0, 64, 65, 96, 97, 129, 193)]
    assert looks == [64, 64, 96, 96, 128, 192, 256]


def test_ctrl_c_hands_back_what_was_drawn(monkeypatch):
    whole = sample(warmup=0)
    interrupt_after(3, monkeypatch)
    with pytest.warns(jaxmc.SamplingWarning, match="kept 21 of its 60 draws"):
        result = sample(warmup=0)
    assert result.stopped_by == "interrupt"
    assert_array_equal(result.draws, np.asarray(whole.draws)[:, :21])
    assert_array_equal(result.state.position, np.asarray(whole.draws)[:, 20])


def test_each_chain_can_have_a_start_of_its_own():
    starts = np.random.default_rng(0).normal(size=(16, 3)).astype(np.float32)
    result = jaxmc.sample(KEY, count_up, jaxmc.per_chain(starts), warmup=0, draws=1)
    np.testing.assert_array_equal(result.draws[:, 0], starts + 1)
    with pytest.raises(ValueError, match="chains is 8, but init has starts for 16"):
        sample(jaxmc.per_chain(starts), chains=8)
    with pytest.raises(ValueError, match="one leading axis"):
        jaxmc.per_chain({"a": starts, "b": 0.0})
    for logdensity in (lambda x: -(x[0] ** 2) - x[1] ** 2, lambda x: -x @ x):
        with pytest.raises(TypeError, match=r"shape \(16, 3\).*jaxmc\.per_chain"):
            jaxmc.sample(KEY, jaxmc.random_walk(logdensity), starts)
    with pytest.warns(jaxmc.SamplingWarning, match="per_chain") as caught:
        sample(starts, warmup=0, draws=1)
    assert caught[0].filename == __file__


def test_a_nan_among_the_observations_is_named():
    heights = np.array([1.7, np.nan, 1.8])
    kernel = jaxmc.random_walk(lambda mean: -jnp.sum((heights - mean) ** 2))
    with pytest.raises(ValueError, match=r"the data: heights has 1 NaN, the first at index \[1\]"):
        jaxmc.sample(KEY, kernel, 0.0, 16)


def test_an_optimizer_that_needs_more_than_gradients_is_named():
    with pytest.raises(TypeError, match="The optimizer lookahead needs more than"):
        sample(optimizer=optax.lookahead(optax.adam(0.05), 5, 0.5))
    with pytest.raises(TypeError, match="but no loss"):
        sample(optimizer=optax.lbfgs())
