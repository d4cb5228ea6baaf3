"""The search for a peak, from many points at once, on the host: with a gradient or without."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# From points, one to a row, and the number of the climb that each belongs to.
Values = Callable[[np.ndarray, np.ndarray], np.ndarray]
WithGradients = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_MEMORY, _MOST_EVALUATIONS = 10, 200
_LEAST_GAIN, _SHORTEST_STEP = 1e-4, 1e-12


class Climbed(NamedTuple):
    points: np.ndarray
    values: np.ndarray


def climb_by_values(
    evaluate: Values,
    start: Climbed,
    noise: Callable[[], np.ndarray],
    scales: np.ndarray,
    enough: float = np.inf,
) -> Climbed:
    """The (1+1) evolution strategy with the one-fifth rule (Rechenberg 1973).

    `noise()` draws a move for each point, which is first tried at that point's own scale. A climb
    stops at the height that is `enough`.
    """
    points, values, scales = (np.array(x, float) for x in (*start, scales))
    size = points.shape[1]
    for _ in range(60 + 30 * size):
        if not len(active := np.flatnonzero(values < enough)):
            break
        tried = points[active] + scales[active, None] * noise()[active]
        better = (found := evaluate(tried, active)) > values[active]
        points[active[better]], values[active[better]] = tried[better], found[better]
        scales[active] *= np.exp((better - 0.2) / np.sqrt(size + 1))
    return Climbed(points, values)


def _direction(gradients: np.ndarray, moves: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """L-BFGS's two loops over the last `moves`, newest first, and the gradient's `changes` along
    them. With no move yet, the direction has length 1."""

    def dot(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.sum(x * y, axis=-1, keepdims=True)

    products = dot(moves, changes)
    weights, direction, shares = np.where(products > 0, 1 / products, 0), gradients, []
    for move, change, weight in zip(moves, changes, weights, strict=True):
        shares.append(weight * dot(move, direction))
        direction = direction - shares[-1] * change
    first = dot(gradients, gradients) ** -0.5
    direction = direction * np.where(weights[0], products[0] / dot(changes[0], changes[0]), first)
    for move, change, weight, share in list(zip(moves, changes, weights, shares, strict=True))[
        ::-1
    ]:
        direction = direction + (share - weight * dot(change, direction)) * move
    return np.nan_to_num(direction, posinf=0, neginf=0)


@np.errstate(all="ignore")
def climb(
    evaluate: WithGradients, points: np.ndarray, scales: np.ndarray, enough: float = np.inf
) -> Climbed:
    """L-BFGS (Liu and Nocedal 1989), in the units `scales`, up to the height that is `enough`."""
    points, count = np.array(points, float), len(points)
    values, gradients = evaluate(points, np.arange(count))
    gradients, steps = gradients * scales, np.ones(count)
    moves, changes = np.zeros((2, _MEMORY, *points.shape))
    going = np.isfinite(values) & np.isfinite(gradients).all(axis=1)
    for _ in range(_MOST_EVALUATIONS):
        if not len(rows := np.flatnonzero(going & (values < enough) & (steps > _SHORTEST_STEP))):
            break
        move = steps[rows, None] * _direction(gradients[rows], moves[:, rows], changes[:, rows])
        found, slopes = evaluate(points[rows] + move * scales, rows)
        gain, change = found - values[rows], gradients[rows] - slopes * scales
        better = (gain > 0) & np.isfinite(gain) & np.isfinite(change).all(axis=1)
        # Where the density is not concave there is no curvature to learn, so the steps grow.
        curved = better & (np.sum(move * change, axis=1) > 0)
        steps[rows] = np.where(curved, 1, steps[rows] * np.where(better, 4, 0.25))
        for memory, latest in ((moves, move), (changes, change)):
            memory[:, rows[curved]] = np.concatenate([[latest[curved]], memory[:-1, rows[curved]]])
        going[rows[curved & (gain < _LEAST_GAIN)]] = False
        moved = rows[better]
        points[moved] += move[better] * scales
        values[moved], gradients[moved] = found[better], slopes[better] * scales
    return Climbed(points, values)
