"""Monte Carlo standard errors of the mean of all draws."""

import math
from typing import Any

import numpy as np

from jaxmc.diagnostics.layout import check_method, is_count, map_arrays, map_scalars
from jaxmc.diagnostics.scalar import Scalar, diagnose


def mcse(x: Any, *, method: str = "ess", batch_size: int | None = None) -> Any:
    """The Monte Carlo standard error of the mean over all chains and draws.

    - `"ess"`: sd / √ess(x, method="mean").
    - `"batch_means"`: from the spread of the means of disjoint batches of `batch_size` draws.
    - `"overlapping_batch_means"`: the same from every window of that length, which is steadier.
    - `"chains"`: sd(chain means) / √chains. It assumes nothing about autocorrelation and is valid
      from one draw a chain, but needs many independent chains.

    Batches must be much longer than the autocorrelation time. By default the N draws of all
    chains make batches of N^(2/3) / 2, or whole chains if those are shorter. The result is NaN
    if no chain moved, a draw is not finite, or there are too few draws.

    >>> draws = np.random.default_rng(0).normal(size=(100, 100))
    >>> print(mcse(draws).round(2), mcse(draws, method="chains").round(2))
    0.01 0.01
    """
    batched = {"batch_means": _batch_means, "overlapping_batch_means": _overlapping_batch_means}
    check_method(method, ("ess", *batched, "chains"))
    if batch_size is not None and method not in batched:
        raise ValueError(f"batch_size applies to the batch-means methods, not to {method!r}")
    if method == "ess":
        return diagnose(Scalar.mcse, x)
    if method == "chains":
        return map_arrays(lambda array: map_scalars(_across_chains, array), x)

    def from_batches(scalar: Scalar) -> float:
        size = _batch_size(batch_size, *scalar.draws.shape)
        centred = scalar.standardise(scalar.draws)
        centred -= centred.mean()
        return scalar.unit * np.sqrt(batched[method](centred, size) / centred.size)

    return diagnose(from_batches, x)


def _batch_size(requested: int | None, chains: int, draws: int) -> int:
    if requested is None:
        # Longer than the customary √N, whose bias of order τ / √N makes intervals too narrow.
        return draws // math.ceil(draws / ((chains * draws) ** (2 / 3) / 2))
    longest = draws if chains > 1 else draws // 2
    if not (is_count(requested) and 1 <= requested <= longest):
        raise ValueError(
            f"batch_size must be an integer from 1 to {longest} for {chains} chain(s) of {draws} "
            f"draws, got {requested!r}"
        )
    return requested


def _batch_means(centred: np.ndarray, size: int) -> float:
    """The asymptotic variance. Draws that fill no batch are dropped from each chain's start."""
    kept = centred[:, centred.shape[1] % size :]
    return size * kept.reshape(-1, size).mean(axis=1).var(ddof=1)


def _overlapping_batch_means(centred: np.ndarray, size: int) -> float:
    totals = np.cumulative_sum(centred, axis=1, include_initial=True)
    means = (totals[:, size:] - totals[:, :-size]) / size
    # Centring at the grand mean takes away the share size / N of a window mean's variance.
    return size * np.mean(means**2) / (1 - size / centred.size)


def _across_chains(draws: np.ndarray) -> float:
    scalar = Scalar(draws)
    varies = np.any(draws != draws[:, :1]) if draws.shape[1] > 1 else scalar.high > scalar.low
    if len(draws) < 2 or not (scalar.finite and varies):
        return np.nan
    return scalar.unit * scalar.standardise(draws).mean(axis=1).std(ddof=1) / np.sqrt(len(draws))
