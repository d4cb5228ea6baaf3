"""For each coordinate, find the few others that set its conditional law."""

from typing import NamedTuple

import numpy as np

from jaxmc.geometry.terms import Gradients

_POINTS, _MOST_PARENTS = 16, 4
_FURTHEST, _HALVINGS = 8.0, 32  # of a bisection, in deviations

# Changes in a log curvature, over one deviation of another coordinate: the least that makes that a
# scale, and the most that one point may contribute.
_NOTABLE, _LARGEST = 0.1, 4.0

# The mean of centred effects is tied at least this many times as strongly to others as they are.
_MORE_TIES = 3


class Family(NamedTuple):
    """A column of `parents` for each of the `children`, with the mean change in its log curvature
    over one deviation of each. A column is filled up with parents that are not `real`."""

    children: np.ndarray
    parents: np.ndarray
    real: np.ndarray
    slopes: np.ndarray


def _dependence(
    gradients: Gradients, points: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How the log curvature of each row's coordinate changes with each column's, and their partial
    correlation. Steps along coordinate j show ∂ⱼ∂ₖ and ∂ⱼ²∂ₖ of the log density for every k."""
    spreads, steps = 1 / units, np.diag(units)
    slopes, ties = np.zeros((2, *steps.shape), np.float32)
    for point in points[:_POINTS]:
        below, at, above = (gradients(point + x) * units for x in (-steps, 0 * steps[:1], steps))
        second, third = (below - above) / 2, 2 * at - below - above
        curvatures = np.fmax(abs(np.diag(second)), _NOTABLE / spreads**2)
        np.fill_diagonal(third, abs(np.diag(third)))
        slopes += np.clip(np.nan_to_num(third * spreads / curvatures[:, None]), -_LARGEST, _LARGEST)
        ties += np.clip(np.nan_to_num(second / np.sqrt(np.outer(curvatures, curvatures))), -1, 1)
    return slopes / _POINTS, ties / _POINTS


def _are_scales(slopes: np.ndarray) -> np.ndarray:
    """In a product σ·z each factor sets the other's curvature. But the density is far from normal
    in log σ alone, as its change of its own curvature shows."""
    own = np.diag(slopes)
    others = abs(slopes - np.diag(own))
    weighed = others * np.minimum(own, 1)
    leads = weighed > np.maximum(_NOTABLE, weighed.max(axis=1, keepdims=True) / 2)
    leads &= (own[:, None] < own) | (leads.sum(axis=0) > 2)
    found = np.zeros(len(own), bool)
    for column in np.argsort(-own * np.sum(others**2, axis=0)):
        found[column] = np.any(leads[:, column] & ~found)
    return found


def _are_means(ties: np.ndarray) -> np.ndarray:
    """Those that several others are mainly tied to."""
    totals = (squares := ties**2).sum(axis=1, keepdims=True)
    leads = (squares > np.maximum(totals / 2, _NOTABLE**2 / 4)) & (_MORE_TIES * totals < totals.T)
    return leads.sum(axis=0) > 1


def family_at(gradients: Gradients, points: np.ndarray, units: np.ndarray) -> Family | None:
    """Around these typical, standardised `points`, if some coordinate is a scale. `units` are about
    the deviations of the coordinates given the others."""
    slopes, ties = _dependence(gradients, points, units)
    are_scales = _are_scales(slopes)
    np.fill_diagonal(ties, 0)
    are_means, slopes = _are_means(ties * np.outer(~are_scales, ~are_scales)), slopes * are_scales
    strengths = abs(slopes) + abs(ties) * are_means
    children = np.flatnonzero(~are_scales & ~are_means & (strengths.max(axis=1) > _NOTABLE / 5))
    if not (are_scales.any() and len(children)):
        return None
    parents = np.argsort(-strengths[children], axis=1)[:, :_MOST_PARENTS].T
    real = strengths[children, parents] > _NOTABLE / 10
    parents, real = (x[real.any(axis=1)] for x in (np.where(real, parents, parents[0]), real))
    return Family(children, parents, real, slopes[children, parents] * real)


def axes_of_necks(
    gradients: Gradients, points: np.ndarray, family: Family
) -> tuple[np.ndarray, np.ndarray]:
    """Which children narrow to an affine function of their parents, and its coefficients. The
    `points` are standardised.

    A neck is far narrower than training can place its axis. But a change of the scale changes a
    centred effect's gradient through its prior alone, so that change has a root on the axis.
    """
    children, parents, real, slopes = family
    points, size = points[:_POINTS], points.shape[1]
    first, others = (np.bincount(x, minlength=size) for x in (parents[0], parents[1:][real[1:]]))
    leads = (first > others) * np.isin(np.arange(size), parents[slopes != 0])
    middle, width = points.copy(), _FURTHEST / 2
    middle[:, children] = 0
    signs = np.sign(slopes[0])
    for _ in range(_HALVINGS):
        change = gradients(middle + leads / 2) - gradients(middle)
        middle[:, children] += width * np.sign(np.nan_to_num(change[:, children])) * signs
        width /= 2
    design = np.insert(points[:, parents] * real, 0, 1, axis=1).transpose(2, 0, 1)
    roots = middle[:, children].T[..., None]
    coefficients = np.linalg.pinv(design) @ roots
    errors = abs(design @ coefficients - roots).max(axis=(1, 2))
    is_inside = abs(roots).max(axis=(1, 2)) < _FURTHEST - 1
    return is_inside & (errors < width**0.5), coefficients[..., 0].T
