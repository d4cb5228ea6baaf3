"""Rejection sampling in rounds over a whole array, each round one fused computation."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc.random.arguments import Sizes
from jaxmc.random.bits import as_shape, key_words
from jaxmc.random.platform import on_cpu
from jaxmc.random.threefry import computed_once, threefry
from jaxmc.random.varying import vary_like

# Marks an entry that still needs a draw, so that the loop carries one array and no flags.
PENDING = math.inf

# No proposal is rejected a third of the time, so an entry outlasts this with probability < 1e-30.
MOST_ROUNDS = 64

# A GPU copies a loop's predicate to the host at every test, and a spare round changes nothing.
# This divides MOST_ROUNDS.
_ROUNDS_PER_TEST = 4

# From this size on, finishing the stragglers apart repays compiling a second loop on CPU.
LARGE_DRAW = 2**16
_ROWS = 32

# Round r counts in streams _FIRST_STREAM + 2r and + 2r + 1, far above those of `bits.Stream`.
_FIRST_STREAM = np.uint32(0xC0000000)

# (bits, bits, parameters) ↦ proposals, with PENDING for the rejected ones.
Attempt = Callable[[Array, Array, Any], Array]
Progress = tuple[Array, Array]


def pending_where(needed: Array, dtype: np.dtype, otherwise: ArrayLike = math.nan) -> Array:
    return jnp.where(needed, jnp.asarray(PENDING, dtype), otherwise)


def _two_words(
    words: tuple[Array, Array], number: Array, index: Array, dtype: np.dtype
) -> tuple[Array, ...]:
    stream = _FIRST_STREAM + 2 * number
    if dtype == np.float32:
        return computed_once(threefry(*words, stream, index))
    streams = stream + lax.broadcasted_iota(np.uint32, (2, *index.shape), 0)
    high, low = computed_once(threefry(*words, streams, index))
    return tuple(high.astype(np.uint64) << 32 | low.astype(np.uint64))


def _rounds(
    words: tuple[Array, Array],
    attempt: Attempt,
    parameters: Any,
    index: Array,
    progress: Progress,
    spared: int = 0,
) -> Progress:
    """Advance (round, draws) until at most `spared` draws are pending."""

    def unfinished(progress: Progress) -> Array:
        number, draws = progress
        pending = draws == PENDING
        return (number < MOST_ROUNDS) & (pending.sum() > spared if spared else pending.any())

    def one_round(progress: Progress) -> Progress:
        number, draws = progress
        first, second = _two_words(words, number, index, draws.dtype)
        proposals = attempt(first, second, parameters)
        return number + 1, jnp.where(draws == PENDING, proposals, draws)

    def several_rounds(progress: Progress) -> Progress:
        return lax.fori_loop(0, _ROUNDS_PER_TEST, lambda _, now: one_round(now), progress)

    return lax.while_loop(unfinished, one_round if on_cpu() else several_rounds, progress)


def _given_up(draws: Array) -> Array:
    return jnp.where(draws == PENDING, jnp.nan, draws)


def _stragglers(
    rounds: Callable[..., Progress], parameters: Any, number: Array, draws: Array
) -> Array:
    """Fold the draws into a table, and finish one pending entry of each column at a time."""
    shape, size, columns = draws.shape, draws.size, -(-draws.size // _ROWS)
    table = jnp.pad(draws.ravel(), (0, _ROWS * columns - size)).reshape(_ROWS, columns)
    rows = lax.broadcasted_iota(np.uint32, table.shape, 0)
    flat = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel() if x.ndim else x, parameters)

    def next_rows(table: Array) -> Array:
        return jnp.where(table == PENDING, rows, _ROWS).min(0)

    def finish(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        row, table = carry
        index = row * columns + lax.iota(np.uint32, columns)
        own = jax.tree.map(lambda x: x.at[index].get(mode="clip") if x.ndim else x, flat)
        _, found = rounds(own, index, (number, pending_where(row < _ROWS, table.dtype)))
        table = jnp.where(rows == row, _given_up(found), table)
        return next_rows(table), table

    # Each pass settles a row of every unfinished column, so there are at most _ROWS passes.
    _, table = lax.while_loop(lambda c: (c[0] < _ROWS).any(), finish, (next_rows(table), table))
    return table.ravel()[:size].reshape(shape)


def first_accepted(
    key: Array, attempt: Attempt, parameters: Any, start: Array, shape: Sizes
) -> Array:
    """Replace each `PENDING` entry of `start` by its first accepted proposal.

    `attempt` works entry by entry on fresh bits as wide as `start`, and on `parameters`, a pytree
    of arrays that broadcast to `shape`. The bits depend on the key, the round and the entry alone.
    """
    size = math.prod(as_shape(shape))
    rounds = partial(_rounds, key_words(key), attempt)
    index = lax.iota(np.uint32, size).reshape(shape)
    progress = jnp.uint32(0), vary_like(jnp.broadcast_to(start, shape), key, parameters)
    if not on_cpu() or not LARGE_DRAW <= size < 2**31:
        return _given_up(rounds(parameters, index, progress)[1])
    return _stragglers(rounds, parameters, *rounds(parameters, index, progress, size // _ROWS))
