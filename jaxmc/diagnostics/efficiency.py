"""How much a correlated draw is worth: autocorrelation and effective sample size."""

from typing import Any

import numpy as np
import scipy.fft

from jaxmc.diagnostics.layout import check_method, is_count, map_arrays, map_scalars
from jaxmc.diagnostics.scalar import Scalar, diagnose
from jaxmc.diagnostics.spectrum import Chains


def autocorrelation(x: Any, *, max_lag: int | None = None, pooled: bool = False) -> Any:
    """Each chain's autocorrelation at lags 0 to `max_lag`, with shape `(chains, lags, ...)`.

    ρ(t) = Σᵢ (xᵢ − x̄)(xᵢ₊ₜ − x̄) / Σᵢ (xᵢ − x̄)², which is NaN for a constant chain. With
    `pooled=True` the chains give one curve of shape `(lags, ...)`, which stays above 0 at long
    lags if they disagree. The default is every lag.

    >>> autocorrelation([[1, -1, 1, -1]], max_lag=2).round(2)
    array([[ 1.  , -0.75,  0.5 ]])
    """

    def of_array(array: np.ndarray) -> np.ndarray:
        chains, draws = array.shape[:2]
        if max_lag is not None and not (is_count(max_lag) and 0 <= max_lag < draws):
            raise ValueError(
                f"max_lag must be an integer from 0 to {draws - 1} for chains of {draws} draws, "
                f"got {max_lag!r}"
            )
        lags = draws if max_lag is None else max_lag + 1
        if pooled:
            return map_scalars(lambda scalar: _pooled(scalar, lags), array, (lags,))
        return map_scalars(lambda scalar: _per_chain(scalar, lags), array, (chains, lags))

    return map_arrays(of_array, x)


def _pooled(draws: np.ndarray, lags: int) -> np.ndarray:
    scalar = Scalar(draws)
    if not scalar.diagnosable:
        return np.full(lags, np.nan)
    return Chains(scalar.standardise(draws), np.float64).autocorrelation(lags)


def _per_chain(draws: np.ndarray, lags: int) -> np.ndarray:
    centred = np.subtract(draws, draws[:, :1], dtype=np.float64)
    centred /= np.abs(centred).max(axis=1, keepdims=True)
    centred -= centred.mean(axis=1, keepdims=True)
    width = scipy.fft.next_fast_len(draws.shape[1] + lags - 1, real=True)
    products = scipy.fft.irfft(np.abs(scipy.fft.rfft(centred, width)) ** 2, width)
    return products[:, :lags] / products[:, :1]


def autocorrelation_time(x: Any) -> Any:
    """The integrated autocorrelation time τ = 1 + 2 Σ ρ(t): draws for each independent one.

    The sum pools the half chains and is cut off as for `ess(x, method="mean")`.

    >>> independent = np.random.default_rng(0).normal(size=(100, 1000))
    >>> round(autocorrelation_time(np.repeat(independent, 5, axis=1)))
    5
    """
    return diagnose(lambda scalar: scalar.plain.autocorrelation_time(), x)


def ess(x: Any, *, method: str = "bulk") -> Any:
    """The effective sample size of all chains together: the number of draws divided by τ.

    `method` says of what: `"bulk"`, the normal scores of the ranks, valid without moments;
    `"tail"`, the worse of the indicators of lying below the 5% and the 95% quantile; `"mean"`,
    the draws themselves (Vehtari et al. 2021). The result is NaN if no chain moved, a draw is not
    finite, or the chains have under four draws.

    >>> independent = np.random.default_rng(0).normal(size=(4, 5000))
    >>> round(ess(independent) / independent.size, 1).item()
    1.0
    """
    methods = {"bulk": Scalar.ess_bulk, "tail": Scalar.ess_tail, "mean": Scalar.ess_mean}
    check_method(method, methods)
    return diagnose(methods[method], x)
