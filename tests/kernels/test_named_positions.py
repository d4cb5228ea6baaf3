"""NamedTuple and dataclass positions, integer starts, and makers that have no `on=`."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.constraints import interval, positive
from tests.statistics import assert_counts, assert_mean

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 2000)


class Tuple(NamedTuple):
    a: float
    b: float
    n: int


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Record:
    a: float
    b: float
    n: int
    title: str = dataclasses.field(default="run", metadata={"static": True})


class Module(eqx.Module):
    a: float
    b: float
    n: int

    def __init__(self, *values):
        self.a, self.b, self.n = values


CONSTRAINTS = {"a": positive, "b": lambda p: interval(0, p.a)}


def logdensity(p):
    """a is Gamma(2), b is uniform below it, and n given a is Poisson(a), which integrates to 1."""
    return -p.a + p.n * jnp.log(p.a) - p.a - jax.lax.lgamma(p.n + 1.0)


@pytest.mark.parametrize("kind", [Tuple, Record, Module])
def test_a_step_and_a_start_are_those_of_a_dict(kind, quick_to_compile):
    def after_a_step(logdensity, centre, constraints):
        kernel = jaxmc.constrained(logdensity, jaxmc.random_walk, constraints)
        init = jaxmc.dispersed(centre, constraints=constraints)
        step = jax.vmap(lambda key: kernel(key, kernel.init(init(key))).position)
        return jax.jit(step)(KEYS[:20])

    found = after_a_step(lambda p: -p.a - p.n**2, kind(2, 1.0, 0.0), CONSTRAINTS)
    exact = after_a_step(
        lambda p: -p["a"] - p["n"] ** 2,
        {"a": 2, "b": 1.0, "n": 0.0},
        {"a": positive, "b": lambda p: interval(0, p["a"])},
    )
    assert type(found) is kind
    np.testing.assert_array_equal(jax.tree.leaves(found), jax.tree.leaves(exact))


def test_mistakes_name_the_field():
    kernel = jaxmc.constrained(logdensity, jaxmc.random_walk, Tuple(positive, None, None))
    with pytest.raises(ValueError, match=r"a must be positive.*a = -1"):
        kernel.init(Tuple(-1.0, 0.0, 0.0))
    with pytest.raises(ValueError, match="'b' reads 'a', which must be listed before it"):
        jaxmc.dispersed(Tuple(2.0, 1.0, 0), constraints=dict(reversed(CONSTRAINTS.items())))(KEY)


@pytest.mark.slow
@pytest.mark.parametrize("named", [True, False])
def test_auto_kernel_with_integers_and_a_maker_that_has_no_on(named, capsys):
    centre, constraints = Record(2.0, 1.0, 1), CONSTRAINTS | {"n": interval(0, 40)}
    density = logdensity
    if not named:
        centre, density = {"a": 2.0, "b": 1.0, "n": 1}, lambda p: logdensity(Tuple(**p))
        constraints["b"] = lambda p: interval(0, p["a"])
    kernel = jaxmc.auto_kernel(
        density, centre, constraints, gradient=lambda f: jaxmc.repeat(jaxmc.mala(f), 2)
    )
    assert "n: discrete_gibbs over 41 values" in capsys.readouterr().out
    init = jaxmc.dispersed(centre, constraints=constraints, integers=True)
    result = jaxmc.sample(KEY, kernel, init, 128, 200, 300)
    for draws, exact in zip(jax.tree.leaves(result.draws), [2, 1, 2], strict=True):
        assert_mean(draws, exact)


def test_integers_are_dispersed_within_their_ends():
    centre = {"both": 2, "flag": False, "count": 100, "below": -5, "free": 0}
    constraints = {"both": interval(0, 4), "count": positive, "below": interval(high=-5)}
    init = jaxmc.dispersed(centre, constraints=constraints, integers=True)
    found = jax.jit(jax.vmap(init))(KEYS)
    assert_counts(found["both"], np.ones(5))
    assert found["flag"].dtype == bool
    assert_counts(np.int32(found["flag"]), [1, 1])
    assert 13 <= found["count"].min() < 20 < 700 < found["count"].max() <= 739
    assert set(found["below"].tolist()) == set(range(-11, -4))
    assert set(found["free"].tolist()) == set(range(-2, 3))


def test_starts_close_in_on_the_centre_where_the_support_is_narrow():
    init = jaxmc.dispersed(np.zeros(3), logdensity=lambda x: jnp.log(jnp.abs(x).max() < 1e-3))
    found = jax.jit(jax.vmap(init))(KEYS[:50])
    assert 1e-4 < found.std() < np.abs(found).max() < 1e-3


def test_dispersed_starts_keep_the_order_of_the_keys(quick_to_compile):
    def logdensity(p):
        first, second = p.values()
        return jnp.log(first > second)

    init = jaxmc.dispersed({"width": 0.0, "age": 0.0}, logdensity=logdensity)
    draws = jaxmc.sample(KEY, jaxmc.random_walk(logdensity), init, 32, 0, 5).draws
    assert np.all(draws["width"] > draws["age"])
