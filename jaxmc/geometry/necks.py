"""Choose the sparse basis that stays right where a scale is near zero.

A factor from typical scales lets one effect move with another that the data tie it to. Deep in a
neck the prior forbids that, so the map would be far too narrow there. A factor from the neck only
leaves out ties through the data, and those are weak if the scale can vanish at all.
"""

import numpy as np
from scipy import sparse

from jaxmc.adaptation.rescue import NEGLIGIBLE
from jaxmc.geometry.approximation import Approximation, approximation
from jaxmc.geometry.curvature import Place, sparse_precision
from jaxmc.geometry.elimination import sparse_factor
from jaxmc.geometry.terms import Density, roots, with_value

_STEP = 0.1  # of a log scale

# The search for the top of the scales' marginal stops within so many nats a coordinate, below which
# the map hardly changes.
SLACK = 1e-3


def _fall(density: Density, law: Approximation, index: int) -> float:
    """About how many nats the scale's marginal loses on the way to zero.

    Its term is −φ·q/2 + n·log(φ)/2. If the data give n effects the share r ≪ 1 of their precision,
    then q is about n·r, and the loss is n·r²/4.
    """
    scale = law.scales[index]
    values = scale.typical + _STEP * np.array([-1, 0, 1])
    points, weights = with_value(law.place.centre, scale.column, values), scale.weight(values)
    heights = density.values(points * roots(law.scales, points))
    terms = np.stack([-weights / 2, np.log(weights), np.ones(3)], axis=1)
    count = np.sum(law.diagonals[index] / law.diagonals.sum(axis=0))
    return float(np.linalg.solve(terms, heights)[0] ** 2 / (4 * count))


def _from_neck(
    place: Place, typical: sparse.csr_array, neck: np.ndarray, precision: np.dtype
) -> Place | None:
    """With the factor that suits the point `neck`, unless that suits the centre too badly, where
    the precision is `typical`."""
    narrow, deep = sparse_precision(place.gradients, neck, units := place.units, precision)
    if deep is None:
        return None
    ratios = sparse.diags_array(np.nan_to_num(units / narrow))
    factor = sparse_factor((ratios @ deep @ ratios).tocsr(), units, typical)
    white = Place(place.gradients, place.centre, units, factor).whitened()
    return white if white and white.needs_no_stretch() else None


def for_necks(density: Density, law: Approximation, points: np.ndarray) -> Approximation:
    """The `law`, or one that is right in the necks of more scales. It came from these `points`."""
    if not law.place.factor.levels:
        return law
    place, neck = law.place, law.place.centre
    falls = [_fall(density, law, index) for index in range(len(law.scales))]
    bound = 2 * (NEGLIGIBLE + SLACK * len(neck))
    if not (weak := [index for index in np.argsort(falls, kind="stable") if falls[index] < bound]):
        return law
    units, typical = sparse_precision(place.gradients, neck, place.units, density.precision)
    if typical is None:
        return law
    for index in weak:
        # As deep as leaves three quarters of the digits.
        scale, depth = law.scales[index], -np.log(np.finfo(density.precision).eps) / 4
        way = (scale.neck - scale.typical) * depth / np.log(scale.weight(scale.neck))
        deeper = with_value(neck, scale.column, scale.typical + way)[0]
        if found := _from_neck(law.place._replace(units=units), typical, deeper, density.precision):
            place, neck = found, deeper
    return law if place is law.place else approximation(place, law.scales, points) or law
