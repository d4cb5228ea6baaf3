"""Draws against time: traces, autocorrelation and running means."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.fft

from jaxmc import diagnostics
from jaxmc.core.checks import check_count
from jaxmc.plot.panels import BAND, EXACT, PLAIN, named_legend, panels, returned, scalars

_MOST_POINTS = 2000  # more than a panel has pixels
_MOST_DRAWS = 2**21
_FEWEST_FOR_BAND = 20
_WIDE = (5.0, 2.3)


def _band(panel: Any, steps: np.ndarray, values: np.ndarray) -> None:
    """The middle 50% and 90% of the chains at each step."""
    low, lower, upper, high = np.nanquantile(values, (0.05, 0.25, 0.75, 0.95), axis=0)
    style = {"color": BAND, "linewidth": 0}
    panel.fill_between(steps, low, high, alpha=0.2, label="90% of chains", **style)
    panel.fill_between(steps, lower, upper, alpha=0.3, label="50%", **style)
    # Paths that mix quickly would otherwise hide the band.
    panel.plot(steps, np.transpose([low, high]), color="navy", linewidth=0.8, zorder=3)


def _legend(axes: np.ndarray) -> None:
    panel = max(axes, key=lambda panel: len(panel.get_legend_handles_labels()[0]))
    if panel.get_legend_handles_labels()[0]:
        panel.legend(fontsize="small", ncols=3, loc="upper right", framealpha=0.8)


def trace(draws: Any, names: Any = None, *, chains: int = 3, ax: Any = None) -> Any:
    """The paths of the first `chains` chains, over a band of all.

    `draws` is a result, or a pytree of arrays `(chains, draws, ...)`. `names` is one or several
    names of entries or scalars, as in a summary; by default the first six scalars.
    """
    chosen, chains = scalars(draws, names), check_count("chains", chains, 0)
    axes = panels(ax, len(chosen), 1 + (len(chosen) > 3), _WIDE)
    for panel, (name, x) in zip(axes, chosen.items(), strict=True):
        steps = np.arange(0, x.shape[1], -(-x.shape[1] // _MOST_POINTS))
        if len(x) >= _FEWEST_FOR_BAND:
            sparse = steps[:: -(-len(steps) * len(x) // _MOST_DRAWS)]
            sparse = np.union1d(sparse, steps[-1:])
            _band(panel, sparse, x[:, sparse].astype(float))
        for number, path in enumerate(x[:chains]):
            panel.plot(steps, path[steps], color=f"C{1 + number % 9}", linewidth=0.6)
        panel.set_xlabel("draw")
        panel.set_ylabel(name, **PLAIN)
        panel.margins(x=0)
    _legend(axes)
    return returned(axes)


def _correlation(x: np.ndarray, lags: int) -> np.ndarray:
    """About the mean of all chains, since each one's own would bias a short chain's curve."""
    centred = x[:: -(-x.size // _MOST_DRAWS)].astype(float)
    centred -= centred.mean()
    width = scipy.fft.next_fast_len(x.shape[1] + lags, real=True)
    power = np.sum(np.abs(scipy.fft.rfft(centred, width)) ** 2, axis=0)
    covariance = scipy.fft.irfft(power, width)[: lags + 1] / (x.shape[1] - np.arange(lags + 1))
    return covariance / (covariance[0] if np.ptp(centred) > 0 else np.nan)


def autocorrelation(
    draws: Any, names: Any = None, *, max_lag: int | None = None, ax: Any = None
) -> Any:
    """Each scalar's autocorrelation, pooled over chains, as one curve in a single panel.

    By default the lags run to twice where the slowest curve falls under 0.05. A curve that levels
    off above 0 means that the chains disagree.
    """
    chosen = scalars(draws, names)
    count = next(iter(chosen.values())).shape[1]
    lags = count // 2 if max_lag is None else check_count("max_lag", max_lag, 0, count - 1)
    curves = {name: _correlation(x, lags) for name, x in chosen.items()}
    if max_lag is None:
        faded = [np.append(np.flatnonzero(~(np.abs(x) > 0.05)), lags)[0] for x in curves.values()]
        lags = max(2 * max(faded), 10)
    (panel,) = panels(ax, 1, 1, _WIDE)
    lines = [panel.plot(curve[: lags + 1])[0] for curve in curves.values()]
    panel.axhline(0, color="grey", linewidth=0.6)
    panel.set(xlabel="lag, in draws", ylabel="autocorrelation")
    panel.margins(x=0)
    named_legend(panel, lines, list(curves))
    return panel


def _running(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some counts of draws, and the mean and standard error after each."""
    counts = np.unique(np.geomspace(1, x.shape[1], 200).round().astype(int))
    stretches = np.add.reduceat(x, np.r_[0, counts[:-1]], axis=1, dtype=float)
    means = np.cumsum(stretches, axis=1) / counts
    if len(x) >= _FEWEST_FOR_BAND:
        return counts, means.mean(axis=0), means.std(axis=0, ddof=1) / np.sqrt(len(x))
    return counts, means.mean(axis=0), diagnostics.mcse(x) * np.sqrt(x.shape[1] / counts)


def running_mean(draws: Any, names: Any = None, *, exact: Any = None, ax: Any = None) -> Any:
    """The mean of all chains so far, in a band of two standard errors.

    The errors come from the spread of the chains, or under 20 chains from the whole run's error,
    scaled by 1/√draws. `exact` is a value to mark: one number, or a dict by scalar's name.
    """
    chosen = scalars(draws, names)
    axes = panels(ax, len(chosen), 1 + (len(chosen) > 3), _WIDE)
    for panel, (name, x) in zip(axes, chosen.items(), strict=True):
        counts, mean, error = _running(x)
        band = counts, mean - 2 * error, mean + 2 * error
        panel.fill_between(*band, color=BAND, alpha=0.25, linewidth=0, label="±2 errors")
        panel.plot(counts, mean, color=BAND)
        if (value := exact.get(name) if isinstance(exact, Mapping) else exact) is not None:
            panel.axhline(value, color=EXACT, linestyle="--", linewidth=1, label="exact")
        panel.set(xscale="log", xlabel="draws of each chain")
        panel.set_ylabel(f"mean of {name}", **PLAIN)
        panel.margins(x=0)
    _legend(axes)
    return returned(axes)
