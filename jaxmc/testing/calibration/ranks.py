"""Reduce each data set's draws to ranks, and to a measure of how well its chains mixed."""

from typing import NamedTuple

import numpy as np

from jaxmc.testing.calibration.posteriors import CHAINS, DRAWS

# A value is ranked among one draw fewer than there are, so that its possible ranks fill the bins.
RANKS, BINS = CHAINS * DRAWS, 20


class Ranks(NamedTuple):
    """Each array has the leading axes `(data sets, quantities)`.

    `truth` is the true value's rank among the draws. `control` is the share of each bin among the
    ranks of the chain that started at the true value. `autocorrelation_time` is in draws,
    and has a last axis for the location and the spread.
    """

    truth: np.ndarray
    control: np.ndarray
    autocorrelation_time: np.ndarray


def _ranks(generator: np.random.Generator, values: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Ties are broken at random, which keeps the ranks of an integer uniform."""
    below, not_above = (
        np.sum(compare(draws[..., None, :], values[..., None]), axis=-1, dtype=np.int16)
        for compare in (np.less, np.less_equal)
    )
    return generator.integers(below, not_above + 1)


def _autocorrelation_time(draws: np.ndarray) -> np.ndarray:
    """By batch means over half chains, of the draws and their distances from the median.

    Both are clipped, against heavy tails. Chains that disagree give about half a chain's length.
    """
    low, median, high = np.moveaxis(
        np.sort(draws)[..., [RANKS // 20, RANKS // 2, -RANKS // 20]], -1, 0
    )
    level = np.clip(draws, low[..., None], high[..., None]) - median[..., None]
    times = []
    for series in (level, np.abs(level)):
        means = series.reshape(*series.shape[:-1], 2 * CHAINS, -1).mean(axis=-1)
        variance = series.var(axis=-1)
        times.append(np.where(variance > 0, DRAWS // 2 * means.var(axis=-1, ddof=1) / variance, 1))
    return np.stack(times, axis=-1)


def ranks_of(generator: np.random.Generator, paths: np.ndarray) -> Ranks:
    """From the quantities `(data sets, draws, quantities)`, laid out as in `Paths`."""
    paths = np.ascontiguousarray(np.nan_to_num(paths, nan=-np.inf).swapaxes(1, 2))
    values, draws = np.split(paths, [1 + DRAWS], axis=-1)
    ranks = np.stack([_ranks(generator, x, y[:, 1:]) for x, y in zip(values, draws, strict=True)])
    bins = ranks[..., 1:, None] // (RANKS // BINS) == np.arange(BINS)
    with np.errstate(all="ignore"):
        times = _autocorrelation_time(draws)
    return Ranks(ranks[..., 0], bins.mean(axis=-2, dtype=np.float32), times)
