"""Straight lines under a transport map, which follow the curved ridges of the density itself."""

import jax
import numpy as np
from jax import Array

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
    probe: Probe, transport: Transport, path: np.ndarray, owner: int
) -> tuple[np.ndarray, np.ndarray]:
    """The free points of a path in the map's coordinates, and the log density in those."""
    points, log_jacobians = map(np.asarray, _forward(transport, path.astype(probe.dtype)))
    return points, probe.values(points, owner) + log_jacobians


def joins(probe: Probe, transport: Transport, point: np.ndarray, owner: int) -> bool:
    """Whether a line with no valley on it leads from `point` to the probe's first position."""
    start, end = _backward(transport, np.array([point, probe.points[0]], probe.dtype))
    return has_no_valley(_along(probe, transport, np.linspace(start, end, _POINTS), owner)[1])


def within_reach(probe: Probe, transport: Transport, scales: list[int]) -> np.ndarray:
    """The probe's points, as starts under a map whose scales are these coordinates.

    A point that is far out moves in only if the Laplace approximation of the scales' own density
    rises all the way. So a chain in another mode stays there, and can still disagree.
    """
    typical, to_scales = np.asarray(transport.typical), np.asarray(transport.to_scales)
    points, rng = probe.points.copy(), np.random.default_rng(0)
    points[:, scales] = np.clip(points[:, scales], typical - _FURTHEST, typical + _FURTHEST)
    of_scales = (points[:, scales] - typical) @ np.linalg.pinv(to_scales).T
    distances = abs(of_scales).max(axis=1)
    for row in np.flatnonzero(distances > _NEAR).tolist():
        way = np.linspace(1, _NEAR / distances[row], _POINTS)[:, None] * of_scales[row]
        noise = rng.normal(size=points.shape[1]) * ~to_scales.any(axis=0)
        found, heights = _along(probe, transport, np.vstack([way, way[-1] + noise]), row)
        if np.isfinite(heights).all() and np.all(np.diff(heights[:-1]) > 0):
            points[row] = found[-1]
    return points
