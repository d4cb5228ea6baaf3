"""Straight lines under a transport map, which follow the curved ridges of the density itself."""

import jax
import numpy as np
from jax import Array
from numpy.linalg import pinv

from jaxmc.backend.compiling import called_once
from jaxmc.kernels.transport import Transport
from jaxmc.probes.basins import has_no_valley
from jaxmc.probes.density import Probe

_NEAR = 4.0  # in deviations of a scale
_FURTHEST = 6.0  # in its log: much deeper in a neck, the map would round the effects away
_POINTS = 24


@called_once
def _forward(transport: Transport, points: Array) -> tuple[Array, Array]:
    return jax.vmap(transport.forward)(points)


@called_once
def _backward(transport: Transport, points: Array) -> Array:
    return jax.vmap(transport.backward)(points)


def _along(
    probe: Probe, transport: Transport, path: np.ndarray, owner: int | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The free points of a path in the map's coordinates, and the log density in those."""
    points, log_jacobians = map(np.asarray, _forward(transport, path.astype(probe.dtype)))
    return points, probe.values(points, owner) + log_jacobians


def joins(
    probe: Probe, transport: Transport, point: np.ndarray, end: np.ndarray, owner: int
) -> bool:
    """Whether a line with no valley on it leads from `point` to `end`."""
    first, last = _backward(transport, np.array([point, end], probe.dtype))
    return has_no_valley(_along(probe, transport, np.linspace(first, last, _POINTS), owner)[1])


@np.errstate(all="ignore")
def within_reach(probe: Probe, transport: Transport, scales: list[int]) -> np.ndarray | None:
    """The probe's points, as starts under a map whose scales are these coordinates; or None if
    the map loses one of them to rounding.

    A point that is far out moves in only along paths with no valley. So a chain in another mode
    stays there, and can still disagree.
    """
    typical, to_scales = np.asarray(transport.typical), np.asarray(transport.to_scales)
    points, rng, from_scales = probe.points.copy(), np.random.default_rng(0), pinv(to_scales)
    for row, point in enumerate(points):
        clipped = point.copy()
        clipped[scales] = np.clip(point[scales], typical - _FURTHEST, typical + _FURTHEST)
        if np.any(clipped != point):
            if not has_no_valley(probe.values(np.linspace(point, clipped, _POINTS), row)):
                continue
            point[:] = clipped
        of_scales = from_scales @ (point[scales] - typical)
        if (distance := abs(of_scales).max()) > _NEAR:
            # First by the Laplace approximation of the scales' own density, in few dimensions.
            way = np.linspace(1, _NEAR / distance, _POINTS)[:, None] * of_scales
            noise = rng.normal(size=len(point)) * ~to_scales.any(axis=0)
            found, heights = _along(probe, transport, np.vstack([way, way[-1] + noise]), row)
            if np.all(np.diff(heights[:-1]) > 0) and joins(probe, transport, point, found[-1], row):
                point[:] = found[-1]
    mapped = np.asarray(_backward(transport, points.astype(probe.dtype)))
    heights = _along(probe, transport, mapped, np.arange(len(points)))[1]
    return points if np.isfinite(heights).all() else None
