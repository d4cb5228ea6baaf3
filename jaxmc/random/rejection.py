"""Rejection sampling in rounds over a whole array, each round one fused computation."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc.random.arguments import Sizes
from jaxmc.random.bits import key_words
from jaxmc.random.threefry import computed_once, threefry
from jaxmc.random.varying import vary_like

# Marks an entry that still needs a draw, so that the loop carries one array and no flags.
PENDING = math.inf

# No proposal is rejected a third of the time, so an entry outlasts this with probability < 1e-30.
MOST_ROUNDS = 64

# Round r counts in streams _FIRST_STREAM + 2r and + 2r + 1, far above those of `bits.Stream`.
_FIRST_STREAM = np.uint32(0xC0000000)


def _two_words(
    words: tuple[Array, Array], number: Array, shape: Sizes, width: int
) -> tuple[Array, ...]:
    index = lax.iota(np.uint32, math.prod(shape)).reshape(shape)
    stream = _FIRST_STREAM + 2 * number
    if width == 32:
        return computed_once(threefry(*words, stream, index))
    streams = stream + lax.broadcasted_iota(np.uint32, (2, *shape), 0)
    high, low = computed_once(threefry(*words, streams, index))
    return tuple(high.astype(np.uint64) << 32 | low.astype(np.uint64))


def first_accepted(
    key: Array, attempt: Callable[[Array, Array], Array], start: Array, shape: Sizes
) -> Array:
    """Replace each `PENDING` entry of `start` by its first accepted proposal.

    `attempt` maps two arrays of fresh bits, as wide as `start`, to proposals, with `PENDING` for
    those it rejects. An entry's draw depends on the key and its own index and parameters alone.
    """
    words = key_words(key)

    def unfinished(carry: tuple[Array, Array]) -> Array:
        number, draws = carry
        return (number < MOST_ROUNDS) & jnp.any(draws == PENDING)

    def one_round(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        number, draws = carry
        proposals = attempt(*_two_words(words, number, shape, 8 * start.dtype.itemsize))
        return number + 1, jnp.where(draws == PENDING, proposals, draws)

    draws = vary_like(jnp.broadcast_to(start, shape), key)
    _, draws = lax.while_loop(unfinished, one_round, (jnp.uint32(0), draws))
    return jnp.where(draws == PENDING, jnp.nan, draws)


def pending_where(needed: Array, dtype: np.dtype, otherwise: ArrayLike = math.nan) -> Array:
    return jnp.where(needed, jnp.asarray(PENDING, dtype), otherwise)
