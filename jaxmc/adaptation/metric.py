"""Learn a metric from the kernel's own moves: a diagonal or dense one here, or by `low_rank`.

Second moments are gathered in windows of steps, in the coordinates that the present factor whitens.
Each window multiplies the factor by a correction, which tends to the identity.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxmc.adaptation import corrections, low_rank, moves
from jaxmc.adaptation.moves import RecentMoves
from jaxmc.adaptation.pool import Pool
from jaxmc.adaptation.schedule import Schedule
from jaxmc.core.factors import LowRank
from jaxmc.core.tunables import Metric, Move


class Window(NamedTuple):
    """The factor's inverse, and the sums over chains and steps of `squares` and their `weight`.

    `squares` has one entry for the displacements, and one for the gradient's changes if known.
    """

    inverse: Array
    squares: tuple[Array, ...]
    weight: Array


AnyWindow = Window | low_rank.Window


def _empty_window(factor: Array, dense: bool, kinds: int) -> Window:
    if dense:
        identity = jnp.broadcast_to(jnp.eye(factor.shape[-1], dtype=factor.dtype), factor.shape)
        inverse = solve_triangular(factor, identity, lower=True)
    else:
        inverse = 1 / factor
    weight = jnp.zeros(factor.shape[: -2 if dense else -1], factor.dtype)
    return Window(inverse, (jnp.zeros_like(factor),) * kinds, weight)


def start(metric: Metric, move: Move) -> tuple[AnyWindow, RecentMoves]:
    """The pooled memory and one chain's; only the shapes of `move` matter."""
    if isinstance(metric.value, LowRank):
        return low_rank.start(metric, move)
    recent = moves.start(move, metric.value.dtype)
    return _empty_window(metric.value, metric.dense, len(recent.sums)), recent


def _timescales(
    size: int, with_gradient: bool, chains: int, schedule: Schedule
) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
    """In steps: how long a moving sum lasts, how long until it is new, and a window's length."""
    if with_gradient:
        return 2.0, 2.0, np.int32(max(2, -(-max(16, 2 * size) // chains)))
    # A tuned random walk forgets its position in about 1.5·size steps.
    horizon = jnp.clip(schedule.steps / 10, 2, 3 * size + 4)
    renewal = 1 / (1 / horizon + 1 / (1.5 * size + 2))
    return horizon, renewal, jnp.maximum(3 * renewal / chains, 4).astype(np.int32)


def _whitened(metric: Metric, inverse: Array, sums: tuple[Array, ...]) -> list[Array]:
    """L⁻¹·displacement, and Lᵀ·gradient."""
    if not metric.dense:
        return [a[..., None] * x for a, x in zip((inverse, metric.value), sums, strict=False)]
    maps = inverse, jnp.swapaxes(metric.value, -1, -2)
    return [jnp.matmul(a, x, precision="highest") for a, x in zip(maps, sums, strict=False)]


def update(
    metric: Metric,
    window: AnyWindow,
    recent: RecentMoves,
    move: Move,
    pool: Pool,
    schedule: Schedule,
) -> tuple[Array | LowRank, Array, AnyWindow, RecentMoves]:
    """Returns the factor, the shift in log step size that goes with it, and the two memories."""
    if isinstance(window, low_rank.Window):
        return low_rank.update(metric, window, recent, move, pool, schedule)
    factor, dtype = metric.value, metric.value.dtype
    size, with_gradient = move.displacement.shape[-2], move.gradient_change is not None
    horizon, renewal, length = _timescales(size, with_gradient, pool.chains, schedule)
    fading = jnp.asarray(1 - 1 / horizon, dtype)

    recent = moves.added(recent, move, fading)
    whitened = _whitened(metric, window.inverse, recent.sums)
    recent, weights = moves.weighted(recent, whitened, fading, pool.real())
    vectors = [corrections.above_underflow(weights.applied(x)) for x in whitened]
    squares = [pool.total_outer(x, x) if metric.dense else pool.total(x**2) for x in vectors]
    full = window._replace(
        squares=tuple(map(jnp.add, window.squares, squares)),
        weight=window.weight + pool.total(weights.weight),
    )

    def close() -> tuple[Array, Array, Window]:
        draws = (full.weight / renewal).astype(dtype)
        gain = schedule.gain(length).astype(dtype)
        frozen = moves.frozen(recent, pool.total) if with_gradient else False
        new, shift = corrections.corrected(factor, full.squares, frozen, draws, gain, metric.dense)
        return new, shift, _empty_window(new, metric.dense, len(squares))

    stay = (factor, jnp.zeros_like(full.weight), full)
    factor, shift, window = lax.cond(schedule.ends_window(length), close, lambda: stay)
    return factor, shift, window, recent
