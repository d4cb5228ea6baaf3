"""Inside `jax.shard_map`, a loop's carry must be typed as differing between devices."""

from typing import Any

import jax
from jax import lax


def _axes(leaf: Any) -> frozenset[Any]:
    return jax.typeof(leaf).manual_axis_type.varying


def varies(leaf: Any) -> bool:
    return bool(_axes(leaf))


def vary_like(tree: Any, *others: Any) -> Any:
    """Mark each leaf of `tree` as varying over every mesh axis that a leaf of `others` does."""
    tracers = [leaf for leaf in jax.tree.leaves(others) if isinstance(leaf, jax.core.Tracer)]
    wanted = frozenset().union(*map(_axes, tracers))
    if not wanted:
        return tree

    def mark(leaf: Any) -> Any:
        missing = tuple(sorted(wanted - _axes(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree)
