"""Each comparison with an exact law is a chi-square test that errs once in 10,000."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc import finite, perfect, random
from jaxmc.perfect import copies

KEY = jax.random.key(0)
ERROR_RATE = 1e-4
CIRCULATING = np.array([[1, 8, 1, 0], [0, 2, 7, 1], [2, 0, 3, 5], [9, 0, 1, 0]]) / 10
# Ergodic, yet one shared uniform never brings all four states together.
STUBBORN = np.array([[1, 0, 1, 0], [0, 1, 0, 1], [1, 0, 0, 1], [0, 1, 1, 0]]) / 2
TRANSIENT = np.array([[5, 5, 0, 0], [0, 1, 9, 0], [0, 3, 3, 4], [0, 10, 0, 0]]) / 10
WALK_LAW = (2 / 3) ** np.arange(5) / np.sum((2 / 3) ** np.arange(5))


def walk(key, n):
    return jnp.clip(n + jnp.where(random.bernoulli(key, 0.4), 1, -1), 0, 4)


def fits(draws, law):
    counts = np.bincount(draws, minlength=len(law))
    test = stats.chisquare(counts[law > 0], len(draws) * law[law > 0], sum_check=False)
    return test.pvalue > ERROR_RATE and not counts[law == 0].any()


@pytest.mark.parametrize("sampler", [perfect.from_the_past, perfect.fill])
@pytest.mark.parametrize("matrix", [CIRCULATING, STUBBORN, TRANSIENT])
def test_finite_chains(sampler, matrix):
    draws = sampler(KEY, matrix, draws=20_000).draws
    law = finite.stationary(matrix)
    assert fits(draws, law)
    assert fits(4 * draws[::2] + draws[1::2], np.outer(law, law).ravel())


def test_monotone_coupling_gives_the_draws_of_all_states():
    both = perfect.monotone_from_the_past(KEY, walk, 0, 4, draws=20_000)
    assert fits(both.draws, WALK_LAW)
    every = perfect.from_the_past(KEY, walk, range(5), draws=300, max_steps=1000)
    np.testing.assert_array_equal(every.draws, both.draws[:300])


def test_dropping_slow_runs_biases_coupling_from_the_past_but_not_fill():
    sample = perfect.monotone_from_the_past(KEY, walk, 0, 4, draws=20_000)
    assert not fits(sample.draws[sample.steps <= 4], WALK_LAW)
    for max_steps in (4, 100):
        sample = perfect.monotone_fill(
            KEY, walk, 0, 4, reverse=walk, draws=20_000, max_steps=max_steps, interrupt=True
        )
        assert fits(sample.draws, WALK_LAW)
        assert (len(sample.draws) < 10_000) == (max_steps == 4)
    sample = perfect.fill(KEY, CIRCULATING, draws=20_000, max_steps=2, interrupt=True)
    assert 0 < len(sample.draws) < 10_000
    assert fits(sample.draws, finite.stationary(CIRCULATING))


def test_fresh_randomness_in_each_round_is_caught(monkeypatch):
    def forgetful(key, kernel, starts, numbers, steps, order):
        return copies.run_copies(jax.random.key(steps), kernel, starts, numbers, steps, order)

    monkeypatch.setattr(perfect.past, "run_copies", forgetful)
    assert not fits(perfect.monotone_from_the_past(KEY, walk, 0, 4, draws=20_000).draws, WALK_LAW)


def test_fill_follows_paths_longer_than_a_block():
    def slow(key, n):
        return jnp.where(random.bernoulli(random.fold_in(key, 0), 0.2), walk(key, n), n)

    sample = perfect.monotone_fill(KEY, slow, 0, 4, reverse=slow, draws=2048)
    assert fits(sample.draws[sample.steps > 32], WALK_LAW)
    assert np.mean(sample.steps > 32) > 0.2


def test_kernels_with_clocks_pytrees_and_an_order_that_runs_both_ways(float64):
    def repelling(p):
        return -1.0 * p["a"] * p["b"] + 0.5 * p["a"]

    parts = [jaxmc.discrete_gibbs(repelling, v, on=n) for n, v in (("a", [0, 1]), ("b", [1, 0]))]
    kernel, ends = jaxmc.mixture(*parts, shared=True), ({"a": 0, "b": 1}, {"a": 1, "b": 0})
    draws = perfect.monotone_from_the_past(jax.random.PRNGKey(0), kernel, *ends, draws=20_000).draws
    weights = np.exp([0, 0, 0.5, -0.5])
    assert fits(2 * draws["a"] + draws["b"], weights / weights.sum())


def escaping(key, n):
    """Keeps the copies from 0 and 4 in order, since both go to 2, but not those between."""
    return jnp.where(n % 4 == 0, 2, random.randint(key, (), 0, 5, n.dtype))


def rotate(key, n):
    return (n + random.randint(key, (), 0, 2, n.dtype)) % 5


def falling(key, n):
    return jnp.where(random.bernoulli(key), 0, jnp.minimum(n + 1, 4))


monotone, past = perfect.monotone_from_the_past, perfect.from_the_past


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: monotone(KEY, rotate, 0, 4, draws=64), ValueError, "not monotone"),
        (lambda: monotone(KEY, escaping, 0, 4, draws=64), ValueError, "not monotone"),
        (lambda: monotone(KEY, escaping, 0, 4), ValueError, "not monotone"),
        (lambda: monotone(KEY, walk, 0, 3, draws=2000), ValueError, "extreme states"),
        (lambda: monotone(KEY, walk, 0, 4.0), ValueError, "same shapes and types"),
        (lambda: monotone(KEY, walk, 0, 4, draws=2000, max_steps=5), RuntimeError, "max_steps=5"),
        (lambda: monotone(KEY, walk, 0, 4, draws=2**30), ValueError, "GiB"),
        (lambda: jax.jit(lambda k: monotone(k, walk, 0, 4))(KEY), TypeError, "inside jit"),
        (lambda: past(KEY, rotate, range(5)), RuntimeError, "max_steps=65,536.*same key"),
        (lambda: past(KEY, walk, range(3), draws=64), ValueError, "not among states"),
        (lambda: past(KEY, walk), TypeError, "states must list"),
        (lambda: past(KEY, walk, 5), ValueError, "leading axis"),
        (lambda: past(KEY, [[0, 1], [1, 0]]), ValueError, "period 2"),
        (lambda: past(KEY, jaxmc.markov_chain(np.eye(2))), ValueError, "2 recurrent classes"),
        (lambda: past(KEY, CIRCULATING.T), ValueError, "row 0.*transpose"),
        (lambda: past(0, CIRCULATING), TypeError, "key"),
        (lambda: perfect.fill(KEY, CIRCULATING, draws=0), ValueError, "draws"),
        (lambda: perfect.fill(KEY, STUBBORN, draws=2000, max_steps=1), RuntimeError, "interrupt"),
        (
            lambda: perfect.monotone_fill(KEY, falling, 0, 4, reverse=falling, draws=1024),
            ValueError,
            "not exact.*time reversal",
        ),
        (
            lambda: perfect.monotone_fill(KEY, walk, 0, 4, reverse=lambda key, n: n + 2),
            RuntimeError,
            "No key among.*follow=",
        ),
    ],
)
def test_bad_input_is_explained(call, error, message):
    with pytest.raises(error, match=message):
        call()
