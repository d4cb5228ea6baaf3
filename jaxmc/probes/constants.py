"""Whether the model fixes an integer that never changed, or the kernel only failed to move it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.dependence import Known, Marking
from jaxmc.backend.memory import once_in_batches
from jaxmc.backend.pytree import PyTree, is_float
from jaxmc.core.types import LogDensity, Position


def _changed(shared: tuple[LogDensity, Position, PyTree], changes: tuple[Array, Array]) -> PyTree:
    """For each number of a scalar and a step: if the density is finite after that step, and whether
    its value then depends on any other scalar that is `constant`."""
    logdensity, position, constant = shared
    leaves = jax.tree.leaves(position)
    traced = jax.make_jaxpr(lambda x: logdensity(x))(position)

    def of_change(number: Array, step: Array) -> tuple[Array, Array]:
        inputs: list[Known] = []
        first = 0
        for leaf, flags in zip(leaves, jax.tree.leaves(constant), strict=True):
            here = (first + jnp.arange(leaf.size) == number).reshape(leaf.shape)
            first += leaf.size
            if is_float(leaf):
                inputs.append(Known(leaf))
                continue
            moved = ~leaf if leaf.dtype == bool else leaf + step.astype(leaf.dtype)
            inputs.append(Known(jnp.where(here, moved, leaf), (flags & ~here).astype(np.int32)))
        ((value, marks),) = Marking(absorbs=True).results(traced, inputs)
        if value is None:
            return jnp.asarray(True), jnp.asarray(True)
        return jnp.isfinite(value), jnp.asarray(marks is not None and marks > 0)

    return jax.vmap(of_change)(*changes)


def fixed_by(logdensity: LogDensity, position: Position, constant: PyTree) -> np.ndarray:
    """For each scalar of `position` that is flagged in `constant`, whether it is shown to be fixed.

    One of its two neighbouring values must be impossible, and neither on account of the other
    constant scalars: then they might all change together, as in a table with fixed margins.
    """
    numbers = np.flatnonzero(np.concatenate([np.ravel(x) for x in jax.tree.leaves(constant)]))
    changes = (
        np.tile(numbers, 2).astype(np.int32),
        np.repeat(np.array([-1, 1], np.int32), len(numbers)),
    )
    found = once_in_batches(_changed, (logdensity, position, constant), changes)
    possible, is_tied = (np.reshape(x, (2, -1)) for x in found)
    return ~possible.all(axis=0) & ~np.any(~possible & is_tied, axis=0)
