"""Chain-last batching must equal `jax.vmap` on whatever a user writes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from jax import lax

from jaxmc.backend.batching import map_chains
from jaxmc.core.clock import Clock
from tests.backend.programs import (
    CHAINS,
    DENSITIES,
    OTHER_WORK,
    RANDOM_PROGRAMS,
    N,
    X,
    assert_alike,
)


def assert_same_as_vmap(function):
    both = jax.jit(lambda *args: (map_chains(function, *args), jax.vmap(function)(*args)))
    assert_alike(*both(X, N))


@pytest.mark.parametrize("density", DENSITIES)
def test_density_and_gradient(density):
    assert_same_as_vmap(jax.value_and_grad(density))


@pytest.mark.parametrize("function", OTHER_WORK)
def test_other_work(function):
    assert_same_as_vmap(function)


@settings(max_examples=15)
@given(RANDOM_PROGRAMS)
def test_random_programs(program):
    assert_same_as_vmap(program)


@pytest.mark.parametrize(
    ("function", "terms", "written_out"),
    [(jnp.square, 1, True), (jnp.square, 4, True), (jnp.square, 5, False)],
)
def test_short_sums_are_written_out(function, terms, written_out):
    x = np.float32(np.random.default_rng(0).normal(size=(CHAINS, terms)))
    program = jax.jit(lambda x: map_chains(lambda x: function(x).sum(), x))
    assert ("stablehlo.reduce" not in program.lower(x).as_text()) == written_out
    assert_alike(program(x), jax.vmap(function)(x).sum(axis=1))


def test_an_empty_sum_is_zero():
    np.testing.assert_array_equal(map_chains(jnp.sum, np.ones((CHAINS, 0))), np.zeros(CHAINS))


def test_the_chain_axis_stays_last_inside_loops():
    def function(x):
        return lax.while_loop(
            lambda y: y.sum() < 9,
            lambda y: lax.scan(lambda c, _: (c + x**2, None), y, length=2)[0],
            x,
        )

    text = str(jax.make_jaxpr(lambda x: map_chains(function, x, axis=-1))(X.T))
    assert f"f32[6,{CHAINS}]" in text
    assert f"f32[{CHAINS},6]" not in text


@pytest.mark.parametrize("chains", [2, CHAINS])
def test_a_clock_keeps_a_branch_unbatched(chains):
    def function(x, clock):
        return lax.cond(clock.time > 0, jnp.sin, jnp.cos, x)

    args = X[:chains], Clock(time=np.ones(chains, np.uint32))
    assert "cond[" in str(jax.make_jaxpr(lambda *args: map_chains(function, *args))(*args))
    np.testing.assert_allclose(map_chains(function, *args), np.sin(X[:chains]), rtol=1e-6)
