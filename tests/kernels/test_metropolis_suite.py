import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from jax.tree_util import Partial

import jaxmc
from jaxmc import random
from tests.kernels import targets
from tests.kernels.targets import (
    counts,
    draw_count,
    draw_gamma,
    draw_linked,
    gamma,
    linked,
    normal,
    twinned,
    with_reused_key,
    without_correction,
)
from tests.suite import Case, suite

COVARIANCE = np.array([[1.0, 1, 1], [1, 2, 1], [1, 1, 2]])
PROPOSAL = np.array([np.roll([0.0, 0.6, 0.1, 0.1, 0.2], shift) for shift in range(5)])


def multiply(key, x):
    log_factor = 0.7 * random.normal(key, x.shape)
    return x * jnp.exp(log_factor), log_factor.sum()


def draw_wide(key):
    return 1 + 2 * random.normal(key)


def log_wide(y):
    return norm.logpdf(y, 1, 2)


def shift_one_b(data, key, p):
    index_key, step_key = random.split(key)
    index = random.randint(index_key, (), 0, 2)
    old = p["b"][index]
    new = old + random.normal(step_key)
    mean = data * p["a"]
    return p["b"].at[index].set(new), 0.5 * ((old - mean) ** 2 - (new - mean) ** 2), 0.0


def drift(mean):
    return lambda key, x: x + mean + random.normal(key), lambda y, x: norm.logpdf(y, x + mean)


DRIFTS = [drift(1.0), drift(-2.0)]


def only_upward(kernel):
    def decide(self, key, state, proposal, correction=0.0):
        return type(kernel).decide(self, key, state, {"n": state.position["n"] + 1})

    return targets.altered(kernel, decide=decide)


def exact_chain(data):
    return jaxmc.markov_chain(
        jaxmc.finite.metropolis_matrix(targets.WEIGHTS**data, PROPOSAL), on="n"
    )


CASES = {
    "random_walk": twinned(
        lambda data: jaxmc.random_walk(linked(data), {"a": 0.7, "b": np.array([1.0, 2.0])}),
        draw_linked,
        with_reused_key,
    ),
    "random_walk with a covariance": twinned(
        lambda data: jaxmc.random_walk(linked(data), covariance=COVARIANCE),
        draw_linked,
        with_reused_key,
    ),
    "random_walk in a uniform window": twinned(
        lambda data: jaxmc.random_walk(normal(data), proposal="uniform"),
        random.normal,
        with_reused_key,
    ),
    "random_walk with bounds": twinned(
        lambda data: jaxmc.random_walk(gamma(data), 1.5, bounds=(0, None)),
        draw_gamma,
        without_correction,
    ),
    "metropolis_hastings": twinned(
        lambda data: jaxmc.metropolis_hastings(gamma(data), multiply, on="x"),
        draw_gamma,
        without_correction,
    ),
    "independence": twinned(
        lambda data: jaxmc.independence(normal(data), draw_wide, log_wide),
        random.normal,
        without_correction,
    ),
    "local_metropolis": Case(
        lambda data: jaxmc.local_metropolis(linked(data), Partial(shift_one_b, data), on="b"),
        draw_linked,
        lambda: jaxmc.local_metropolis(linked(1.0), Partial(shift_one_b, 0.8), on="b"),
    ),
    "proposal_mixture": twinned(
        lambda data: jaxmc.proposal_mixture(normal(data), DRIFTS, weights=(3, 1)),
        random.normal,
        without_correction,
    ),
    "integer_walk": twinned(
        lambda data: jaxmc.integer_walk(counts(data), reach=2), draw_count, only_upward
    ),
    "matrix_metropolis": twinned(
        lambda data: jaxmc.matrix_metropolis(counts(data), PROPOSAL, on="n"),
        draw_count,
        without_correction,
    ),
    "markov_chain": Case(exact_chain, draw_count, lambda: jaxmc.markov_chain(PROPOSAL, on="n")),
}

TestMetropolis = suite(CASES)


@pytest.mark.parametrize(("kernel", "inside", "outside"), targets.CONFINED)
def test_a_move_that_could_not_be_proposed_back_is_rejected(kernel, inside, outside):
    """Another kernel can take a chain to where this one's proposals never go."""

    def step(key, position):
        state = kernel(key, kernel.init(position))
        return state, kernel.init(state.position), kernel.events(state)

    starts = np.repeat([inside, *outside], 64, axis=0)
    keys = random.split(jax.random.key(0), len(starts))
    states, fresh, events = jax.jit(jax.vmap(step))(keys, starts)
    moved = np.asarray(states.position) != starts
    assert moved[:64].any()
    assert not moved[64:].any()
    assert not any(np.any(events.get(name, 0)) for name in ("invalid", "exhausted"))
    if hasattr(states, "logdensity"):
        np.testing.assert_array_equal(states.logdensity[64:], fresh.logdensity[64:])
