"""Turn a kernel's moves into vectors whose second moments are the target's, up to a constant.

Each chain keeps a moving sum of its displacements, which fades over a few autocorrelation times.
Its covariance is that of the chain about its own moving average. So nothing cancels however far the
target is from 0, and neither other modes nor jumps made by other kernels stretch it. The changes of
the gradient, if the kernel knows them, are summed in the same way.

Arrays have the coordinates on their last axis but one, and the chains on their last.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc.core.tunables import Move


class RecentMoves(NamedTuple):
    """What each chain keeps.

    Attributes:
        sums: the moving sum of its displacements, then that of its gradient's changes if known.
        length: the usual squared length of those sums, in whitened coordinates.
        activity: 1 after a move, fading to 0 while the chain stays where it is.
    """

    sums: tuple[Array, ...]
    length: Array
    activity: Array


def changes(move: Move) -> tuple[Array, ...]:
    return tuple(change for change in move if change is not None)


def start(move: Move, dtype: np.dtype) -> RecentMoves:
    """One chain's memory; only the shapes of `move` matter."""
    zero = jnp.zeros(move.displacement.shape[:-1], dtype)
    return RecentMoves(tuple(jnp.zeros(x.shape, dtype) for x in changes(move)), zero, zero)


def added(recent: RecentMoves, move: Move, fading: Array) -> RecentMoves:
    """The memory with one more move in its sums."""
    new = [change.astype(fading.dtype) for change in changes(move)]
    sums = tuple(fading * old + change for old, change in zip(recent.sums, new, strict=True))
    idle = recent.activity * jnp.where(recent.activity > 0.01, fading**0.5, 0)
    return recent._replace(sums=sums, activity=jnp.where(jnp.any(new[0] != 0, axis=-2), 1, idle))


class Weights(NamedTuple):
    """How much each chain counts, and the `multiplier` that gives its vectors that weight."""

    usable: Array
    weight: Array
    multiplier: Array

    def masked(self, vectors: Array) -> Array:
        return jnp.where(self.usable[..., None, :], vectors, 0)

    def applied(self, vectors: Array) -> Array:
        return self.masked(vectors * self.multiplier[..., None, :])


def weighted(
    recent: RecentMoves, whitened: Sequence[Array], fading: Array, real: ArrayLike
) -> tuple[RecentMoves, Weights]:
    """Scale every chain's sums to about one length, given their `whitened` forms.

    A few chains stranded in a tail then count for no more than their number.
    """
    lengths = [jnp.sum(vector**2, axis=-2) for vector in whitened]
    squared = lengths[0] if len(lengths) == 1 else jnp.sqrt(lengths[0]) * jnp.sqrt(lengths[1])
    usable = jnp.isfinite(squared) & (squared > 0) & real
    squared = jnp.where(usable, squared, 0)
    usual = jnp.minimum(fading * recent.length + (1 - fading) * squared, 10 * squared)
    weight, size = jnp.where(usable, recent.activity, 0), whitened[0].shape[-2]
    weights = Weights(usable, weight, jnp.sqrt(weight * size / (0.75 * usual + 0.25 * squared)))
    return recent._replace(sums=tuple(map(weights.masked, recent.sums)), length=usual), weights


def frozen(recent: RecentMoves, total: Callable[[Array], Array]) -> Array:
    """The coordinates that no chain moves while others do: their steps are lost to rounding."""
    moving = total((recent.sums[0] != 0).astype(recent.length.dtype)) > 0
    return ~moving & jnp.any(moving, axis=-1, keepdims=True)
