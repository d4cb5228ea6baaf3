"""What the log density shows of a target's shape, at and between the chains' positions."""

import numpy as np

from jaxmc.adaptation.rescue import NEGLIGIBLE
from jaxmc.automatic.model import Model
from jaxmc.core.types import Position
from jaxmc.probes import draws as probes
from jaxmc.probes.density import Probe
from jaxmc.results.positions import positions_of
from jaxmc.results.result import Result

_LINES, _HALVINGS = 256, 16


def _pairs(probe: Probe) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two ends of straight lines between the probe's points, and the owners of the first."""
    first, last = np.random.default_rng(0).integers(len(probe.points), size=(2, _LINES))
    return probe.points[first], probe.points[last], first


@np.errstate(all="ignore")
def has_walls(model: Model, positions: Position) -> bool:
    """Whether the density ends, near these positions, at a bound that no constraint declares.

    Far out any density can overflow, and any solver fail. At a wall that matters it is still high.
    """
    inside, other, owners = _pairs(probe := Probe(model.density, positions))
    outside, heights = 3 * inside - 2 * other, probe.values(inside, owners)
    ends = np.isinf(probe.values(outside, owners))
    ends &= np.isfinite(probe.rounded(outside, owners)).all(axis=1)
    for _ in range(_HALVINGS // 2 if ends.any() else 0):
        is_out = np.isinf(probe.values(middle := (inside + outside) / 2, owners))[:, None]
        inside, outside = np.where(is_out, inside, middle), np.where(is_out, middle, outside)
    return bool(np.mean(ends & (probe.values(inside, owners) > heights - NEGLIGIBLE)) > 0.05)


@np.errstate(all="ignore")
def has_jumps(model: Model, positions: Position) -> bool:
    """Whether the log density has steps between these positions, which no gradient shows.

    Each line is halved again and again, towards the change that its gradients explain least. What
    is left falls with its length at a kink, and stays at a jump.
    """
    start, end, owners = _pairs(probe := Probe(model.density, positions))
    way, misses = end - start, []
    for _ in range(_HALVINGS):
        way = way / 2
        found = [probe.with_gradients(start + x * way, owners) for x in range(3)]
        heights, slopes = map(np.array, zip(*found, strict=True))
        rises = np.sum(slopes * way, axis=2)
        errors = abs(np.diff(heights, axis=0) - (rises[1:] + rises[:-1]) / 2)
        start = start + way * np.argmax(errors, axis=0)[:, None]
        misses.append(errors.max(axis=0))
    stays = misses[-1] > np.maximum(misses[-4] / 2, 1 / NEGLIGIBLE)
    return bool(np.mean(stays) > 0.25)


def findings_at(model: Model, result: Result, may_have_neck: bool = True) -> probes.Findings:
    """The checks of the density at the draws, whatever kernel made them."""
    as_given = model.as_given or model
    if (positions := positions_of(result, probes.MOST_DRAWS, as_given.example)) is None:
        as_given, positions = model, positions_of(result, probes.MOST_DRAWS)
    shape = probes.of_shape(as_given.density, positions, None, may_have_neck and as_given is model)
    return probes.merged([probes.of_rounding(as_given.density, positions), shape])
