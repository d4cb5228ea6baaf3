"""What the log density shows of a target's shape, along lines between the chains' positions."""

import numpy as np

from jaxmc.automatic.model import Model
from jaxmc.core.types import Position
from jaxmc.probes.density import Probe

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
