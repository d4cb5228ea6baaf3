"""Inside `jax.shard_map`, a loop's carry must be typed as differing between devices."""

from collections.abc import Hashable
from typing import Any

import jax
from jax import Array, lax
from jax.typing import ArrayLike


def _axes(leaf: ArrayLike) -> frozenset[Any]:
    kind = jax.typeof(leaf)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def _marked(leaf: Array, axes: tuple[Hashable, ...]) -> Array:
    if hasattr(lax, "pcast"):
        return lax.pcast(leaf, axes, to="varying")
    return vars(lax)["pvary"](leaf, axes)  # its name in JAX 0.7


def varies(leaf: ArrayLike) -> bool:
    return bool(_axes(leaf))


def vary_like(tree: Any, *others: Any) -> Any:
    """Mark each leaf of `tree` as varying over every mesh axis that a leaf of `others` does."""
    tracers = [leaf for leaf in jax.tree.leaves(others) if isinstance(leaf, jax.core.Tracer)]
    wanted = frozenset().union(*map(_axes, tracers))
    if not wanted:
        return tree

    def mark(leaf: Array) -> Array:
        missing = tuple(sorted(wanted - _axes(leaf)))
        return _marked(leaf, missing) if missing else leaf

    return jax.tree.map(mark, tree)
