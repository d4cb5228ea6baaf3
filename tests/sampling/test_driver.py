import functools
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal

import jaxmc
from jaxmc.backend import compiling
from jaxmc.backend.executable import Executable
from jaxmc.random.bits import Stream, step_key
from jaxmc.sampling import devices
from tests.sampling.chains import (
    KEY,
    WALK,
    assert_same,
    autoregression,
    chunks_of,
    compilations,
    count_up,
    walkers,
)


@pytest.fixture(scope="module")
def states():
    return walkers(16)


@pytest.fixture(scope="module")
def whole(states):
    return jaxmc.run(KEY, WALK, states, 60)


@pytest.mark.parametrize("chains", [2, 16])
@pytest.mark.parametrize(
    ("steps", "thin", "first", "kept"),
    [(10, 3, 0, [3, 6, 9]), (10, 3, 2, [3, 6, 9, 12]), (2, 5, 0, []), (0, 1, 0, [])],
)
def test_thinning_keeps_the_states_after_multiples_of_thin(chains, steps, thin, first, kept):
    result = jaxmc.run(KEY, count_up, np.full(chains, first), steps, thin, first_step=first)
    assert result.draws.tolist() == [kept] * chains
    assert result.state.tolist() == [first + steps] * chains


def test_draws_fill_many_blocks_in_order():
    draws = jaxmc.run(KEY, count_up, 100_000 * np.arange(16), 20_000).draws
    assert isinstance(draws, jax.Array)
    assert_array_equal(draws, 100_000 * np.arange(16)[:, None] + np.arange(1, 20_001))


@pytest.mark.parametrize("chunk", [1, 7, 1000])
def test_chunks_do_not_change_a_draw(states, whole, chunk, monkeypatch):
    chunks_of(chunk, monkeypatch)
    assert_same(jaxmc.run(KEY, WALK, states, 60), whole)


def test_blocks_bar_thinning_and_continuing_do_not_change_a_draw(
    states, whole, capsys, monkeypatch
):
    assert_same(jaxmc.run(KEY, WALK, states, 60, progress=True), whole)
    assert "60/60" in capsys.readouterr().err
    assert_array_equal(jaxmc.run(KEY, WALK, states, 60, 4).draws, np.asarray(whole.draws)[:, 3::4])
    first = jaxmc.run(KEY, WALK, states, 25)
    rest = jaxmc.run(KEY, WALK, first.state, 35, first_step=25)
    assert_array_equal(np.hstack([first.draws, rest.draws]), whole.draws)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(devices, "_MOST_ROWS", 3)
    assert_same(jaxmc.run(KEY, WALK, states, 60), whole)


@pytest.mark.parametrize("chains", [2**14, 2**14 + 27])  # a prime, which no tiles divide
def test_very_many_chains_keep_their_streams_and_their_order(chains):
    def own_bits(key, x):
        return x + jax.random.key_data(key)[0]

    start = np.arange(chains, dtype=np.uint32)
    streams = jax.jit(lambda: jax.random.key_data(step_key(KEY, np.uint32(Stream.RUN), start, 0)))
    draws = jaxmc.run(KEY, own_bits, start, 2).draws
    assert_array_equal(np.asarray(draws)[:, 0], start + np.asarray(streams())[:, 0])


def test_numpy_and_xla_transpose_the_same_draws(states, whole, monkeypatch):
    monkeypatch.setattr(devices, "_MOST_FOR_NUMPY", 0)
    chunks_of(7, monkeypatch)
    assert_same(jaxmc.run(KEY, WALK, states, whole.steps), whole)


def test_a_later_run_leaves_earlier_results_and_states_alone(states, whole):
    before = jax.tree.map(np.array, (states, whole))
    other = jaxmc.run(jax.random.key(1), WALK, whole.state, 60)
    assert not np.array_equal(other.draws, whole.draws)
    assert_same((states, whole), before)


def test_old_style_keys_give_the_same_draws(states, whole):
    assert_same(jaxmc.run(jax.random.PRNGKey(0), WALK, states, 60), whole)


def test_acceptance_counts_the_moves(states, whole):
    path = np.concatenate([np.asarray(states.position)[:, None], whole.draws], axis=1)
    assert_allclose(whole.acceptance, np.diff(path, axis=1).any(axis=2).mean(axis=1))


def centred(centre, x):
    return -0.5 * jnp.sum((x - centre) ** 2)


def test_new_data_gives_new_results_without_compiling_or_a_stale_cache(states):
    def run(centre, states, steps):
        kernel = jaxmc.random_walk(Partial(centred, np.full(3, centre, np.float32)), 1.4)
        return jaxmc.run(KEY, kernel, states, steps)

    first = run(0, states, 100)
    with compilations() as compiled:
        # The cached densities of `first.state` are far higher than any under the new data.
        second = run(30, first.state, 500)
    assert compiled == []
    assert abs(np.asarray(second.state.position).mean() - 30) < 4 / np.sqrt(48)


def test_under_jit_the_draws_are_the_same(states, whole):
    traced = jax.jit(lambda key, states: jaxmc.run(key, WALK, states, 60, 4))(KEY, states)
    assert_array_equal(traced.draws, np.asarray(whole.draws)[:, 3::4])
    assert_allclose(traced.acceptance, whole.acceptance)
    assert traced.summary()["x"].mean.shape == (3,)


def test_under_vmap_each_key_makes_its_own_run():
    keys, start = jax.random.split(KEY, 2), np.zeros((2, 3), np.float32)
    both = jax.jit(jax.vmap(lambda key: jaxmc.run(key, autoregression, start, 8)))(keys)
    assert_allclose(both.draws[1], jaxmc.run(keys[1], autoregression, start, 8).draws, atol=1e-6)
    with pytest.raises(ValueError, match="several runs"):
        both.summary()


def test_under_scan_with_a_traced_first_step():
    def leg(position, first):
        result = jaxmc.run(KEY, autoregression, position, 4, first_step=first)
        return result.state, result.draws

    start = np.zeros((2, 3), np.float32)
    legs = jax.jit(lambda: jax.lax.scan(leg, start, np.array([0, 4]))[1])()
    unbroken = jaxmc.run(KEY, autoregression, start, 8).draws
    assert_allclose(np.hstack(np.asarray(legs)), unbroken, atol=1e-6)


def test_under_grad_draws_are_constants():
    def shift(amount, key, x):
        return x + amount

    def loss(amount):
        return amount * jaxmc.run(KEY, Partial(shift, amount), np.zeros(2), 3).draws.sum()

    assert jax.jit(jax.grad(loss))(1.0) == 2 * (1 + 2 + 3)


def test_summary_under_a_trace_says_to_return_the_result():
    with pytest.raises(TypeError, match="runs on the host"):
        jax.eval_shape(lambda x: jaxmc.run(KEY, count_up, x, 4).summary(), np.zeros(2))


def test_programs_for_throwaway_closures_are_freed(monkeypatch):
    def alive():
        gc.collect()
        return sum(type(x) is Executable for x in gc.get_objects())

    few = functools.lru_cache(2)(compiling._executables.__wrapped__)
    monkeypatch.setattr(compiling, "_executables", few)
    monkeypatch.setattr(compiling, "_recent", type(compiling._recent)())
    monkeypatch.setattr(compiling, "KEPT_PROGRAMS", 2)
    before = alive()
    for step in range(6):
        jaxmc.run(KEY, lambda key, x, step=step: x + step, np.zeros(2, np.int32), 2)
    assert before < alive() <= before + 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"key": 0}, "key"),
        ({"kernel": 3}, "kernel must be"),
        ({"steps": -1}, "steps must be from 0"),
        ({"steps": 1e3}, "steps must be a Python integer"),
        ({"thin": 0}, "thin must be from 1"),
        ({"first_step": 2**31 - 5}, r"first_step \+ steps"),
        ({"record": "position"}, "record must be"),
        ({"devices": ["cpu"]}, "devices must be"),
        ({"devices": 2}, "devices must be"),
        ({"states": np.zeros((16, 3))}, r"jax.vmap\(kernel.init\)"),
        ({"steps": 2**31 - 1}, r"412\.3 GB.*thin=.*Moments"),
    ],
)
def test_bad_arguments_are_named(states, arguments, message, monkeypatch):
    monkeypatch.setattr("jaxmc.backend.memory.memory_limit", lambda: 16e9)
    with pytest.raises((TypeError, ValueError), match=message):
        jaxmc.run(**{"key": KEY, "kernel": WALK, "states": states, "steps": 10, **arguments})


def test_a_result_says_why_it_lacks_draws_or_recordings(whole):
    with pytest.raises(ValueError, match="no streaming recorder"):
        _ = whole.recorded
    streamed = jax.eval_shape(
        lambda x: jaxmc.run(KEY, count_up, x, 4, record=jaxmc.Moments()), np.zeros(2)
    )
    with pytest.raises(ValueError, match=r"kept no draws.*result\.recorded"):
        _ = streamed.draws
