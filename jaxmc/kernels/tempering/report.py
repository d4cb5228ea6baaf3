"""What a ladder's events say: how well it communicates, and the normalising constant."""

import math
from dataclasses import dataclass

import numpy as np

from jaxmc.core.estimate import Estimate, mean_over_chains
from jaxmc.core.kernel import Events
from jaxmc.storage.trees import storable

# The best ladders reject about half of their swaps, and lose little up to this rate.
_MOST_REJECTION = 0.7


@storable("ladder")
@dataclass(frozen=True, repr=False)
class LadderReport:
    """`betas` runs from 1 down. `swap_rates` has each pair's rate among the swaps that were tried,
    `barrier` is the sum of the rejection rates, and `round_trips` counts the journeys from the hot
    end to the cold end and back, over all ladders. With `fitted_rungs=`, `fitted` is the same for
    the second leg. `argument` names what sets the number of rungs."""

    betas: np.ndarray
    swap_rates: np.ndarray
    barrier: float
    round_trips: int
    fitted: "LadderReport | None" = None
    argument: str = "rungs"

    @property
    def suggested_rungs(self) -> int:
        """Twice the barrier. While rates are near 0 the barrier is higher than it looks."""
        return math.ceil(2 * self.barrier) + 1

    @property
    def warnings(self) -> list[str]:
        found = []
        rungs, rejection = len(self.betas), 1 - self.swap_rates
        advice = f"{self.argument}={max(self.suggested_rungs, rungs + 1)}, about twice the barrier"
        if self.barrier > _MOST_REJECTION * (rungs - 1):
            found.append(
                f"The ladder has too few rungs: {rungs} for a communication barrier of at least "
                f"{self.barrier:.1f}. Try {advice}."
            )
        elif np.any(rejection > 0.98):
            pair = int(np.nanargmax(rejection))
            found.append(
                f"The rungs at β = {self.betas[pair]:.3g} and {self.betas[pair + 1]:.3g} almost "
                "never swap, which cuts the ladder in two. Let warmup space it, or add rungs there."
            )
        if self.round_trips == 0:
            found.append(
                "No replica made a round trip between the hot and cold ends, so the weights of the "
                f"modes cannot be trusted. Run longer, or try {advice}. With heavy tails target^β "
                "has no finite integral, and needs a reference=."
            )
        return found

    def __repr__(self) -> str:
        rates = [f"{rate:9.3f}" for rate in self.swap_rates]
        lines = [
            f"{len(self.betas)} rungs, barrier {self.barrier:.2f}, "
            f"{self.round_trips:,} round trips",
            f"{'beta':>10}  swap rate with the next",
            *(f"{beta:10.4g}{rate}" for beta, rate in zip(self.betas, [*rates, ""], strict=True)),
        ]
        lines += [f"WARNING: {text}" for text in self.warnings]
        return "\n".join([*lines, f"Fitted leg: {self.fitted}"] if self.fitted else lines)


def ladder_report(betas: np.ndarray, totals: Events) -> LadderReport:
    swaps, tried = (totals[name].sum(axis=0, dtype=float) for name in ("swaps", "swaps_tried"))
    rates = np.where(tried > 0, swaps / np.maximum(tried, 1), np.nan)
    return LadderReport(betas, rates, float(np.nansum(1 - rates)), int(totals["round_trips"].sum()))


def require_evidence(
    betas: np.ndarray, has_reference: bool, normalised: bool, totals: Events
) -> None:
    if not has_reference or not normalised:
        raise ValueError(
            "The evidence cannot be had: a ladder measures only the ratio of the normalising "
            "constants at its two ends, and the hot end's is unknown. Give tempering a reference= "
            "that integrates to 1, such as the prior."
        )
    if betas[-1] != 0:
        raise ValueError(
            f"The evidence cannot be had: the ladder stops at β = {betas[-1]:g}, short of the "
            "reference. Let betas end at 0."
        )
    if totals["uncovered"].any():
        raise ValueError(
            "The evidence cannot be had: the target has mass where the reference is zero, which "
            "the ladder cannot weigh. Use a reference that covers the target."
        )


def stepping_stones(totals: Events) -> Estimate:
    """log Z = Σₖ log E[exp((βₖ − βₖ₊₁)·slope)] under rung k + 1 (Xie, Lewis, Fan, Kuo, Chen 2011).

    Each mean is pooled over ladders before its log is taken, so the bias falls with their number.
    The error is the spread between ladders of the linearised sum.
    """
    shift, total = totals["stones"]
    shift = np.where(total > 0, shift, -np.inf)
    largest = shift.max(axis=0)
    with np.errstate(all="ignore"):
        sums = np.where(total > 0, total * np.exp(shift - largest), 0)
        steps = totals["steps"][:, None]
        pooled = sums.sum(axis=0) / steps.sum()
        influence = ((sums / pooled - steps) / steps.mean()).sum(axis=1)
        return Estimate(
            float(np.sum(largest + np.log(pooled))), float(mean_over_chains(influence).error)
        )
