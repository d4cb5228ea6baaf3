"""Keep an archive of where the chains have lately been, and fit a normal distribution to one.

The rows form a ring, and each step overwrites the oldest. At first the ring goes round quickly, so
that it follows the chains into the target. Then it slows, and ends with positions from the last
third of the warmup. Arrays of visits have the chains on their last axis.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxmc.adaptation.pool import Pool
from jaxmc.adaptation.schedule import Schedule
from jaxmc.backend.pytree import all_finite
from jaxmc.core.gaussian import Gaussian
from jaxmc.core.tally import Visit
from jaxmc.core.tunables import Archive, Normal, archive_of

_STEPS_BETWEEN_FITS = 4


class Ring(NamedTuple):
    """`oldest` is the row to overwrite next, with a fraction. A `Normal` has its `points` here."""

    oldest: Array
    points: Array | None


def start(tunable: Archive | Normal, visit: Visit) -> tuple[Ring, Visit]:
    """The pooled memory, and one chain's: its latest visit, since not every step need make one."""
    points = archive_of(tunable.value.mean) if isinstance(tunable, Normal) else None
    position = jnp.zeros_like(visit.position)
    return Ring(jnp.zeros((), np.float32), points), Visit(position, position[..., 0])


def _steps_a_lap(size: int, chains: int, schedule: Schedule) -> Array:
    # A chain forgets its place in about 3·size steps, and a shape takes some 4·size draws to see.
    quick = jnp.minimum(max(4, 12 * size**2 / chains), schedule.steps / 8)
    return jnp.maximum(jnp.maximum(quick, 1), schedule.step - schedule.steps / 2)


def _refilled(
    points: Array, oldest: Array, latest: Visit, pool: Pool, schedule: Schedule
) -> tuple[Array, Array]:
    rows, size = points.shape[-2:]
    # Golden-ratio steps spread any run of rows evenly over the chains.
    donors = (np.arange(rows) * (5**0.5 - 1) / 2 % 1 * pool.chains).astype(np.int32)
    new, count = (pool.of_chains(x, donors) for x in latest)
    stop = oldest + (rows / _steps_a_lap(size, pool.chains, schedule)).astype(oldest.dtype)
    row = np.arange(rows, dtype=np.float32)
    due = ((oldest <= row) & (row < stop)) | (row + rows < stop)
    points = jnp.where((due & (count > 0))[..., None], new.mT.astype(points.dtype), points)
    return points, jnp.where(stop < rows, stop, stop - rows)


def _fitted(points: Array, old: Gaussian) -> Gaussian:
    """The points' mean and covariance, or `old` if they lie in a plane."""
    mean = points[0] + (points - points[0]).mean(axis=0)
    centred = (points - mean) / len(points) ** 0.5
    # Forming the covariance would square the condition number.
    lower = jnp.linalg.qr(centred, mode="r").T
    inverse = solve_triangular(lower, jnp.eye(len(mean), dtype=mean.dtype), lower=True)
    rounding = 8 * jnp.finfo(mean.dtype).eps * jnp.abs(lower).max(axis=1)
    new = Gaussian(mean, lower, inverse)
    valid = jnp.all(new.conditional_deviations() > rounding) & all_finite(new)
    return jax.tree.map(partial(jnp.where, valid), new, old)


def update(
    tunable: Archive | Normal,
    ring: Ring,
    latest: Visit,
    visit: Visit,
    pool: Pool,
    schedule: Schedule,
) -> tuple[Array | Gaussian, Ring, Visit]:
    """Returns the tunable's value and the two memories."""
    visited = (visit.count > 0) & jnp.isfinite(visit.position).all(axis=-2)
    latest = Visit(
        jnp.where(visited[..., None, :], visit.position, latest.position),
        jnp.where(visited, 1, latest.count),
    )
    if isinstance(tunable, Archive):
        points, oldest = _refilled(tunable.value, ring.oldest, latest, pool, schedule)
        return points, Ring(oldest, None), latest
    assert ring.points is not None
    points, oldest = _refilled(ring.points, ring.oldest, latest, pool, schedule)
    fit = _fitted
    for _ in points.shape[:-2]:
        fit = jax.vmap(fit)
    due = (schedule.step + 1) % _STEPS_BETWEEN_FITS == 0
    return (
        lax.cond(due, fit, lambda _, old: old, points, tunable.value),
        Ring(oldest, points),
        latest,
    )
