"""Check a gradient against finite differences."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# As shares of a coordinate. Noisy code needs a long step, and a sharply curved density a short one.
_STEPS = (1e-5, 1e-3, 1e-7)

# An adjoint is only as exact as its solver, and a slightly wrong gradient costs only speed.
_TOLERANCE = 3e-3

# Beyond this many, coordinates move in groups, and a group that fails is halved.
_MOST_GROUPS = 64


class Mismatch(NamedTuple):
    coordinate: int
    estimate: float


@np.errstate(all="ignore")
def wrong_coordinate(
    function: Callable[[np.ndarray], float],
    point: np.ndarray,
    value: float,
    gradient: np.ndarray,
    movable: np.ndarray,
) -> Mismatch | None:
    """One of the `movable` coordinates at which no step's differences agree with the `gradient`.

    `function` is not finite where it has no value. A slope may lie anywhere between the forward
    and the backward difference, as it does at a kink.
    """
    units = np.where(point == 0, 1, np.abs(point))
    directions = units * np.random.default_rng(0).choice([-1, 1], len(point))
    floor = 1e-6 * np.max(np.abs(gradient * units)[movable], initial=0)

    def disagreement(group: np.ndarray) -> float | None:
        move, slopes = np.zeros_like(point), []
        move[group] = directions[group]
        claimed = gradient[group] @ move[group]
        for step in _STEPS:
            ahead, behind = ((function(point + h * move) - value) / h for h in (step, -step))
            if np.isfinite([ahead, behind]).all():
                slopes.append(slope := (ahead + behind) / 2)
                rounding = 8 * np.spacing(abs(value)) / step
                slack = _TOLERANCE * abs(slope) + abs(ahead - behind) / 2 + rounding + floor
                if abs(claimed - slope) <= slack:
                    return None
        return slopes[0] if slopes else None

    groups = np.array_split(movable, min(len(movable), _MOST_GROUPS) or 1)[::-1]
    while groups:
        if len(group := groups.pop()) and (slope := disagreement(group)) is not None:
            if len(group) == 1:
                return Mismatch(int(group[0]), float(slope / directions[group[0]]))
            groups += np.array_split(group, 2)[::-1]
    return None
