"""The loops give the same results in the form that accelerators get, with fewer tests."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmc
from jaxmc.loops import loop_for, loop_while
from jaxmc.random.rejection import LARGE_DRAW
from tests import accelerators

KEY = jax.random.key(0)
pytestmark = pytest.mark.usefixtures("quick_to_compile")


def record(index, digits):
    return 3 * digits + index % 3


def recorded(count):
    return sum((i % 3) * 3 ** (count - 1 - i) for i in range(count))


@pytest.mark.parametrize("bound", [0, 3, 4, 5, 9])
def test_a_search_stops_where_it_should(bound, as_if_on_a_gpu):
    def search(stop):
        start = jnp.int32(0), jnp.int32(0)
        return loop_while(
            lambda c: c[0] < stop, lambda i, c: (c[0] + 1, record(i, c[1])), start, bound, KEY
        )[1]

    found = jax.jit(jax.vmap(search))(np.arange(12))
    assert found.tolist() == [recorded(min(stop, bound)) for stop in range(12)]


def test_a_traced_count_is_kept(as_if_on_a_gpu):
    count = jax.jit(lambda n: loop_for(n, record, jnp.int32(0), KEY))
    assert [count(n) for n in range(7)] == [recorded(n) for n in range(7)]
    once = jax.jit(lambda flag: loop_for(flag, lambda _, x: x + 1, jnp.int32(5), KEY))
    assert (once(False), once(True)) == (5, 6)


def test_the_predicate_is_tested_once_for_several_iterations(as_if_on_a_gpu, monkeypatch):
    tests = []

    def counting(unfinished, body, carry):
        while tests.append(None) or unfinished(carry):
            carry = body(carry)
        return carry

    monkeypatch.setattr(lax, "while_loop", counting)
    assert loop_while(lambda x: x < 10, lambda _, x: x + 1, jnp.int32(0), 100, KEY) == 10
    assert len(tests) == 4


def add(_, x):
    return x + 1


PROGRAMS = {
    "a Python count": (lambda n: loop_for(7, add, n, KEY), (0, 0, 0)),
    "a flag": (lambda n: loop_for(n > 0, add, n, KEY), (0, 0, 0)),
    "a short search": (lambda n: loop_while(lambda x: x < 9, add, n, 4, KEY), (0, 0, 0)),
    "a traced count": (lambda n: loop_for(n, add, n, KEY), (1, 0, 0)),
    "a traced start": (lambda n: lax.fori_loop(n, 9, add, n), (1, 0, 0)),
    "a search": (lambda n: loop_while(lambda x: x < 9, add, n, 40, KEY), (1, 0, 0)),
    "a branch": (lambda n: lax.cond(n > 0, jnp.negative, jnp.abs, n), (0, 1, 0)),
    "a callback": (lambda n: jax.pure_callback(np.abs, n, n), (0, 0, 1)),
}


@pytest.mark.parametrize(("program", "expected"), PROGRAMS.values(), ids=PROGRAMS.keys())
def test_waits_for_the_host_are_counted(program, expected, as_if_on_a_gpu):
    text = jax.jit(program).lower(np.int32(1)).as_text()
    assert accelerators.host_waits(text) == expected


def test_low_precision_and_float64_are_seen(float64):
    for text in accelerators.lowered(lambda x: x @ x, np.eye(3)):
        assert accelerators.products(text) == [False]
        assert accelerators.has_wide_types(text)


def standard(x):
    return -0.5 * jnp.sum(x**2)


def stepped(build):
    def step(key):
        kernel = build(standard)
        return kernel(key, kernel.init(jnp.ones(2))).position

    return step


DRAWS = {
    "slice": stepped(jaxmc.slice_sampler),
    "hmc": stepped(lambda f: jaxmc.hmc(f, leapfrogs=5)),
    "gamma": lambda key: jaxmc.random.gamma(key, 1.0, (LARGE_DRAW,)),
    "poisson": lambda key: jaxmc.random.poisson(key, jnp.array([3.0, 30.0])),
}


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS.keys())
def test_draws_are_those_of_the_cpu(draw, request):
    keys = jax.random.split(KEY, 8)
    on_cpu = jax.jit(jax.vmap(draw))(keys)
    request.getfixturevalue("as_if_on_a_gpu")
    np.testing.assert_allclose(jax.jit(jax.vmap(draw))(keys), on_cpu, rtol=1e-4, atol=1e-5)
