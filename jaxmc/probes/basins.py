"""Whether a point below the chains may lie in a mode with mass of its own.

A gradient cannot tell: across a thin ridge it is as steep as in a narrow well. So the point climbs,
until it either joins the chains or reaches a peak, which its whole curvature then weighs.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxmc.adaptation.rescue import NEGLIGIBLE
from jaxmc.core.climbing import Climbed, climb, climb_by_values
from jaxmc.probes.density import Probe

# The dimensions in which a Hessian is affordable, from gradients and from values alone.
_MOST_WITH_GRADIENT, _MOST_WITHOUT = 512, 30

_FLATTEST = np.log(1e12)  # how much wider a direction counts as, if it shows no curvature
CALLS = 100  # about how many evaluations a climb takes
_NEIGHBOURS, _POINTS_ON_A_LINE, _REFERENCES = 4, 16, 3
_SHALLOW = 3.0  # nats: chains cross such a valley all the time


def has_no_valley(values: np.ndarray) -> bool:
    """Whether chains could follow a path that has these log densities."""
    rims = np.minimum(np.maximum.accumulate(values), np.maximum.accumulate(values[::-1])[::-1])
    return bool(np.max(rims - values) < _SHALLOW)


class _Shape(NamedTuple):
    """The slope at a point, the Hessian's eigenvalues and vectors, and their resolution."""

    slope: np.ndarray
    curvatures: np.ndarray
    axes: np.ndarray
    resolution: float


class Basins:
    """The points of a `probe` against those that are `healthy`, from the main mode."""

    @np.errstate(all="ignore")
    def __init__(self, probe: Probe, healthy: np.ndarray) -> None:
        self._probe, self._healthy, points = probe, healthy, probe.points[healthy]
        self._size, self._step = points.shape[1], float(np.finfo(probe.dtype).eps) ** 0.2
        if probe.is_differentiable:
            self._heights, gradients = probe.with_gradients(points, healthy)
            scales = np.mean(gradients**2, axis=0) ** -0.5
        else:
            self._heights, scales = probe.values(points, healthy), points.std(axis=0)
        self._scales = np.where(np.isfinite(scales) & (scales > 0), scales, 1)
        self._level = float(np.median(self._heights))
        most = _MOST_WITH_GRADIENT if probe.is_differentiable else _MOST_WITHOUT
        self._has_curvature = self._size <= most

    @functools.cached_property
    def _negligible(self) -> float:
        """The log mass below which a mode does not matter, with room for the error of both."""
        points, some = self._probe.points, self._healthy[:_REFERENCES]
        masses = [self._weighed(points[i], i, generous=False)[0] for i in some]
        return np.median(masses) + self._size / 2 - NEGLIGIBLE - 2 * self._size**0.5

    def values(self, points: np.ndarray, owners: np.ndarray | int) -> np.ndarray:
        if self._probe.is_differentiable:  # which spares a second program
            return self._probe.with_gradients(points, owners)[0]
        return self._probe.values(points, owners)

    def _around(self, points: np.ndarray) -> np.ndarray:
        """A short step forwards and backwards along each axis, on two new leading axes."""
        steps = np.multiply.outer([1, -1], np.diag(self._step * self._scales))
        return points + steps.reshape(2, self._size, *[1] * (points.ndim - 1), self._size)

    def _slopes(self, points: np.ndarray, owner: int) -> np.ndarray:
        if self._probe.is_differentiable:
            return self._probe.with_gradients(points, owner)[1] * self._scales
        values = self.values(self._around(points).reshape(-1, self._size), owner)
        return np.subtract(*values.reshape(2, self._size, -1)).T / (2 * self._step)

    def _shape_at(self, point: np.ndarray, owner: int) -> _Shape | None:
        slopes = self._slopes(np.vstack([point, *self._around(point)]), owner)
        if not np.isfinite(slopes).all():
            return None
        hessian = np.subtract(*np.split(slopes[1:], 2)) / (2 * self._step)
        curvatures, axes = np.linalg.eigh(-(hessian + hessian.T) / 2)
        resolution = max(2 * self._step**2 * abs(curvatures).max(), 1e-300)
        return _Shape(slopes[0], curvatures, axes, resolution)

    def _weighed(self, point: np.ndarray, owner: int, generous: bool = True) -> tuple[float, float]:
        """The log of the density times the volume that the curvature implies, up to a constant; and
        how much higher Newton's method expects the peak to be."""
        if (shape := self._shape_at(point, owner)) is None:
            return (np.inf if generous else -np.inf), np.inf
        slope, curvatures, axes, resolution = shape
        widths = -0.5 * np.log(np.maximum(abs(curvatures), resolution))
        widths += generous * _FLATTEST * (abs(curvatures) < resolution)
        rise = np.sum((slope @ axes) ** 2 / np.maximum(curvatures, resolution)) / 2
        return self.values(point[None], owner)[0] + widths.sum(), rise

    def _climbed(self, owners: np.ndarray) -> Climbed:
        probe, points = self._probe, self._probe.points[owners]
        if probe.is_differentiable:
            found = climb(
                lambda x, i: probe.with_gradients(x, owners[i]), points, self._scales, self._level
            )
            return (
                self._along_ridges(found, owners) if np.any(found.values < self._level) else found
            )
        rng, start = np.random.default_rng(0), Climbed(points, probe.values(points, owners))
        return climb_by_values(
            lambda x, i: probe.values(x, owners[i]),
            start,
            lambda: self._scales * rng.normal(size=points.shape),
            np.ones(len(points)),
            self._level,
        )

    def _along_ridges(self, start: Climbed, owners: np.ndarray) -> Climbed:
        """Go on in coordinates that whiten the main mode, whose correlations may stall a climb."""
        first = self._healthy[0]
        shape = self._shape_at(self._probe.points[first], first) if self._has_curvature else None
        if shape is None:
            return start
        widths = np.maximum(abs(shape.curvatures), shape.resolution) ** -0.5
        root = self._scales[:, None] * shape.axes * widths

        def whitened(moves: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            points = start.points[rows] + moves @ root.T
            values, gradients = self._probe.with_gradients(points, owners[rows])
            return values, gradients @ root

        moves, values = climb(
            whitened, np.zeros_like(start.points), np.ones(self._size), self._level
        )
        return Climbed(start.points + moves @ root.T, values)

    def _joins(self, point: np.ndarray, owner: int) -> bool:
        """Whether a straight line with no valley on it leads to a healthy point."""
        ends = self._probe.points[self._healthy]
        nearest = np.argsort(np.sum(((ends - point) / self._scales) ** 2, axis=1))[:_NEIGHBOURS]
        shares = np.linspace(0, 1, _POINTS_ON_A_LINE)[:, None]
        for end in nearest:
            line = point + shares * (ends[end] - point)
            values = np.maximum(self.values(line, owner), self.values(line, self._healthy[end]))
            if has_no_valley(values):
                return True
        return False

    def _is_minor(self, point: np.ndarray, owner: int) -> bool | None:
        """Whether it is at a peak of negligible mass; None if it is not known to be at one."""
        if not self._has_curvature:
            return None
        log_mass, rise = self._weighed(point, owner)
        return bool(log_mass + rise < self._negligible) if rise < 1 else None

    @np.errstate(all="ignore")
    def are_negligible(self, owners: np.ndarray) -> np.ndarray:
        """For each, whether it is shown to be in a tail of the main mode, or in a minor one."""

        def is_negligible(owner: int, point: np.ndarray, value: float) -> bool:
            if value == -np.inf:
                return True
            if not (
                self._joins(point, owner) if value >= self._level else self._is_minor(point, owner)
            ):
                return False
            # The climb may have left a broad slab for a spike on it.
            here = self._probe.points[owner]
            return (
                not self._has_curvature
                or self._weighed(here, owner)[0] + self._size / 2 < self._negligible
            )

        return np.array(list(map(is_negligible, owners, *self._climbed(owners))), bool)

    @np.errstate(all="ignore")
    def other_modes(self, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those that climb into another mode which may matter, and the points that they reach."""
        points, values = self._climbed(owners)
        minor: list[float] = []  # many climbs end on one peak

        def is_other(owner: int, point: np.ndarray, value: float) -> bool:
            if value >= self._level:
                return not self._joins(point, owner)
            if value == -np.inf or np.isclose(minor, value, 0, 0.01).any():
                return False
            if is_minor := self._is_minor(point, owner):
                minor.append(value)
            return is_minor is False

        found = np.array(list(map(is_other, owners, points, values)), bool)
        return owners[found], points[found]
