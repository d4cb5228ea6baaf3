"""Have XLA on a CPU compute several small results in one loop.

It compiles a loop for each result, in some 25 ms, and repeats in each what they have in common.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxmc.backend.machine import NATIVE_TYPES, on_cpu
from jaxmc.backend.pytree import PyTree, is_shared


def _combined(x: Array, y: Array) -> Array:
    return lax.add(x, y) if x.dtype.kind == "f" else lax.bitwise_or(x, y)


def _in_one_loop(arrays: Sequence[Array]) -> Sequence[Array]:
    """As in `computed_once`, a reduction over a pair of which one half is neutral."""
    shape = (2, *arrays[0].shape)
    first = lax.eq(lax.broadcasted_iota(np.uint32, shape, 0), np.uint32(0))
    neutral = [array.dtype.type(-0.0) for array in arrays]
    padded = [
        lax.select(first, lax.broadcast(array, (2,)), lax.full(shape, zero))
        for array, zero in zip(arrays, neutral, strict=True)
    ]
    return lax.reduce(padded, neutral, lambda xs, ys: list(map(_combined, xs, ys)), (0,))


def together(tree: PyTree, before: PyTree = None, largest: int = 1) -> PyTree:
    """`tree`, with its leaves of each shape computed together, unless they are in `before` or hold
    more than `largest` numbers.

    The results differ between chains if any leaf does, so `Shared` nodes are left alone.
    """
    if not on_cpu():
        return tree
    leaves, structure = jax.tree.flatten(tree, is_leaf=is_shared)
    known = {id(leaf) for leaf in jax.tree.leaves(before)}
    rarer_float = "float32" if jax.dtypes.canonicalize_dtype(float).itemsize > 4 else "float64"
    groups: dict[Any, list[int]] = defaultdict(list)
    for index, leaf in enumerate(leaves):
        fresh = isinstance(leaf, jax.core.Tracer) and id(leaf) not in known
        if fresh and leaf.dtype.name in NATIVE_TYPES and 0 < leaf.size <= largest:
            # XLA refuses a reduction over floats of two precisions.
            groups[leaf.shape, leaf.dtype.name == rarer_float].append(index)
    for group in (group for group in groups.values() if len(group) > 1):
        for index, leaf in zip(group, _in_one_loop([leaves[i] for i in group]), strict=True):
            leaves[index] = leaf
    return jax.tree.unflatten(structure, leaves)
