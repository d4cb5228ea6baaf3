"""Test the ranks for uniformity, and tell a wrong model from chains that mix poorly.

If the model is right, the true parameters are a draw from the posterior. So is every later state
of a chain that starts there, however slowly it mixes, and its ranks have the same law as theirs.
Poor mixing therefore distorts both alike. A wrong model distorts those of the true values alone.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import bdtr, bdtrc, ndtr

from jaxmc.results.summary.table import listed
from jaxmc.testing.calibration.ranks import BINS, RANKS, Ranks

# Each event is a range of bins: those below a point, or those between two symmetric ones.
_RANGES = [(0, end) for end in range(1, BINS)] + [(end, BINS - end) for end in range(1, BINS // 2)]
_EVENTS = np.array([[low <= x < high for low, high in _RANGES] for x in range(BINS)], np.float32)
_NOMINAL = np.diff(_RANGES)[:, 0] / BINS


@dataclass(frozen=True)
class CalibrationReport:
    """The outcome of simulation-based calibration. `jaxmc.plot.ranks` draws it.

    Attributes:
        verdict: `"calibrated"`, `"wrong model"`, or `"poor mixing"`, which leaves open whether the
            model is right.
        p_value: that all ranks are uniform, corrected for all the comparisons made.
        error_rate: the ranks fail if `p_value` is below this.
        ranks: for each quantity, from the least uniform to the most, the rank of its true value in
            each data set, among `draws` draws.
        draws: the number of posterior draws that a rank counts among.
        reasons: for the verdict, in words.
    """

    verdict: str
    p_value: float
    error_rate: float
    ranks: dict[str, np.ndarray] = field(repr=False)
    draws: int
    reasons: tuple[str, ...]

    @property
    def passed(self) -> bool:
        """The ranks are uniform, and the chains mixed."""
        return self.verdict == "calibrated"

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        headline = "Passed" if self.passed else f"FAILED, {self.verdict}"
        counts = (
            f"{len(next(iter(self.ranks.values()))):,} data sets, {len(self.ranks):,} quantities"
        )
        return "\n".join([f"{headline}: p = {self.p_value:.2g} ({counts}).", *self.reasons])


def _in_words(name: str, event: int, share: float) -> str:
    low, high = _RANGES[event]
    return (
        f"The true {name} was in the {'central' if low else 'lowest'} {(high - low) / BINS:.0%} of "
        f"its posterior in {share:.1%} of the data sets."
    )


def judge(
    names: list[str], ranks: Ranks, slow: list[str], impossible: int, error_rate: float
) -> CalibrationReport:
    """`slow` are the quantities that did not mix; `impossible` true values had no density."""
    count = len(ranks.truth)
    happened = _EVENTS[ranks.truth // (RANKS // BINS)]
    counts = happened.sum(axis=0).astype(int)
    tails = np.minimum(bdtr(counts, count, _NOMINAL), bdtrc(counts - 1, count, _NOMINAL))
    # Where tails underflow, the largest deviation is the worst.
    deviations = np.abs(counts - count * _NOMINAL) / np.sqrt(_NOMINAL * (1 - _NOMINAL))
    order = np.lexsort((-deviations.ravel(), tails.ravel()))
    quantities, events = np.unravel_index(order, tails.shape)
    p_values = np.minimum(1, 2 * tails.size * tails)
    quantity, event = quantities[0], events[0]
    p_value, worst_first = float(p_values[quantity, event]), dict.fromkeys(quantities.tolist())

    reasons = [_in_words(names[quantity], event, counts[quantity, event] / count)]
    verdict = "poor mixing" if slow or p_value < error_rate else "calibrated"
    if p_value < error_rate:
        failed = (names[x] for x in worst_first if p_values[x].min() < error_rate)
        reasons.append(f"The ranks are not uniform for {listed(failed)}.")
        control = ranks.control[:, quantity] @ _EVENTS[:, event]
        excess = happened[:, quantity, event] - control
        error = max(excess.std(ddof=1) / np.sqrt(count), 1 / count)
        if 2 * ndtr(-abs(excess.mean()) / error) < error_rate:
            verdict = "wrong model"
            reasons.append(
                f"Chains that started at the true values moved away, to a share of "
                f"{control.mean():.1%}, which poor mixing cannot cause. The log density is not "
                "that of the simulated model, or the kernel does not keep its target."
            )
    else:
        reasons = [f"The least even ranks: t{reasons[0][1:]}"]
    if verdict == "poor mixing":
        cause = f"did not mix in {listed(slow)}" if slow else "miss a part of some posteriors"
        reasons.append(
            f"The chains {cause}, and nothing shows that the model is wrong. Reparameterise it, "
            "declare its constraints, narrow a diffuse prior, or pass another kernel as inner=."
        )
    if impossible:
        reasons.append(
            f"The log density is not finite at the true parameters of {impossible:,} data sets."
        )
    by_name = {names[x]: ranks.truth[:, x] for x in worst_first}
    return CalibrationReport(verdict, p_value, error_rate, by_name, RANKS - 1, tuple(reasons))
