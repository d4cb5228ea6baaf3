"""Conjugate variates against `jax.random`: one large draw, and one draw a step in many chains."""

from collections.abc import Callable, Iterator
from functools import partial
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxmc.random
from jaxmc.backend.batching import map_chains
from jaxmc.backend.compiling import compiled
from jaxmc.random.bits import Stream, step_key
from scripts.benchmarks.harness import Row, race, suited

LARGE = suited(250_000, 16_000_000)
CHAINS = suited(4096, 262_144)
STEPS = 25
TARGET = 3.0

Draw = Callable[[ModuleType, Array, Array], Array]

# Each entry has its own parameter, as in a Gibbs sweep: the listed value times an array of ones.
CASES: dict[str, Draw] = {
    "gamma(2.5)": lambda random, key, one: random.gamma(key, 2.5 * one),
    "beta(0.5, 8)": lambda random, key, one: random.beta(key, 0.5 * one, 8 * one),
    "dirichlet(1, 2, 3)": lambda random, key, one: random.dirichlet(
        key, one[..., None] * jnp.arange(1.0, 4.0)
    ),
    "poisson(3)": lambda random, key, one: random.poisson(key, 3 * one),
    "poisson(50)": lambda random, key, one: random.poisson(key, 50 * one),
    "binomial(10, 0.3)": lambda random, key, one: random.binomial(key, 10, 0.3 * one),
    "binomial(200, 0.3)": lambda random, key, one: random.binomial(key, 200, 0.3 * one),
}


def our_chains(draw: Draw, key: Array, ones: Array) -> Array:
    def step(index: Array, total: Array) -> Array:
        def one_chain(chain: Array, one: Array) -> Array:
            own = step_key(key, np.uint32(Stream.RUN), chain, index)
            return jnp.sum(draw(jaxmc.random, own, one) ** 2)

        return total + map_chains(one_chain, jnp.arange(CHAINS), ones)

    return lax.fori_loop(0, STEPS, step, ones)


def peer_chains(draw: Draw, keys: Array, ones: Array) -> Array:
    """The peer gets its keys ready made, so that its slow `split` is not counted."""

    def step(total: Array, keys: Array) -> tuple[Array, None]:
        one_chain = jax.vmap(lambda key, one: jnp.sum(draw(jax.random, key, one) ** 2))
        return total + one_chain(keys, ones), None

    return lax.scan(step, ones, keys)[0]


def rows() -> Iterator[Row]:
    key = jax.random.key(0)
    keys = jax.random.split(key, (STEPS, CHAINS))
    large, ones = jnp.ones(LARGE), jnp.ones(CHAINS)
    for name, draw in CASES.items():
        ours, peer = race(
            partial(jax.jit(partial(draw, jaxmc.random)), key, large),
            partial(jax.jit(partial(draw, jax.random)), key, large),
        )
        unit = 1e9 / LARGE
        yield Row(f"{name}, one array", "ns/draw", ours * unit, "jax.random", peer * unit, TARGET)
        ours, peer = race(
            partial(compiled(lambda *args, draw=draw: our_chains(draw, *args)), key, ones),
            partial(jax.jit(partial(peer_chains, draw)), keys, ones),
        )
        unit = 1e9 / (CHAINS * STEPS)
        yield Row(f"{name}, per chain", "ns/draw", ours * unit, "jax.random", peer * unit, TARGET)
