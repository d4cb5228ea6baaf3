"""A transport map and starts for its chains, with no draws: by optimisation from a cold start.

The joint mode of a hierarchy is at a scale of zero. So the scales maximise Laplace's approximation
of their marginal density instead, which is measured again where that leads.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmc.adaptation.rescue import NEGLIGIBLE
from jaxmc.core.climbing import Climbed, climb
from jaxmc.geometry.approximation import Approximation, approximation, first_units
from jaxmc.geometry.basis import whitening
from jaxmc.geometry.curvature import Place, typical_place
from jaxmc.geometry.elimination import plain_factor
from jaxmc.geometry.necks import SLACK, for_necks
from jaxmc.geometry.scales import find_scales
from jaxmc.geometry.terms import Density, Scale, at_typical, columns_of, given_scales, roots
from jaxmc.kernels.transport import Transport
from jaxmc.probes.basins import has_no_valley

_POINTS, _SPREAD = 32, 0.3  # around the start, at which the scales are sought
_MEASUREMENTS, _REACH = 12, 4.0  # and how far a log scale may move between two of them
_STEP = 1e-3  # of a log scale, in a difference

# The scales are settled once a move gains less than this many nats. Chains go the rest of the way.
_GAIN = 2.0

# The mean square of the whitened gradient's error, for each coordinate, beyond which a normal law
# is no guide; and at how many measurements that may be so.
_MISFIT, _CHANCES = 1.0, 3
_SHARE_MISSED = 1 / 4  # of the coordinates, that a scale which was not found may govern


def _climbed(density: Density, place: Place, starts: np.ndarray, enough: float = np.inf) -> Climbed:
    """In the place's basis, so with the scales held still."""

    def evaluate(steps: np.ndarray, climbs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = density.with_gradients(starts[climbs] + place.moves(steps))
        return values, place.pulled(gradients)

    steps, values = climb(evaluate, 0 * starts, np.ones(starts.shape[1]), enough)
    return Climbed(starts + place.moves(steps), values)


class _Marginal(NamedTuple):
    """Of the scales, within reach of those where the `law` was measured."""

    density: Density
    law: Approximation

    @property
    def typical(self) -> np.ndarray:
        return self.law.place.centre[columns_of(self.law.scales)]

    def values(self, scales: np.ndarray) -> np.ndarray:
        offsets = scales - self.typical
        within = np.clip(offsets, -_REACH, _REACH)
        points, log_volumes = self.law.means(self.typical + within)
        return self.density.values(points) + log_volumes - np.sum((offsets - within) ** 2, axis=1)

    def with_gradients(self, scales: np.ndarray, _: object = None) -> tuple[np.ndarray, np.ndarray]:
        steps = _STEP * np.eye(size := scales.shape[1])
        found = np.array([self.values(x + np.vstack([0 * x, steps, -steps])) for x in scales])
        return found[:, 0], (found[:, 1 : 1 + size] - found[:, 1 + size :]) / (2 * _STEP)

    def tops(self, starts: np.ndarray, enough: float = np.inf) -> Climbed:
        return climb(self.with_gradients, starts, np.ones(starts.shape[1]), enough)

    def root(self) -> np.ndarray:
        """Of its covariance, with no deviation over 1: it is skewed where it is that wide."""
        steps = 10 * _STEP * np.eye(len(self.typical))
        below, above = (self.with_gradients(self.typical + x * steps)[1] for x in (-1, 1))
        precision = np.nan_to_num(below - above) / (20 * _STEP)
        white = whitening((precision + precision.T) / 2)
        white /= np.maximum(np.linalg.norm(white, axis=0), 1)
        return np.linalg.cholesky(white @ white.T)


def _at_top(place: Place) -> Place:
    for _ in range(4):
        if (nearer := place.nearer(1.0)) is None:
            break
        place = nearer
    return place


def _misfit(place: Place) -> float | None:
    """None if it is small but for a scale that was missed. At the joint mode with its n effects,
    such a one is pushed away by √(n/2) of its deviations."""
    noise = np.random.default_rng(0).normal(size=(_POINTS // 4, len(place.centre)))
    noise = np.vstack([noise, -noise]) * (place.factor.units > 0)
    gradients = place.gradients(place.centre + place.moves(noise))
    misfit = np.median(np.mean((place.pulled(gradients) + noise) ** 2, axis=1))
    effects = 2 * np.max((gradients.mean(axis=0) * place.units) ** 2)
    has_missed = misfit < _MISFIT and effects > _SHARE_MISSED * len(place.centre)
    return None if has_missed else float(misfit)


def _settled(density: Density, points: np.ndarray, scales: list[Scale]) -> Approximation | None:
    """At the top of the scales' marginal, unless the rest is far from normal there."""
    gradients, columns = given_scales(scales, density.gradients), columns_of(scales)
    units, centre = first_units(gradients, points, scales), at_typical(scales, points[0])
    if np.count_nonzero(units) != len(units) - len(columns) or not units.any():
        return None
    # Newton's method is slow from far away, and a gradient costs much less than its step.
    rough = Place(gradients, centre, units, plain_factor(np.sqrt(units), False))
    centre = _climbed(density, rough, centre[None]).points[0]
    move, chances = np.full(len(columns), np.inf), _CHANCES
    for _ in range(_MEASUREMENTS):
        place = typical_place(gradients, centre, units, density.precision)
        place = place and _at_top(place)
        if place is None or (law := approximation(place, scales, place.centre[None])) is None:
            return None
        if (misfit := _misfit(place)) is None:
            return None
        here = (marginal := _Marginal(density, law)).typical[None]
        top, is_normal = marginal.tops(here), misfit < _MISFIT
        if not top.values[0] - marginal.values(here)[0] > _GAIN + SLACK * len(units):
            return law if is_normal else None
        if not (chances := chances - (not is_normal)):
            return None
        # A sparse law is too narrow away from where it was measured, so its moves fall short.
        new = (top.points - here)[0]
        move = np.clip(new * np.where(new / move > 1 / 4, 2, 1), -_REACH, _REACH)
        centre = law.means(here + move)[0][0]
        units = place.units * roots(scales, centre[None])[0]
        scales = [
            x._replace(typical=centre[x.column], neck=x.neck + centre[x.column] - x.typical)
            for x in scales
        ]
        gradients = given_scales(scales, density.gradients)
    return None


def _all_join(
    values: Callable[[np.ndarray], np.ndarray], ends: np.ndarray, top: np.ndarray
) -> bool:
    return all(has_no_valley(values(np.linspace(end, top, 16))) for end in ends)


def _is_only_mode(marginal: _Marginal, starts: np.ndarray) -> bool:
    """Whether the `starts` all climb to it, both in their scales and in the rest."""
    density, place, columns = marginal.density, marginal.law.place, columns_of(marginal.law.scales)
    height = marginal.values(marginal.typical[None])[0]
    ends = marginal.tops(starts[:, columns], height)
    if not _all_join(
        marginal.values, ends.points[ends.values > height - NEGLIGIBLE], marginal.typical
    ):
        return False
    starts = starts.copy()
    starts[:, columns] = marginal.typical
    ends = _climbed(density, place, starts, density.values(place.centre[None])[0] - 1)
    return _all_join(density.values, ends.points[ends.values > -np.inf], place.centre)


@np.errstate(all="ignore")
def from_optimum(
    density: Density, centre: np.ndarray, starts: np.ndarray, chains: int, rng: np.random.Generator
) -> tuple[Transport, np.ndarray] | None:
    """The map, and a point for each chain, half of them twice as far out as is typical.

    It is None unless the density has a scale, is nearly normal given its scales, and leads from the
    `centre` and from all of the dispersed `starts` to one mode.
    """
    points = centre + _SPREAD * rng.normal(size=(_POINTS, len(centre)))
    if len(points := points[density.values(points) > -np.inf]) < _POINTS / 2:
        return None
    scales = find_scales(density.gradients, points, are_typical=False)
    if not scales or (law := _settled(density, np.vstack([centre, points]), scales)) is None:
        return None
    if not _is_only_mode(_Marginal(density, law), starts):
        return None
    law = for_necks(density, law, law.place.centre[None])
    place, scales = law.place, law.scales
    root, widths = _Marginal(density, law).root(), 1 + np.arange(chains)[:, None] % 2
    noise = widths * rng.normal(size=(chains, len(centre)))
    points = place.centre + place.moves(noise)
    points[:, columns_of(scales)] += noise[:, place.factor.block :][:, : len(root)] @ root.T / 2
    points *= roots(scales, points)
    if not np.isfinite(density.gradients(points)).all():
        return None
    return law.transport(root), points
