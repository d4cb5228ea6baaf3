"""Learn the shape of the target from the kernel's own recent moves.

Each chain keeps a *trail*: the sum of the kernel's displacements, fading over a few
autocorrelation times. Its covariance is that of the chain about its own moving average. So
nothing cancels however far the target is from 0, and neither other modes nor jumps made by other
kernels stretch it. Each chain's trail is scaled to about the same length before pooling, so that
a few chains stranded in a tail count for no more than their number.

Statistics are gathered in windows, in the coordinates that the present factor makes round, and
each window multiplies the factor by a correction near the identity.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxmc.adaptation import corrections
from jaxmc.adaptation.schedule import Moment
from jaxmc.backend.layout import Layout
from jaxmc.core.tunables import Metric, Move


class Window(NamedTuple):
    """What is pooled. `squares` has one entry for the trail, and one for its gradient if known."""

    inverse: Array
    squares: tuple[Array, ...]
    weight: Array


class Trails(NamedTuple):
    """What each chain keeps: the trails, their usual squared length, and how lately it moved."""

    trails: tuple[Array, ...]
    length: Array
    activity: Array


def _changes(move: Move) -> tuple[Any, ...]:
    return tuple(change for change in move if change is not None)


def _inverse(factor: Array, dense: bool) -> Array:
    if not dense:
        return 1 / factor
    identity = jnp.broadcast_to(jnp.eye(factor.shape[-1], dtype=factor.dtype), factor.shape)
    return solve_triangular(factor, identity, lower=True)


def start(dial: Metric, move: Move) -> tuple[Window, Trails]:
    """The pooled memory and one chain's; only the shapes of `move` matter."""
    trails = tuple(jnp.zeros(change.shape, dial.value.dtype) for change in _changes(move))
    zero = jnp.zeros(move.displacement.shape[:-1], dial.value.dtype)
    squares = tuple(jnp.zeros_like(dial.value) for _ in trails)
    return Window(_inverse(dial.value, dial.dense), squares, zero), Trails(trails, zero, zero)


def _timescales(
    size: int, with_gradient: bool, chains: int, moment: Moment
) -> tuple[Any, Any, Any]:
    """In steps: how long a trail lasts, how long until it is new, and a window's length."""
    if with_gradient:
        return 2.0, 2.0, np.int32(max(2, -(-max(16, 2 * size) // chains)))
    # A tuned random walk forgets its position in about 1.5·size steps.
    horizon = jnp.clip(moment.steps / 10, 2, 3 * size + 4)
    renewal = 1 / (1 / horizon + 1 / (1.5 * size + 2))
    return horizon, renewal, jnp.maximum(3 * renewal / chains, 4).astype(np.int32)


def update(
    dial: Metric, window: Window, own: Trails, move: Move, layout: Layout, moment: Moment
) -> tuple[Array, Array, Window, Trails]:
    """Returns the factor, the shift in log scale that goes with it, and the two memories."""
    factor, dtype = dial.value, dial.value.dtype
    changes = [change.astype(dtype) for change in _changes(move)]
    size = changes[0].shape[-2]
    horizon, renewal, length = _timescales(size, len(changes) == 2, layout.chains, moment)
    fading = jnp.asarray(1 - 1 / horizon, dtype)

    trails = [fading * trail + change for trail, change in zip(own.trails, changes, strict=True)]
    maps = (window.inverse, jnp.swapaxes(factor, -1, -2) if dial.dense else factor)
    white = [
        jnp.matmul(linear, trail, precision="highest") if dial.dense else linear[..., None] * trail
        for linear, trail in zip(maps, trails, strict=False)
    ]
    lengths = [jnp.sum(vector**2, axis=-2) for vector in white]
    squared = lengths[0] if len(white) == 1 else jnp.sqrt(lengths[0]) * jnp.sqrt(lengths[1])
    usable = jnp.isfinite(squared) & (squared > 0) & layout.real()
    squared = jnp.where(usable, squared, 0)
    usual = jnp.minimum(fading * own.length + (1 - fading) * squared, 10 * squared)
    moved = jnp.any(changes[0] != 0, axis=-2)
    activity = jnp.where(moved, 1, own.activity * jnp.where(own.activity > 0.01, fading**0.5, 0))
    weight = jnp.where(usable, activity, 0)
    unit = jnp.sqrt(weight * size / (0.75 * usual + 0.25 * squared))

    def kept(vectors: Array) -> Array:
        return jnp.where(usable[..., None, :], vectors, 0)

    scaled = [kept(vector * unit[..., None, :]) for vector in white]
    squares = [layout.total_outer(x) if dial.dense else layout.total(x**2) for x in scaled]
    window = window._replace(
        squares=tuple(map(jnp.add, window.squares, squares)),
        weight=window.weight + layout.total(weight),
    )

    def close() -> tuple[Array, Array, Window]:
        draws = (window.weight / renewal).astype(dtype)
        gain = moment.gain(length).astype(dtype)
        new, shift = corrections.corrected(factor, window.squares, draws, gain, dial.dense)
        empty = tuple(map(jnp.zeros_like, window.squares))
        return new, shift, Window(_inverse(new, dial.dense), empty, jnp.zeros_like(window.weight))

    stay = (factor, jnp.zeros_like(window.weight), window)
    factor, shift, window = lax.cond(moment.ends_window(length), close, lambda: stay)
    return factor, shift, window, Trails(tuple(map(kept, trails)), usual, activity)
