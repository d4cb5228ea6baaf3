"""What the log density shows of a target's shape, at and between the chains' positions."""

import numpy as np

from jaxmc.automatic.model import Model
from jaxmc.core.types import Position
from jaxmc.probes import draws as probes
from jaxmc.probes.density import Probe
from jaxmc.results.positions import positions_of
from jaxmc.results.result import Result

_LINES = 256

# Halving the spacing divides the sum of fourth differences along a line by 8 if the log density is
# smooth, by 2 at a kink, and by 1 at a jump.
_PIECES, _LEAST_SMOOTHING, _LEAST_ROUGHNESS = 32, 1.4, 2.0


def _along(probe: Probe, share: float) -> tuple[np.ndarray, np.ndarray]:
    """The points this `share` of the way along straight lines, and their owners."""
    first, last = np.random.default_rng(0).integers(len(probe.points), size=(2, _LINES))
    return probe.points[first] + share * (probe.points[last] - probe.points[first]), first


@np.errstate(all="ignore")
def has_walls(model: Model, positions: Position) -> bool:
    """Whether the density ends, near these positions, at a bound that no constraint declares."""
    beyond = _along(probe := Probe(model.density, positions), -2.0)
    # Far out, any density can overflow. A wall that matters is met again and again.
    rounds_out = ~np.isfinite(probe.rounded(*beyond)).all(axis=1)
    return bool(np.mean(np.isfinite(probe.values(*beyond)) | rounds_out) < 0.95)


@np.errstate(all="ignore")
def has_jumps(model: Model, positions: Position) -> bool:
    """Whether the log density has steps between these positions, which no gradient shows."""
    probe, shares = Probe(model.density, positions), np.linspace(0, 1, _PIECES + 1)
    values = np.array([probe.values(*_along(probe, share)) for share in shares])
    fine, coarse = (np.abs(np.diff(values[::by], 4, axis=0)).sum(axis=0) for by in (1, 2))
    return bool(np.mean((fine > _LEAST_ROUGHNESS) & (coarse < _LEAST_SMOOTHING * fine)) > 0.25)


def findings_at(model: Model, result: Result, may_have_neck: bool = True) -> probes.Findings:
    """The checks of the density at the draws, whatever kernel made them."""
    as_given = model.as_given or model
    if (positions := positions_of(result, probes.MOST_DRAWS, as_given.example)) is None:
        as_given, positions = model, positions_of(result, probes.MOST_DRAWS)
    shape = probes.of_shape(as_given.density, positions, None, may_have_neck and as_given is model)
    return probes.merged([probes.of_rounding(as_given.density, positions), shape])
