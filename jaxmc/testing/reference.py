"""A Metropolis kernel for any block, made from the joint log density and a pool of draws.

Its steps are differences of two draws in the pool (ter Braak 2006). So they are symmetric, have
the block's own scale, and keep to its lattice and its linear constraints, such as a simplex.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.pytree import Node, static
from jaxmc.core.accept import accept
from jaxmc.core.checks import returned_scalar
from jaxmc.core.function import Function
from jaxmc.core.loops import loop_for
from jaxmc.core.position import On, Position, from_vector, put, take, to_vector, vector_type
from jaxmc.core.types import Key, Numbers

_FAR = 1000


class Reference(Node):
    """Steps for the entries `on` of `context`, with the others held fixed.

    `pool` has a draw in each row. Steps stay between `low` and `high`; `whole` marks the
    coordinates that are integers, and `tied` says that coordinates must move together.
    """

    logdensity: Function
    context: Position
    pool: Any
    whole: Any
    tied: Any
    low: Numbers
    high: Numbers
    on: On = static()

    def evaluate(self, vector: Array) -> Array:
        part = from_vector(vector, take(self.context, self.on))
        return returned_scalar("logdensity", self.logdensity(put(self.context, self.on, part)))

    def run(self, key: Key, start: Array, steps: Array) -> Array:
        size = len(start)

        def step(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            x, current = carry
            own_key, pair_key = random.split(random.fold_in(key, number))
            first, second = self.pool[random.randint(pair_key, (2,), 0, len(self.pool), np.int32)]
            u = random.uniform(own_key, (size + 2,), x.dtype)
            # From one coordinate to all of them, each by about the best step for that many.
            count = jnp.where(self.tied, size, size ** u[0])
            length = jnp.where(self.whole, 1, 2 * u[1] / jnp.sqrt(count))
            y = x + jnp.where(u[2:] * size < count, length * (first - second), 0)
            inside = jnp.all((self.low <= jnp.minimum(x, y)) & (jnp.maximum(x, y) <= self.high))
            proposed = jnp.where(inside, self.evaluate(y), -jnp.inf)
            taken = accept(own_key, current, proposed).accepted
            return jnp.where(taken, y, x), jnp.where(taken, proposed, current)

        return loop_for(steps, step, (start, self.evaluate(start)), key)[0]


def reference_for(logdensity: Function, context: Position, on: On, pool: np.ndarray) -> Reference:
    """A kernel confined to the range of `pool`; see `widened`."""
    steps = pool[1:].astype(float) - pool[:-1]
    varying = steps[:, steps.any(axis=0)]
    varying = varying / np.sqrt(np.mean(varying**2, axis=0))
    spreads = np.linalg.svd(varying, compute_uv=False) if varying.size else np.ones(1)
    return Reference(
        logdensity=logdensity,
        context=context,
        pool=pool,
        whole=np.all(pool == np.round(pool), axis=0),
        tied=np.bool_(spreads.min() < 1e-3 * spreads.max()),
        low=pool.min(axis=0),
        high=pool.max(axis=0),
        on=on,
    )


def widened(reference: Reference) -> Reference:
    """Let steps pass the pool's range on each side where the log density looks meant to be used.

    That finds a conditional that leaves out part of its support. But many a formula runs on where
    it means nothing, as z·log p does for z = 2, and there the range stays.
    """
    start, span = reference.pool[0], _FAR * (reference.high - reference.low + reference.whole)
    part = take(reference.context, reference.on)
    numeric = to_vector(jax.tree.map(lambda x: jnp.full(x.shape, x.dtype != bool), part)) > 0

    def is_open(far: Array) -> Array:
        def along(axis: Array) -> Array:
            return reference.evaluate(jnp.where(jnp.arange(len(start)) == axis, far, start))

        values = jax.lax.map(along, jnp.arange(len(start)))
        decays = ~reference.whole & (values < reference.evaluate(start) - 10)
        return numeric & (~jnp.isfinite(values) | decays)

    below, above = jax.vmap(is_open)(jnp.stack([reference.low - span, reference.high + span]))
    return reference.replace(
        low=jnp.where(below, -jnp.inf, reference.low).astype(vector_type(part)),
        high=jnp.where(above, jnp.inf, reference.high).astype(vector_type(part)),
    )
