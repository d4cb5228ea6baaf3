"""Evaluate a one-point function on any number of keys, a compiled chunk at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.batching import map_chains
from jaxmc.backend.compiling import compiled
from jaxmc.backend.pytree import PyTree, under_trace
from jaxmc.core.checks import check_count, describe
from jaxmc.core.function import Function, hold
from jaxmc.core.types import Key, Position
from jaxmc.random.bits import check_key

MAX_POINTS = 10**12
CHUNK_POINTS = 2**16
CHUNK_BYTES = 2**24


class Chunks:
    """The outputs of `evaluate(key, *args) -> (point, outputs)` for `count` keys.

    Iterating gives NumPy pytrees with the points on the *last* axis, where sums are fastest.
    """

    def __init__(self, key: Key, count: int, evaluate: Callable[..., Any], *args: Any) -> None:
        check_key(key)
        if under_trace(key, args):
            raise TypeError(
                "jaxmc.montecarlo compiles its own work and adds up on the host: "
                "call it outside jit, vmap and grad."
            )
        self.key, self.count, self.first = key, count, 0
        self.evaluate = hold(jax.tree_util.Partial(evaluate))
        self.args = args
        self.shapes = jax.eval_shape(evaluate, key, *args)
        fitting = max(1, CHUNK_BYTES // max(1, size_in_bytes(self.shapes)))
        # Powers of two, so that most changes of `count` do not recompile.
        wanted = max(1024, 1 << (count - 1).bit_length())
        self.size = min(CHUNK_POINTS, wanted, 1 << (fitting.bit_length() - 1))

    def __iter__(self) -> Iterator[PyTree]:
        size = hold(self.size)
        for index, first in enumerate(range(0, self.count, self.size)):
            self.first = first
            outputs = _chunk(self.key, np.uint32(index), size, self.evaluate, self.args)
            yield take(jax.device_get(outputs), slice(self.count - self.first))

    def point(self, offset: Any) -> str:
        """Recompute a point of the current chunk, for an error message."""
        key = _keys(self.key, np.uint32(self.first // self.size), self.size)[int(offset)]
        point, _ = self.evaluate(key, *self.args)
        shown = jax.tree.map(lambda x: np.array2string(np.asarray(x), threshold=20), point)
        return str(shown).replace("'", "")

    def require(self, valid: np.ndarray, problem: str, advice: str) -> None:
        """Raise at the first point of the current chunk that is not `valid`."""
        if not valid.all():
            raise ValueError(f"{problem} at the point {self.point(valid.argmin())}. {advice}")


def _keys(key: Key, index: Any, size: int) -> Array:
    return random.split(random.fold_in(key, index), size)


@compiled
def _chunk(key: Key, index: Array, size: Function, evaluate: Function, args: PyTree) -> PyTree:
    keys = jnp.moveaxis(_keys(key, index, size.wrapped), 0, -1)
    return map_chains(lambda key: evaluate(key, *args)[1], keys, axis=-1)


def take(tree: PyTree, points: Position) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[..., points], tree)


def size_in_bytes(shapes: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def check_points(name: str, count: object, minimum: int = 2) -> int:
    return check_count(name, count, minimum, MAX_POINTS)


def returned_numbers(name: str, value: object) -> PyTree:
    """What the user's function `name` returned, as a pytree of real arrays."""
    leaves = jax.tree.leaves(value)
    numeric = jax.Array | np.ndarray | np.generic | int | float
    if not leaves or not all(isinstance(x, numeric) and not jnp.iscomplexobj(x) for x in leaves):
        raise TypeError(
            f"{name} must return real numbers or a pytree of them, "
            f"but it returned {describe(value)}."
        )
    return jax.tree.map(jnp.asarray, value)
