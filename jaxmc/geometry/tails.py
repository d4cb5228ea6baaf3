"""Stand a normal prior in for one with heavy tails, such as Student's, while a map is learned.

Near its mode such a prior is normal, with the weight 1/σ². So the map that suits that normal law
also follows its scale. The mode is sought at the origin, where effects equal their mean.
"""

from functools import partial

import numpy as np

from jaxmc.geometry.scales import Draws, normal_weights
from jaxmc.geometry.terms import Gradients, Scale, with_value

_NEAR = 1e-3  # the share of the way from the origin to a draw on which a prior counts as normal
_STEP = 1e-3  # of a log scale, in a difference


def _linearised(
    gradients: Gradients, column: int, typical: float, points: np.ndarray
) -> np.ndarray:
    """To first order about the origin, in all coordinates but one."""
    values = points[:, column]
    shares = _NEAR * np.exp(-abs(values - typical))[:, None]
    near, origins = (with_value(x * points, column, values) for x in (shares, 0))
    return (gradients(near) - gradients(origins)) / shares


def _term(gradients: Gradients, scale: Scale, points: np.ndarray) -> np.ndarray:
    """The gradient of the normal law that the scale weighs, at the weight 1."""
    deep = with_value(points, scale.column, scale.neck)
    found = _linearised(gradients, scale.column, scale.typical, deep) / scale.weight(scale.neck)
    return with_value(found, scale.column, 0)


def _has_heavy_tails(gradients: Gradients, scale: Scale, point: np.ndarray) -> bool:
    """Whether deep in the neck it pulls far less than that law, and not at all at the origin."""
    pulls = gradients(with_value(np.array([point, 0 * point]), scale.column, scale.neck))
    pulls = np.linalg.norm(with_value(pulls, scale.column, 0), axis=1) / scale.weight(scale.neck)
    return bool(np.all(pulls < _NEAR * np.linalg.norm(_term(gradients, scale, point))))


def _as_normal(gradients: Gradients, scales: list[Scale], points: np.ndarray) -> np.ndarray:
    # Far out in its mouth a prior is flat, which leaves the rest of the density.
    mouths, wide = [2 * scale.typical - scale.neck for scale in scales], points.copy()
    wide[:, [scale.column for scale in scales]] = mouths
    found = gradients(wide)
    for scale, mouth in zip(scales, mouths, strict=True):
        term, values = _term(gradients, scale, points), points[:, scale.column]
        slopes = (scale.weight(values + _STEP) - scale.weight(values)) / _STEP
        found += (scale.weight(values) - scale.weight(mouth))[:, None] * term
        found[:, scale.column] += slopes * np.sum(points * term, axis=1) / 2
    return found


def with_normal_priors(gradients: Gradients, points: np.ndarray) -> Gradients:
    """Those of the density with each heavy-tailed prior replaced, around these typical `points`."""
    draws, scales = Draws(gradients, points), list[Scale]()
    for column in dict.fromkeys(draws.candidates() + draws.steady()):
        linear = Draws(partial(_linearised, gradients, column, draws.typical[column]), points)
        found = normal_weights(linear, [column])
        scales += [x for x in found if _has_heavy_tails(gradients, x, points[0])]
    return partial(_as_normal, gradients, scales) if scales else gradients
