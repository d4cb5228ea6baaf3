"""Decide whether one scalar has converged, and if not, what kind of fault it has.

R-hat compares chains with each other, so it is above 1.01 whenever each is shorter than about 100
autocorrelation times, however many there are and however well they were warmed up. Many chains
allow two sharper questions: is their distribution still changing, and does each stay where it
was? A high R-hat is excused only if both answers are no.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from jaxmc.results.summary.table import Row

RHAT_LIMIT = 1.01
FEWEST_EFFECTIVE_DRAWS = 400
MANY_CHAINS = 64

_FALSE_ALARMS = 1e-4  # for the drift test, over all scalars of a summary together
_HARMLESS_MEMORY = 0.05  # the share of a variance that may stay with its chain
_FADING = 0.8  # memory that falls by this factor over half a run is on its way out
_UNFORGOTTEN_WARMUP = 0.5  # this much memory of the middle of the warmup means it was too short
# Chains that still diffuse are half as far again from their start at the end of a run as two
# thirds in, in mean square; those that have explored all they can reach are no further.
_DIFFUSING = 1.15
# Drift shows only if the chains' squared displacements add up to many variances.
_LEAST_TRAVEL = 100
_DRAWS_IN_SEGMENTS = 2**18


class Finding(NamedTuple):
    """One scalar's statistics, its kinds of fault, and each chain's mean and variance."""

    row: Row
    faults: list[str]
    means: np.ndarray
    variances: np.ndarray


def stacked_rows(findings: list[Finding], shape: tuple[int, ...]) -> Row:
    columns = np.array([found.row for found in findings], float).T.reshape(len(Row._fields), *shape)
    return Row(*(columns if shape else columns.tolist()))


class Segments(NamedTuple):
    """One scalar's mean in consecutive stretches of each chain: arrays `(chains, segments)`.

    `level` is for the standardised scalar and `spread` for its standardised distance from the
    centre. `earlier` may hold the same two for one draw of each chain, long before the first.
    """

    level: np.ndarray
    spread: np.ndarray
    earlier: tuple[np.ndarray, np.ndarray] | None = None


def segments_of(
    draws: np.ndarray, earlier: np.ndarray | None, quantiles: tuple[float, ...]
) -> Segments:
    """Quarters of `(chains, draws)`, clipped to the 5% and 95% quantiles against heavy tails."""
    low, centre, high = quantiles
    count = min(4, draws.shape[1])
    stride = max(1, min(draws.size // _DRAWS_IN_SEGMENTS, draws.shape[1] // 32))
    draws = draws[:, ::stride]
    draws = draws[:, draws.shape[1] % count :]
    if low == high:
        low, high = -np.inf, np.inf
    level = np.clip(draws, low, high) - centre
    unit = np.abs(level).max() or 1
    level = (level / unit).astype(np.float32)
    before = None if earlier is None else (np.clip(earlier, low, high) - centre) / unit
    means, firsts = [], []
    for fold in (np.positive, np.abs):
        values = fold(level)
        mean, deviation = values.mean(dtype=float), values.std(dtype=float)
        deviation = deviation if deviation > 1e-6 * abs(mean) else np.inf
        means.append((values.reshape(len(values), count, -1).mean(axis=2) - mean) / deviation)
        if before is not None:
            firsts.append((fold(before) - mean) / deviation)
    return Segments(means[0], means[1], (firsts[0], firsts[1]) if firsts else None)


def _drifts(means: np.ndarray, tests: int) -> bool:
    change = means[:, -1] - means[:, 0]
    threshold = -stdtrit(len(change) - 1, _FALSE_ALARMS / (4 * tests))
    return bool(abs(change.mean()) > threshold * change.std(ddof=1) / np.sqrt(len(change)))


def _covariance(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    products = (first - first.mean()) * (second - second.mean())
    return products.mean(), products.std() / np.sqrt(len(products))


def _memory(means: np.ndarray, earlier: np.ndarray | None) -> str | None:
    """None if the chains forget their past; else whether they are at least still exploring."""

    def lasting(first: np.ndarray) -> float:
        memory, error = _covariance(first, means[:, -1])
        return memory if memory > max(_HARMLESS_MEMORY, 3.5 * error) else 0

    of_warmup = lasting(earlier) if earlier is not None and earlier.std() > 0.5 else None
    if of_warmup == 0 or not means.any():
        return None
    if means.shape[1] < 4:
        return "unmixed"
    far, near = (_covariance(means[:, 0], means[:, other])[0] for other in (-1, 1))
    if not lasting(means[:, 0]) or far <= _FADING * near:
        return None
    nearer, further = np.sum((means[:, 2:] - means[:, :1]) ** 2, axis=0)
    exploring = further > max(_DIFFUSING * nearer, _LEAST_TRAVEL)
    return "unforgotten" if exploring and (of_warmup or 0) < _UNFORGOTTEN_WARMUP else "unmixed"


class Evidence(NamedTuple):
    """What a verdict needs besides the row. There are `segments` if there are many chains."""

    length: int
    dtype: np.dtype
    still: bool
    rhat: float
    segments: Segments | None


def faults(row: Row, evidence: Evidence, tests: int) -> list[str]:
    """The kinds of fault of one scalar among `tests`. "unforgotten" is a caveat, not a warning."""
    count, dtype, still, rhat, segments = evidence
    if not np.isfinite(row.mean):
        return ["non-finite"]
    if still:
        return ["constant"]
    found = []
    if dtype.kind == "f" and 0 < row.sd < 8 * np.spacing(dtype.type(abs(row.mean))):
        found.append("coarse")
    if row.ess_bulk < FEWEST_EFFECTIVE_DRAWS:
        found.append("few")
    mixing: list[str | None] = [] if rhat <= RHAT_LIMIT else ["unmixed"]
    if segments is not None:
        series = (segments.level, segments.spread)
        found += ["drifts"] * any(_drifts(means, tests) for means in series)
        mixing = mixing and list(map(_memory, series, segments.earlier or (None, None)))
    if "unmixed" in mixing:
        return [*found, "short" if count < 4 else "unmixed"]
    return found + ["unforgotten"] * ("unforgotten" in mixing)
