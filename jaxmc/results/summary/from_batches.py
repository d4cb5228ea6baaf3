"""One entry's statistics and faults from batch moments, when its draws are not in memory."""

import math
from typing import Any

import numpy as np

from jaxmc.diagnostics.batches import FEWEST_PIECES, Batches
from jaxmc.results.summary import convergence
from jaxmc.results.summary.convergence import Evidence, Finding, Segments
from jaxmc.results.summary.table import Row

_READ_AT_ONCE = 2**23  # numbers


def batches_of_stored(draws: Any) -> Batches:
    """One pass over an array `(chains, draws, ...)` that is read a slice at a time."""
    chains, count, *shape = draws.shape
    length = max(1, count // (4 if chains >= FEWEST_PIECES else 2 * FEWEST_PIECES))
    rows = max(1, _READ_AT_ONCE // max(1, chains * math.prod(shape)))

    def joined(parts: list[Batches]) -> Batches:
        lengths, means, squares = zip(*parts, strict=True)
        return Batches(np.concatenate(lengths), np.hstack(means), np.hstack(squares))

    def batch(start: int, stop: int) -> Batches:
        so_far: list[Batches] = []
        for first in range(start, stop, rows):
            block = np.asarray(draws[:, first : min(first + rows, stop)], float)
            mean = block[:, :1] + (block - block[:, :1]).mean(axis=1, keepdims=True)
            squares = np.sum((block - mean) ** 2, axis=1, keepdims=True)
            read = Batches(np.array([block.shape[1]], float), mean, squares)
            so_far = [joined([*so_far, read]).merged(1)]
        return so_far[0]

    return joined([batch(start, min(start + length, count)) for start in range(0, count, length)])


def _in_segments(batches: Batches) -> Batches:
    """Equally long stretches, about as many as the checks want."""
    equal = int(np.sum(batches.lengths == batches.lengths[0]))
    each = max(1, equal // convergence.segment_count(len(batches.means)))
    used = equal - equal % each
    return Batches(*(x[..., :used] for x in batches)).merged(used // each)


def _segments(
    batches: Batches, mean: float, sd: float, earlier: np.ndarray | None
) -> list[Segments]:
    """Of the scalar, and of its root mean square distance from the mean in each segment."""
    lengths, means, squares = batches
    level = (means - mean) / sd
    spread = np.sqrt(level**2 + squares / lengths / sd**2)

    def standardised(distances: np.ndarray) -> np.ndarray:
        # 0.6 is the deviation of |z|. A coin's distance from ½ varies only by rounding.
        return (distances - distances.mean()) / 0.6 * (distances.std() > 1e-4)

    before = None if earlier is None else (earlier - mean) / sd
    far = None if before is None else standardised(np.abs(before))
    return [Segments(level, before), Segments(standardised(spread), far)]


def _find(
    batches: Batches, earlier: np.ndarray | None, quantiles: np.ndarray, dtype: np.dtype, tests: int
) -> Finding:
    chains, count = len(batches.means), int(batches.lengths.sum())
    (mean, error), (variance, _) = batches.moments()
    _, means, squares = batches.merged(1)
    sd, moving = np.sqrt(variance * chains * count / (chains * count - 1 or np.nan)), squares > 0
    error = error if count == 1 or moving.any() else np.nan
    q5, median, q95 = quantiles
    row = Row(mean, sd, error, q5, median, q95, (sd / error) ** 2, np.nan, batches.rhat())
    parts = _in_segments(batches)
    segments = _segments(parts, mean, sd, earlier) if 0 < sd < np.inf else []
    # Without ranks, R-hat sees no difference in spread, so that is added from the segments.
    rhat = np.max([row.rhat, *(np.sqrt(1 + x.means.mean(axis=1).var()) for x in segments[1:])])
    resting = ~moving if moving.all() else parts.squares == 0
    variances = squares[:, 0] / max(count - 1, 1)
    moves = convergence.drifts(segments, tests), convergence.stuck(resting, segments)
    evidence = Evidence(row, count, dtype, means[:, 0], variances, resting, rhat, segments, *moves)
    return convergence.judge(evidence, tests)


def examine(
    batches: Batches, earlier: np.ndarray | None, quantiles: Any, dtype: np.dtype, tests: int
) -> tuple[Row, list[Finding]]:
    """An entry's row and its scalars' findings. `quantiles` may hold the row's three."""
    shape, findings = batches.means.shape[2:], []
    quantiles = np.full((3, *shape), np.nan) if quantiles is None else np.asarray(quantiles)
    for index in np.ndindex(shape):
        scalar = Batches(batches.lengths, batches.means[..., *index], batches.squares[..., *index])
        before = None if earlier is None else earlier[:, *index]
        findings.append(_find(scalar, before, quantiles[:, *index], dtype, tests))
    return convergence.stacked_rows(findings, shape), findings
