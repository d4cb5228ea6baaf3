"""Straight lines under a transport map, which follow the curved ridges of the density itself."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array
from numpy.linalg import pinv

from jaxmc.adaptation.rescue import NEGLIGIBLE
from jaxmc.backend.compiling import called_once
from jaxmc.kernels.group_transport import OfVector
from jaxmc.kernels.transport import Map, Transport
from jaxmc.probes.basins import has_no_valley
from jaxmc.probes.density import Probe

_NEAR = 4.0  # in deviations of a scale
_FURTHEST = 6.0  # in its log: much deeper in a neck, the map would round the effects away
_POINTS = 24


@called_once
def _forward(transport: Map, logdensity: OfVector, points: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda w: transport.forward(w, logdensity))(points)


@called_once
def _backward(transport: Map, logdensity: OfVector, points: Array) -> Array:
    return jax.vmap(lambda x: transport.backward(x, logdensity))(points)


def _along(
    probe: Probe, transport: Map, path: np.ndarray, owner: int | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The free points of a path in the map's coordinates, and the log density in those."""
    found = _forward(transport, probe.function(0), path.astype(probe.dtype))
    points, log_jacobians = map(np.asarray, found)
    return points, probe.values(points, owner) + log_jacobians


def _heights(
    probe: Probe, transport: Map, point: np.ndarray, end: np.ndarray, owner: int
) -> np.ndarray:
    first, last = _backward(transport, probe.function(0), np.array([point, end], probe.dtype))
    return _along(probe, transport, np.linspace(first, last, _POINTS), owner)[1]


def is_apart(probe: Probe, transport: Map, peak: np.ndarray, end: np.ndarray, owner: int) -> bool:
    """Whether a valley lies between a `peak` that may have mass and the typical point `end`.

    Under the map a peak's height allows for its width. So it is low if it is only a funnel's neck,
    even with room for the map to be some times too narrow in every coordinate.
    """
    heights = _heights(probe, transport, peak, end, owner)
    return not (heights[0] < heights[-1] - NEGLIGIBLE - len(end) or has_no_valley(heights))


def _moved_in(probe: Probe, transport: Transport, scales: list[int]) -> np.ndarray:
    """A point that is far out moves in only along paths with no valley. So a chain in another mode
    stays there, and can still disagree."""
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
            rises = np.all(np.diff(heights[:-1]) > 0)
            if rises and has_no_valley(_heights(probe, transport, point, found[-1], row)):
                point[:] = found[-1]
    return points


@np.errstate(all="ignore")
def within_reach(probe: Probe, transport: Map, scales: Sequence[int]) -> np.ndarray | None:
    """The probe's points, as starts under a map whose scales are these coordinates; or None if
    the map loses one of them to rounding."""
    points = probe.points
    if isinstance(transport, Transport) and scales:
        points = _moved_in(probe, transport, list(scales))
    mapped = np.asarray(_backward(transport, probe.function(0), points.astype(probe.dtype)))
    heights = _along(probe, transport, mapped, np.arange(len(points)))[1]
    return points if np.isfinite(heights).all() else None
