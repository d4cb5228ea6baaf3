"""Moments and autocovariances of `(chains, draws)` arrays, and the R-hat and τ made from them.

The formulas are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.fft

# Chains are processed in blocks that stay in the processor's cache.
BLOCK_DRAWS = 2**16

Statistic = Any  # a float, or an array of them with one for each scalar


class Chains:
    """Equally long series `(..., chains, draws)`, with each one's mean and variance.

    The arithmetic is in `dtype`. Leading axes hold other scalars, and results have those axes.
    """

    def __init__(self, series: np.ndarray, dtype: type) -> None:
        self.series, self.dtype = series, dtype
        self.count, self.length = series.shape[-2:]
        self.means, squares = np.empty((2, *series.shape[:-1]))
        for rows in self._blocks(self.length):
            block: np.ndarray = series[..., rows, :].astype(dtype)
            # Measured from its own first draw, a chain that stands still has variance exactly 0.
            block -= series[..., rows, :1]
            offsets = block.mean(axis=-1)
            block -= offsets[..., None]
            self.means[..., rows] = np.add(series[..., rows, 0], offsets, dtype=np.float64)
            squares[..., rows] = np.square(block, out=block).sum(axis=-1)
        self.variances = squares / max(self.length - 1, 1)
        self.within = self.variances.mean(axis=-1)
        self.between = self.means.var(axis=-1, ddof=1) if self.count > 1 else 0 * self.within
        self.pooled = self.within * (self.length - 1) / self.length + self.between

    def _blocks(self, width: int) -> Iterator[slice]:
        step = max(1, BLOCK_DRAWS // width)
        return (slice(first, first + step) for first in range(0, self.count, step))

    def rhat(self) -> Statistic:
        return np.sqrt(self.pooled / self.within)

    def autocorrelation(self, lags: int) -> np.ndarray:
        """ρ(t) = 1 − (W − mean autocovariance(t)) / pooled variance, for t below `lags`."""
        width = scipy.fft.next_fast_len(self.length + lags - 1, real=True)
        scalars, most = self.series.shape[:-2], min(self.count, max(1, BLOCK_DRAWS // width))
        power = np.zeros((*scalars, 2 * (width // 2 + 1)))
        padded = np.zeros((*scalars, most, width), self.dtype)
        for rows in self._blocks(width):
            means: np.ndarray = self.means[..., rows, None].astype(self.dtype)
            block = padded[..., : means.shape[-2], :]
            np.subtract(self.series[..., rows, :], means, out=block[..., : self.length])
            parts = scipy.fft.rfft(block).view(self.dtype)
            power += np.einsum("...ck,...ck->...k", parts, parts)
        # The transform is linear, so one inverse serves all chains.
        products = scipy.fft.irfft(power[..., ::2] + power[..., 1::2], width)[..., :lags]
        autocovariance = products / (self.count * self.length)
        correlation = 1 - (self.within[..., None] - autocovariance) / self.pooled[..., None]
        correlation[..., 0] = 1
        return correlation

    def autocorrelation_time(self) -> Statistic:
        """τ = 1 + 2 Σ ρ(t), cut off by Geyer's (1992) initial monotone sequence."""
        if not np.any(varies := self.pooled > 0):
            return self.pooled * np.nan
        all_lags = 2 * max(1, (self.length - 1) // 2)
        # The spread of the chain means hints at τ. Fewer lags need a shorter transform.
        likely_lags = 2 * int(3 * self.length * np.nanmax(self.between / self.pooled) + 16)
        # With many chains, though, there is too little noise for the sum ever to be cut off.
        worth_trying = 2 * likely_lags < all_lags and self.count < self.length
        for lags in (likely_lags, all_lags) if worth_trying else (all_lags,):
            correlation = self.autocorrelation(lags)
            pairs = correlation[..., ::2] + correlation[..., 1::2]
            if np.all(np.any(pairs <= 0, axis=-1) | ~varies):
                break
        numbers = np.arange(pairs.shape[-1])
        stop = np.argmax((pairs <= 0) | (numbers == numbers[-1]), axis=-1, keepdims=True)
        last, pair = (np.take_along_axis(x, stop, -1) for x in (correlation[..., ::2], pairs))
        last = np.where(pair >= 0, last, np.maximum(last, 0))[..., 0]
        time = 2 * np.minimum.accumulate(pairs, -1).sum(axis=-1, where=numbers < stop) - 1 + last
        if len(numbers) == 1:  # stopping before the only pair would give 0, whatever the draws
            time = 2 * pairs[..., 0] - 1
        # Antithetic chains can drive the sum to 0 or below.
        least = 1 / np.log10(self.count * self.length)
        return np.where(varies, np.maximum(time, least), np.nan)[()]
