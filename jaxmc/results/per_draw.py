"""Evaluate a function of one draw for all of them, in batches of bounded memory."""

import math
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.calls import one_call
from jaxmc.backend.compiling import program
from jaxmc.backend.memory import check_room
from jaxmc.backend.pytree import PyTree, one_chain, size_of
from jaxmc.core.function import Function, hold
from jaxmc.core.types import Key

# For all the arrays in a batch's program together, of which far fewer are alive at once.
_BATCH_BYTES = 2**28


def _batch(function: Function, key: Key | None, numbers: Array, rows: PyTree) -> PyTree:
    def one(number: Array, draw: PyTree) -> PyTree:
        return function(draw) if key is None else function(random.fold_in(key, number), draw)

    return jax.vmap(one)(numbers, rows)


@one_call()
def for_each_draw(
    function: Callable[..., PyTree],
    draws: PyTree,
    shape: tuple[int, ...],
    key: Key | None = None,
    most_bytes: float = math.inf,
) -> PyTree:
    """`function(draw)`, or with a key `function(key, draw)`, as NumPy arrays.

    The draws and the values have the leading axes `shape`. A draw's key depends on its number
    alone, and not on the batches. If the values would take over `most_bytes`, it returns None.
    """
    held, count = hold(function), math.prod(shape)
    if not count:
        raise ValueError("There are no draws to compute that from.")
    rows = jax.tree.map(lambda x: np.asarray(x).reshape(count, *x.shape[len(shape) :]), draws)

    def arguments(first: int, size: int) -> tuple[PyTree, ...]:
        numbers = np.minimum(np.arange(first, first + size), count - 1).astype(np.uint32)
        return held, key, numbers, jax.tree.map(lambda x: x[numbers], rows)

    alone = program(_batch, *arguments(0, 1))
    if (needed := count * size_of(alone.shapes)) > most_bytes:
        return None
    advice = "Use fewer draws, as in result.thinned(10)."
    check_room(needed, f"The values for {count:,} draws", advice)
    batches = min(count, -(-count * max(alone.executable.total_bytes, 1) // _BATCH_BYTES))
    size = -(-count // batches)
    made = program(_batch, *arguments(0, size))
    call = made.for_calls(batches)
    values = jax.tree.map(lambda x: np.empty((count, *x.shape), x.dtype), one_chain(made.shapes))
    for first in range(0, count, size):
        batch = call(*arguments(first, size))
        for room, part in zip(*map(jax.tree.leaves, (values, batch)), strict=True):
            room[first : first + size] = np.asarray(part)[: count - first]
    return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), values)


def prior_draws(draw: Callable[[Key], PyTree], key: Key, shape: tuple[int, ...]) -> PyTree:
    """`draw(key)` for many keys, with the leading axes `shape`."""
    return for_each_draw(lambda key, _: draw(key), None, shape, key)
