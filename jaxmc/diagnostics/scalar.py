"""The diagnostics of one scalar's draws, computed on demand and sharing their work."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from jaxmc.diagnostics.layout import map_arrays, map_scalars
from jaxmc.diagnostics.ranks import Ranking
from jaxmc.diagnostics.spectrum import Chains

# Each half of a chain needs a variance.
MIN_DRAWS = 4


class Scalar:
    """Float draws of shape `(chains, draws)`. The bulk of the arithmetic is done in `dtype`."""

    def __init__(self, draws: np.ndarray, dtype: type = np.float64) -> None:
        self.draws, self.dtype = draws, dtype
        self.low, self.high = float(draws.min()), float(draws.max())
        self.finite = math.isfinite(self.high - self.low)
        self.half = draws.shape[1] // 2
        # The middle draw of a chain of odd length belongs to neither half.
        self.middle = draws[:, self.half : draws.shape[1] - self.half].ravel()

    @property
    def diagnosable(self) -> bool:
        """Are the draws finite and enough, and did any chain move?"""
        if not self.finite or self.draws.shape[1] < MIN_DRAWS:
            return False
        return any(np.any(part != part[:, :1]) for part in (self.draws[:1], self.draws))

    @cached_property
    def halves(self) -> np.ndarray:
        """Rows 2c and 2c + 1 are the first and second half of chain c."""
        draws = np.delete(self.draws, self.half, axis=1) if self.middle.size else self.draws
        return draws.reshape(-1, self.half)

    @cached_property
    def origin(self) -> float:
        return float(self.draws.dtype.type(np.median(self.draws[:, -1])))

    @property
    def unit(self) -> float:
        """A power of two near the range, within what the draws' own type can hold."""
        limits = np.finfo(self.draws.dtype)
        exponent = math.frexp(self.high - self.low)[1]
        return 2.0 ** min(max(exponent, limits.minexp), limits.maxexp - 1)

    def standardise(self, draws: np.ndarray) -> np.ndarray:
        """Shift and scale, so that squares neither cancel, overflow nor vanish."""
        shifted = np.subtract(draws, self.origin, dtype=np.promote_types(draws.dtype, self.dtype))
        shifted /= self.unit
        return shifted

    @cached_property
    def plain(self) -> Chains:
        return Chains(self.standardise(self.halves), self.dtype)

    @cached_property
    def ranking(self) -> Ranking:
        return Ranking(self.halves, self.dtype)

    @cached_property
    def ranked(self) -> Chains:
        return Chains(self.ranking.scores(), self.dtype)

    def folded(self) -> Chains:
        return Chains(self.ranking.folded_scores(), self.dtype)

    def mean_and_sd(self) -> tuple[float, float]:
        halves, middle = self.plain, self.standardise(self.middle).astype(np.float64)
        mean = (self.half * halves.means.sum() + middle.sum()) / self.draws.size
        squares = (
            (self.half - 1) * halves.variances.sum()
            + self.half * np.sum((halves.means - mean) ** 2)
            + np.sum((middle - mean) ** 2)
        )
        return self.origin + self.unit * mean, self.unit * np.sqrt(squares / (self.draws.size - 1))

    def quantile(self, probability: float) -> float:
        """Interpolated linearly between order statistics, as by `np.quantile`."""
        position, fraction = divmod(probability * (self.draws.size - 1), 1)
        lower, upper = (self._order_statistic(int(position) + step) for step in (0, 1))
        return lower + fraction * (upper - lower)

    def _order_statistic(self, position: int) -> float:
        # Only the halves are sorted; the middle draws shift a position by at most their number.
        first = max(0, position - self.middle.size)
        window = np.arange(first, min(position + 1, self.halves.size))
        candidates = np.concatenate([self.ranking.order_statistics(window), self.middle])
        return float(np.partition(candidates, position - first)[position - first])

    def ess_mean(self) -> float:
        return self.halves.size / self.plain.autocorrelation_time()

    def ess_bulk(self) -> float:
        return self.halves.size / self.ranked.autocorrelation_time()

    def ess_tail(self) -> float:
        return min(self._ess_below(0.05), self._ess_below(0.95))

    def _ess_below(self, probability: float) -> float:
        below = self.halves <= self._order_statistic(int(probability * (self.draws.size - 1)))
        if below.all() or not below.any():
            # A discrete scalar's largest value can be its 95% quantile, which is then certain.
            return below.size
        return below.size / Chains(below, self.dtype).autocorrelation_time()

    def mcse(self) -> float:
        return self.mean_and_sd()[1] / np.sqrt(self.ess_mean())

    def rhat_split(self) -> float:
        return self.plain.rhat() if len(self.draws) > 1 else np.nan

    def rhat_rank(self) -> float:
        # Two values taken equally often fold to a constant, which says nothing: hence fmax.
        return np.fmax(self.ranked.rhat(), self.folded().rhat()) if len(self.draws) > 1 else np.nan


def diagnose(statistic: Callable[[Scalar], float], x: Any) -> Any:
    """`statistic` of every scalar in the pytree `x`; NaN for those that cannot be diagnosed."""

    def guarded(draws: np.ndarray) -> float:
        scalar = Scalar(draws)
        return statistic(scalar) if scalar.diagnosable else np.nan

    return map_arrays(lambda array: map_scalars(guarded, array), x)
