import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.backend import compiling
from jaxmc.random import rejection
from jaxmc.random.elementary import uniform_from_bits
from jaxmc.random.rejection import PENDING, first_accepted
from tests.random.laws import independent, key


def below(first, second, chance):
    return jnp.where(uniform_from_bits(second) < chance, uniform_from_bits(first), PENDING)


def test_finishing_stragglers_apart_changes_no_draw(monkeypatch):
    chance = np.linspace(0.5, 1, 1001, dtype=np.float32)
    chance[5] = 0
    start = np.where(np.arange(7) == 3, 9, PENDING).astype(np.float32)[:, None]

    def draw():
        return jax.jit(lambda k: first_accepted(k, below, chance, start, (7, 1001)))(key())

    together = np.asarray(draw())
    monkeypatch.setattr(rejection, "LARGE_DRAW", 100)
    np.testing.assert_array_equal(draw(), together)
    assert (together[3] == 9).all()
    assert np.argwhere(np.isnan(together)).tolist() == [[row, 5] for row in (0, 1, 2, 4, 5, 6)]


@pytest.mark.parametrize(("start", "rounds"), [(np.nan, 0), (PENDING, rejection.MOST_ROUNDS)])
def test_the_loop_is_bounded_and_invalid_entries_do_not_keep_it_running(start, rounds):
    progress = np.uint32(0), np.full(2, start, np.float32)
    number, _ = rejection._rounds(tuple(key()), below, 0.0, np.arange(2, dtype=np.uint32), progress)
    assert number == rounds


def test_words_are_independent_within_and_between_rounds(dtype):
    @jax.jit
    def words(number):
        found = rejection._two_words(tuple(key()), number, jnp.arange(2**15, dtype="uint32"), dtype)
        return [uniform_from_bits(word) for word in found]

    (first, second), (third, _) = words(np.uint32(0)), words(np.uint32(1))
    assert independent(first, second)
    assert independent(first, third)
    assert independent(second, third)


def test_a_repeated_run_with_gamma_variates_is_not_traced_again(monkeypatch):
    kernel, key = jaxmc.conditional(lambda key, x: jaxmc.random.gamma(key, 2.0)), jax.random.key(0)
    states = jax.vmap(kernel.init)(np.ones(4, np.float32))
    first = jaxmc.run(key, kernel, states, 3).draws
    monkeypatch.setattr(compiling, "_traced", None)
    np.testing.assert_array_equal(jaxmc.run(key, kernel, states, 3).draws, first)
