"""A log density as a sum of terms, each of which has a weight that one scale sets."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Gradients = Callable[[np.ndarray], np.ndarray]  # at points, one to a row


class Density(NamedTuple):
    """At points, one to a row. Where there is none, values are −inf and gradients NaN."""

    values: Callable[[np.ndarray], np.ndarray]
    with_gradients: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    gradients: Gradients
    precision: np.dtype


class Scale(NamedTuple):
    """The coordinate in this `column` gives a term the weight φ, which is 1 at its `typical` value.

    Attributes:
        neck: a value at which φ is large.
        exponents: the coefficients of θ and of softplus(θ) in log φ. These two give any power of a
            scale that is bounded below, or on both sides.
        effects: a mask of the non-centred coordinates that it multiplies, by 1/√φ. A share of a
            variance multiplies two sets by different factors, and so is two scales.
    """

    column: int
    typical: float
    neck: float
    exponents: np.ndarray
    effects: np.ndarray

    def weight(self, values: np.ndarray | float) -> np.ndarray:
        return np.exp(features(values, self.typical) @ self.exponents)


def features(values: np.ndarray | float, typical: float) -> np.ndarray:
    return np.stack([values - typical, np.logaddexp(0, values) - np.logaddexp(0, typical)], -1)


def deviations(points: np.ndarray) -> np.ndarray:
    """By the quartiles where they differ, so that a lost chain does not count."""
    low, high = np.quantile(points, (0.25, 0.75), axis=0)
    return np.where(high > low, (high - low) / 1.349, np.ptp(points, axis=0) / 2)


def central_first(points: np.ndarray) -> np.ndarray:
    """In order of distance from their median, which puts lost chains last."""
    offsets = abs(points - np.median(points, axis=0))
    distances = np.nan_to_num(offsets / np.median(offsets, axis=0), posinf=0).mean(axis=1)
    return points[np.argsort(distances, kind="stable")]


def central_half(points: np.ndarray) -> np.ndarray:
    return central_first(points)[: -(-len(points) // 2)]


def with_value(points: np.ndarray, index: int, values: np.ndarray | float) -> np.ndarray:
    """Copies of one point, or of each of several, with other values of one coordinate."""
    points = np.array(np.broadcast_arrays(np.atleast_2d(points), np.reshape(values, (-1, 1)))[0])
    points[:, index] = values
    return points


def at_typical(scales: list[Scale], points: np.ndarray) -> np.ndarray:
    """Copies of the points in which each scale has its typical value."""
    points = points.copy()
    points[..., [scale.column for scale in scales]] = [scale.typical for scale in scales]
    return points


def columns_of(scales: list[Scale]) -> np.ndarray:
    return np.unique([scale.column for scale in scales]).astype(int)


def nesting(scales: list[Scale]) -> np.ndarray:
    """1 where the row's scale multiplies all the effects of the column's, and on the diagonal. Of
    two with the same effects, the first is the outer one."""
    within = np.eye(len(scales))
    for i, k in np.ndindex(within.shape):
        outer, inner = scales[i].effects, scales[k].effects
        if inner.any() and np.all(outer >= inner) and (i < k or np.any(outer > inner)):
            within[i, k] = 1
    return within


def of_twin(scales: list[Scale], scale: Scale) -> np.ndarray:
    """The effects that its coordinate multiplies by another factor."""
    return np.any([x.effects for x in scales if x.column == scale.column], axis=0) & ~scale.effects


def roots(scales: list[Scale], points: np.ndarray) -> np.ndarray:
    """√φ for each non-centred effect, and 1 for the other coordinates."""
    found = np.ones_like(points)
    for scale in scales:
        found[:, scale.effects] *= np.sqrt(scale.weight(points[:, scale.column]))[:, None]
    return found


def centred(scales: list[Scale], points: np.ndarray) -> np.ndarray:
    """The points with their non-centred effects multiplied out."""
    return points / roots(scales, points)


def in_centred(scales: list[Scale], gradients: Gradients) -> Gradients:
    """The gradients at centred points, which are right for all but the scales themselves."""
    multipliers = [scale for scale in scales if scale.effects.any()]

    def at(points: np.ndarray) -> np.ndarray:
        factors = roots(multipliers, points)
        return gradients(points * factors) * factors

    return at if multipliers else gradients


def given_scales(scales: list[Scale], gradients: Gradients) -> Gradients:
    """The gradients at centred points, with 0 for the scales."""
    of_all, columns = in_centred(scales, gradients), columns_of(scales)

    def at(points: np.ndarray) -> np.ndarray:
        (found := of_all(points))[:, columns] = 0
        return found

    return at


def by_term(gradients: Gradients, scales: list[Scale], points: np.ndarray) -> np.ndarray:
    """The gradient of each scale's term, and last of all terms, at points with typical scales."""
    found = np.empty((len(scales) + 1, *points.shape))
    found[-1] = gradients(points)
    for term, scale in zip(found, scales, strict=False):
        change = gradients(with_value(points, scale.column, scale.neck)) - found[-1]
        term[:] = change * (~of_twin(scales, scale) / (scale.weight(scale.neck) - 1))
    if (within := nesting(scales)).sum() > len(scales):
        found[:-1] = np.tensordot(np.linalg.inv(within), found[:-1], 1)
    return found
