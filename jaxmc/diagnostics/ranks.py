"""Ranks, folded ranks and order statistics of one scalar's draws, all from one sort."""

import functools

import numpy as np
from scipy.special import ndtr, ndtri

# Linear interpolation between these knots gives the normal quantile to within 1e-6.
KNOTS = np.linspace(-6.5, 6.5, 2**14 + 1)
KNOT_PROBABILITIES = ndtr(KNOTS)


class Ranking:
    """The distinct values ("levels") of an array, in order, with how often each occurs.

    A rejected proposal repeats a draw, so only the first draw of each run of repeats is sorted.
    """

    def __init__(self, draws: np.ndarray, dtype: type) -> None:
        self.shape, self.size, self.dtype = draws.shape, draws.size, dtype
        flat = draws.ravel()
        edges = _run_edges(flat)
        self.run_lengths = np.diff(edges)
        self.order, ordered = _sort(flat.take(edges[:-1]))
        level_edges = _run_edges(ordered)
        self.level_of_sorted = _run_numbers(level_edges)
        self.levels = ordered.take(level_edges[:-1]).astype(np.float64)
        # below[i] counts the draws under level i; its last entry counts them all.
        self.below = _running_total(self.run_lengths.take(self.order)).take(level_edges)

    def order_statistics(self, positions: np.ndarray) -> np.ndarray:
        """The values at these positions of the sorted draws."""
        return self.levels[np.searchsorted(self.below, positions, side="right") - 1]

    def scores(self) -> np.ndarray:
        """Each draw's normal score Φ⁻¹((rank − 3/8) / (size + 1/4)); ties share the mean rank."""
        return self._per_draw(self._normal_scores(self.below))

    def folded_scores(self) -> np.ndarray:
        """The normal scores of the distances from the median."""
        middle = np.array([(self.size - 1) // 2, self.size // 2])
        distances = np.abs(self.levels - self.order_statistics(middle).mean())
        # The distances fall and then rise, so a stable sort only has to merge two runs.
        order = np.argsort(distances, kind="stable")
        edges = _run_edges(distances.take(order))
        below = _running_total(np.diff(self.below).take(order)).take(edges)
        scores: np.ndarray = np.empty(len(order), self.dtype)
        scores[order] = self._normal_scores(below).take(_run_numbers(edges))
        return self._per_draw(scores)

    def _normal_scores(self, below: np.ndarray) -> np.ndarray:
        probabilities = np.add(below[:-1], below[1:], dtype=np.float64)
        probabilities += 0.25
        probabilities /= 2 * self.size + 0.5
        if self.dtype == np.float64 or len(below) < len(KNOTS):
            return ndtri(probabilities).astype(self.dtype)
        return np.interp(probabilities, KNOT_PROBABILITIES, KNOTS).astype(self.dtype)

    def _per_draw(self, per_level: np.ndarray) -> np.ndarray:
        per_run: np.ndarray = np.empty(len(self.order), self.dtype)
        per_run[self.order] = per_level.take(self.level_of_sorted)
        return np.repeat(per_run, self.run_lengths).reshape(self.shape)


def scores_of_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `Ranking.scores`, for many short rows at once; and the sorted rows."""
    size, order = rows.shape[1], np.argsort(rows, axis=1)
    order += size * np.arange(len(rows))[:, None]
    ordered = rows.take(order)
    is_edge = np.ones(rows.shape, bool)
    np.not_equal(ordered[:, 1:], ordered[:, :-1], out=is_edge[:, 1:])
    edges = np.flatnonzero(is_edge)
    lengths = np.diff(edges, append=rows.size)
    scores = np.empty(rows.size)
    scores[order.ravel()] = np.repeat(_by_twice_rank(size)[2 * (edges % size) + lengths], lengths)
    return scores.reshape(rows.shape), ordered


@functools.lru_cache(maxsize=1)
def _by_twice_rank(size: int) -> np.ndarray:
    return ndtri((np.arange(2 * size) + 0.25) / (2 * size + 0.5))


def _run_edges(values: np.ndarray) -> np.ndarray:
    """Where each run of equal values starts, and then the length of `values`."""
    is_edge = np.ones(len(values) + 1, bool)
    np.not_equal(values[1:], values[:-1], out=is_edge[1:-1])
    return np.flatnonzero(is_edge)


def _run_numbers(edges: np.ndarray) -> np.ndarray:
    """The run that each value is in. For short runs this is faster than `np.repeat`."""
    starts = np.zeros(edges[-1], np.int64)
    starts[edges[1:-1]] = 1
    return np.cumsum(starts, out=starts)


def _running_total(counts: np.ndarray) -> np.ndarray:
    totals = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=totals[1:])
    return totals


def _sort(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorting permutation and the sorted values.

    `np.sort` is several times faster than `np.argsort`, so each index rides in the low bits of an
    integer whose high bits order the values.
    """
    width = 8 * values.itemsize
    bits = values.view(f"i{values.itemsize}")
    # Negative floats sort backwards as integers; flipping all but their sign bit mends that.
    flips = bits >> (width - 1)
    flips &= 2 ** (width - 1) - 1
    flips ^= bits
    keys = np.left_shift(flips, 64 - width, dtype=np.int64)
    index_mask = 2 ** len(values).bit_length() - 1
    keys &= ~index_mask
    keys |= np.arange(len(values))
    keys.sort()
    keys &= index_mask
    ordered = values.take(keys)
    if np.any(ordered[1:] < ordered[:-1]):
        # Doubles that differ only in the bits given to the index: nearly sorted, so quick to fix.
        repair = np.argsort(ordered, kind="stable")
        return keys.take(repair), ordered.take(repair)
    return keys, ordered
