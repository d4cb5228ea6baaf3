"""Permutations of 10 items with weight exp(a × fixed points)."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import special, stats

import jaxmc
from jaxmc.core.estimate import mean_over_chains
from jaxmc.kernels.permutations import RandomTransposition, transposed
from tests.exact import mean_fixed_points
from tests.suite import ERROR_RATE, Case, suite

KEY = jax.random.key(0)
ORDERS = np.array(list(itertools.permutations(range(4))), np.int32)


def fixed_points(order):
    return jnp.sum(order == jnp.arange(len(order)))


def logdensity(a, order):
    return a * fixed_points(order)


def change(a, order, i, j):
    gained = 1.0 * (order[j] == i) + (order[i] == j)
    return a * (gained - (order[i] == i) - (order[j] == j))


def build(a, local=False):
    return jaxmc.random_transposition(
        Partial(logdensity, a), change=Partial(change, a) if local else None
    )


def draw_exact(key):
    weights = special.softmax((np.arange(4) == ORDERS).sum(axis=1)).astype(np.float32)
    return jnp.asarray(ORDERS)[jnp.sum(np.cumsum(weights)[:-1] < jaxmc.random.uniform(key))]


class HalfTheChange(RandomTransposition):
    """Looks at only one of the two places."""

    def step(self, key, state):
        one_sided = Partial(lambda order, i, j: 1.0 * (order[j] == i) - (order[i] == i))
        return RandomTransposition.step(self.replace(change=one_sided), key, state)


TestPermutations = suite(
    {
        "random_transposition": Case(
            lambda a: build(a, True), draw_exact, lambda: HalfTheChange(**vars(build(1.0)))
        )
    }
)


def record(state):
    return {"fixed": fixed_points(state.position), "logdensity": state.logdensity}


@pytest.mark.parametrize("local", [False, True])
def test_mean_number_of_fixed_points(local):
    chains = 256
    for a in (0, 1, 2):
        kernel = build(np.float32(a), local)
        states = jax.vmap(kernel.init)(np.tile(np.arange(10), (chains, 1)))
        draws = jaxmc.run(KEY, kernel, states, 8000, thin=20, record=record).draws
        value, error = mean_over_chains(np.mean(draws["fixed"][:, 100:], axis=1))
        exact = mean_fixed_points(10, a)
        assert abs(value - exact) < stats.t.isf(ERROR_RATE / 6, chains - 1) * error < 0.15
        assert np.array_equal(draws["logdensity"], a * draws["fixed"])


def test_a_flat_target_does_not_alternate_between_odd_and_even():
    kernel = jaxmc.random_transposition(lambda position: 0.0, on="order")
    states = jax.vmap(kernel.init)({"order": np.tile(np.arange(4), (4096, 1))})
    ends = jaxmc.run(KEY, kernel, states, 40, thin=40).draws["order"][:, 0]
    counts = (np.asarray(ends)[:, None] == ORDERS).all(axis=2).sum(axis=0)
    assert stats.chisquare(counts).pvalue > ERROR_RATE


@pytest.mark.parametrize("count", [1, 5, 100])
def test_short_and_long_permutations_are_transposed_alike(count):
    order = np.arange(count)[::-1]
    for i, j in ((0, count - 1), (count // 2, count // 2)):
        expected = order.copy()
        expected[[i, j]] = order[[j, i]]
        assert np.array_equal(jax.jit(transposed)(order, i, j), expected)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ([0, 2, 2], "repeats 2"),
        ([1, 2, 3], "each of 0 to 2 once.*runs from 1 to 3"),
        ([0.0, 1.0], "moves integers"),
        ([[0, 1], [1, 0]], "one vector"),
    ],
)
def test_a_start_that_is_no_permutation_is_refused(start, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build(1.0).init(start)
