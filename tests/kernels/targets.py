"""Small targets with exact samplers. Each takes a number `data`; the samplers are for 1."""

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import jaxmc
from jaxmc import random
from tests.suite import Case


def normal(data):
    """x ~ N(0, data²)."""
    return Partial(_normal, data)


def _normal(data, x):
    return -0.5 * jnp.sum((x / data) ** 2)


def linked(data):
    """a ~ N(0, 1), and each of two b ~ N(data·a, 1)."""
    return Partial(_linked, data)


def _linked(data, p):
    return -0.5 * (p["a"] ** 2 + jnp.sum((p["b"] - data * p["a"]) ** 2))


def draw_linked(key):
    z = random.normal(key, (3,))
    return {"a": z[0], "b": z[0] + z[1:]}


def draw_b(data, key, p):
    return data * p["a"] + random.normal(key, (2,))


def draw_a(data, key, p):
    precision = 1 + 2 * data**2
    return data * p["b"].sum() / precision + random.normal(key) / jnp.sqrt(precision)


def gamma(data):
    """x ~ Gamma(2, rate data), in the entry "x"."""
    return Partial(_gamma, data)


def _gamma(data, p):
    x = jnp.where(p["x"] > 0, p["x"], 1)
    return jnp.sum(jnp.where(p["x"] > 0, jnp.log(x) - data * x, -jnp.inf))


def draw_gamma(key):
    return {"x": random.exponential(key, (2, 2)).sum(axis=0)}


WEIGHTS = np.float32([1, 4, 2, 0.5, 3])


def counts(data):
    """P(n) ∝ WEIGHTS[n]^data, in the entry "n"."""
    return Partial(_counts, data)


def _counts(data, p):
    inside = (p["n"] >= 0) & (p["n"] < len(WEIGHTS))
    return jnp.sum(jnp.where(inside, data * jnp.log(WEIGHTS)[p["n"]], -jnp.inf))


def draw_count(key):
    return {"n": jnp.sum(random.uniform(key) > np.cumsum(WEIGHTS)[:-1] / WEIGHTS.sum())}


def altered(kernel, **methods):
    """A twin of `kernel` with some of its methods replaced, to plant a bug."""
    return type("Broken", (type(kernel),), methods)(**vars(kernel))


def without_correction(kernel):
    """The twin that forgets its Hastings term or Jacobian."""

    def decide(self, key, state, proposal, correction=0.0):
        return type(kernel).decide(self, key, state, proposal)

    return altered(kernel, decide=decide)


def with_stale_cache(kernel):
    """The twin that keeps its cached log density when another kernel has moved the position."""
    return altered(kernel, refresh=lambda self, state, position: state.replace(position=position))


def with_reused_key(kernel):
    """The twin that takes every step twice with one key."""

    def step(self, key, state):
        return type(kernel).step(self, key, type(kernel).step(self, key, state))

    return altered(kernel, step=step)


def twinned(build, draw_exact, plant):
    """The case whose twin is `plant(kernel)`."""
    return Case(build, draw_exact, lambda: plant(build(1.0)))


def unit_uniform(x):
    return jnp.where((x >= 0) & (x <= 1), 0.0, -jnp.inf)


def draw_unit(key, x):
    return random.uniform(key)


# Kernels that propose within only a part of the support: each with a point in it, and two beyond.
CONFINED = [
    (jaxmc.random_walk(normal(1.0), bounds=(0, 1)), 0.5, (-0.25, 1.25)),
    (jaxmc.matrix_metropolis(normal(1.0), np.full((3, 3), 1 / 3)), 1, (-1, 3)),
    (jaxmc.discrete_gibbs(normal(1.0), [0, 2, 3]), 2, (-1, 1)),
    (jaxmc.discrete_gibbs(lambda x: 0.0, [[0, 1], [1, 0]]), [0, 1], ([0, 0], [1, 1])),
    (jaxmc.slice_sampler(normal(1.0), bounds=(0, 1)), [0.5, 0.5], ([-0.25, 0.5], [0.5, 1.25])),
    (jaxmc.slice_sampler(normal(1.0), bounds=(0, 1), direction="random"), 0.5, (-0.25, 1.25)),
    (jaxmc.slice_sampler(normal(1.0), bounds=(0, 2), integers=True), 1, (-1, 3)),
    (jaxmc.markov_chain(np.full((3, 3), 1 / 3)), 1, (-1, 3)),
    (jaxmc.closed_form_slice((normal(1.0), lambda level, x: (0, 1))), 0.5, (-0.25, 1.25)),
    (jaxmc.rejection_gibbs(normal(1.0), draw_unit, unit_uniform), 0.5, (-0.25, 1.25)),
    (jaxmc.independence(normal(1.0), random.uniform, unit_uniform), 0.5, (-0.25, 1.25)),
]
