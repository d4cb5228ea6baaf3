"""What `check_independence` found."""

import math
from dataclasses import dataclass

import numpy as np

from jaxmc.core.checks import check_fraction
from jaxmc.core.estimate import Estimate
from jaxmc.core.position import Position

_ROWS = 12


def geometric_bound(constant: float, steps: int) -> np.ndarray:
    """(1 − 1/C)ⁿ for n from 0 to `steps`."""
    return (1 - 1 / constant) ** np.arange(steps + 1)


def some_steps(last: int) -> np.ndarray:
    """Few enough steps from 0 to `last` for a table."""
    return np.unique(np.linspace(0, last, min(last + 1, _ROWS - 1)).round().astype(int))


@dataclass(frozen=True)
class IndependenceReport:
    """The bound (1 − 1/C)ⁿ on the total variation, beside the distance that was measured.

    Attributes:
        constant: C, as given or else as estimated; `inf` if no bound was found.
        given: whether C came from the caller. If that C is proved, so is `bound`.
        estimated_constant: the largest weight found over the mean weight, with its standard error.
        worst_start: the position of that weight, from which a chain is slowest to leave.
        log_normaliser: the log of the mean weight: the target's constant over the proposal's.
        acceptance: the estimated acceptance rate at stationarity, which is at least 1/C.
        bound: (1 − 1/C)ⁿ at steps 0 to `steps`; all ones if there is no bound.
        distance: the measured total variation at those steps.
        noise_floor: how far noise can move `distance` at each step, at the given error rate.
        warnings: the reasons why the bound does not hold.
    """

    constant: float
    given: bool
    estimated_constant: Estimate
    worst_start: Position
    log_normaliser: Estimate
    acceptance: Estimate
    bound: np.ndarray
    distance: np.ndarray
    noise_floor: np.ndarray
    warnings: tuple[str, ...]

    @property
    def holds(self) -> bool:
        """C is finite, and neither a weight nor a measured distance contradicts it."""
        return not self.warnings

    def __bool__(self) -> bool:
        return self.holds

    def steps_needed(self, distance: float = 0.01) -> int:
        """The fewest steps after which the bound is at most `distance`, from any start."""
        distance = float(check_fraction("distance", distance))
        if not self.holds:
            raise ValueError(f"No number of steps is guaranteed: {self.warnings[0]}.")
        if self.constant == 1:
            return 1
        return math.ceil(math.log(distance) / math.log1p(-1 / self.constant))

    def __str__(self) -> str:
        if self.holds:
            steps = self.steps_needed()
            lines = [f"The bound holds: {steps:,} steps bring any start within 0.01 of the target."]
        else:
            verdict = "No bound" if math.isinf(self.constant) else "The bound does not hold"
            lines = [f"{verdict}: {problem}." for problem in self.warnings]
        if self.given:
            lines.append(f"C = {self.constant:.6g} (given; the bound is proved if C is)")
        if math.isfinite(self.estimated_constant.value):
            lines.append(f"C = {self.estimated_constant} (estimated; a search can miss a peak)")
        lines += [
            f"Stationary acceptance {self.acceptance} (estimated); 1/C = {1 / self.constant:.4g}",
            "Total variation, sup |P(A) − π(A)|, which is half the L1 distance:",
            "    step     bound  measured     noise",
        ]
        lines += [
            f"{n:8d}{self.bound[n]:10.4f}{self.distance[n]:10.4f}{self.noise_floor[n]:10.4f}"
            for n in some_steps(len(self.bound) - 1)
        ]
        return "\n".join(lines)
