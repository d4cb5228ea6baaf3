"""The distribution of the draws of all chains: marginals and pairs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmc.backend.pytree import named_leaves
from jaxmc.core.checks import check_count
from jaxmc.plot.panels import BAND, EXACT, PLAIN, choose, panels, returned, scalars, whole_ticks
from jaxmc.sampling.recorders.histogram import RecordedHistogram

_MOST_DRAWS = 2**21
_MOST_PAIRED = 8


def _pooled(x: np.ndarray) -> np.ndarray:
    """All draws, or every few of millions. An odd stride sees both of two that alternate."""
    return x[:, :: -(-x.size // _MOST_DRAWS) | 1].astype(float).ravel()


def _edges(values: np.ndarray, bins: int) -> tuple[np.ndarray, bool]:
    """Bins over all but the far tails, and whether they are centred on whole numbers."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return np.array([0.0, 1.0]), False
    low, lower, upper, high = np.quantile(finite, (0.0005, 0.25, 0.75, 0.9995), method="nearest")
    if upper > lower:  # a heavy tail would squeeze the bulk into one bin
        low, high = max(low, lower - 10 * (upper - lower)), min(high, upper + 10 * (upper - lower))
    if np.all(finite == np.round(finite)) and max(-low, high) < 2**23:
        # A bin spans whole steps of the values' own grid, such as an Ising energy's 4.
        step = max(1, int(np.gcd.reduce(np.clip(finite - low, -(2**31), 2**31).astype(np.int64))))
        width = step * max(1, np.ceil((high - low) / step / bins))
        return low - step / 2 + width * np.arange((high - low) // width + 2), True
    margin = 0.02 * (high - low) or 0.5
    low, high = max(low - margin, finite.min()), min(high + margin, finite.max())
    return np.linspace(*((low, high) if low < high else (low - 0.5, low + 0.5)), bins + 1), False


def _bars(panel: Any, counts: np.ndarray, edges: np.ndarray, total: float) -> None:
    panel.stairs(counts / max(total, 1) / np.diff(edges), edges, fill=True, color=BAND, alpha=0.6)


def _histograms(draws: Any, names: Any, bins: int) -> dict[str, tuple[Any, ...]]:
    """By name: the counts, the edges, the number of draws, and whether they are whole numbers."""
    found = {}
    if isinstance(draws, RecordedHistogram):
        totals, edges = named_leaves(draws._totals), named_leaves(draws.edges)
        shapes = {name: x.shape[:-1] for name, x in totals.items()}
        for name, (entry, at) in choose(shapes, names).items():
            found[name] = totals[entry][at][1:-1], edges[entry][at], totals[entry][at].sum(), False
        return found
    for name, x in scalars(draws, names).items():
        values = _pooled(x)
        grid, whole = _edges(values, bins)
        found[name] = np.histogram(values, grid)[0], grid, len(values), whole
    return found


def marginals(
    draws: Any, names: Any = None, *, bins: int = 60, exact: Any = None, ax: Any = None
) -> Any:
    """A histogram of each scalar, scaled as a density.

    `draws` may also be what a `Histogram` recorded. `exact` is a density to draw over it: a
    function of an array of values, or a dict of them by scalar's name.
    """
    chosen = _histograms(draws, names, check_count("bins", bins, maximum=10_000))
    axes = panels(ax, len(chosen), 2 if len(chosen) == 4 else 3, (3.3, 2.5))
    for panel, (name, (counts, edges, total, whole)) in zip(axes, chosen.items(), strict=True):
        _bars(panel, counts, edges, total)
        grid = np.linspace(edges[0], edges[-1], 400)
        if whole:
            grid = np.unique(np.round(grid[1:-1])).astype(int)
            whole_ticks(panel.xaxis)
        if (density := exact.get(name) if isinstance(exact, Mapping) else exact) is not None:
            style = "." if whole else "-"
            panel.plot(grid, density(grid), style, color=EXACT, linewidth=1, label="exact")
            panel.legend(fontsize="small")
        panel.set_xlabel(name, **PLAIN)
    axes[0].set_ylabel("density")
    return returned(axes)


def _joint(panel: Any, across: np.ndarray, up: np.ndarray, edges: list[np.ndarray]) -> None:
    counts = np.histogram2d(across, up, edges)[0].T
    # The square root keeps the tails visible beside the peak.
    shade = np.ma.masked_equal(np.sqrt(counts), 0)
    panel.pcolormesh(*edges, shade, cmap="Blues", vmin=0, rasterized=True)


def pairs(draws: Any, names: Any = None, *, bins: int = 60, ax: Any = None) -> Any:
    """The joint density of each pair of scalars (by default of the first four), as shading.

    Two scalars make one panel. More make a square array with the marginals on its diagonal.
    """
    chosen = {name: _pooled(x) for name, x in scalars(draws, names, default=4).items()}
    if not 2 <= (count := len(chosen)) <= _MOST_PAIRED:
        raise ValueError(f"pairs needs from 2 to {_MOST_PAIRED} scalars, but was given {count}.")
    labels, values = list(chosen), list(chosen.values())
    edges = [_edges(x, check_count("bins", bins, maximum=2000))[0] for x in values]
    if count == 2:
        (panel,) = panels(ax, 1, 1, (4.5, 4.0))
        _joint(panel, values[0], values[1], edges)
        panel.set_xlabel(labels[0], **PLAIN)
        panel.set_ylabel(labels[1], **PLAIN)
        return panel
    axes = panels(ax, count**2, count, (2.0, 1.9)).reshape(count, count)
    for (row, column), panel in np.ndenumerate(axes):
        if column > row:
            panel.set_axis_off()
            continue
        if column < row:
            _joint(panel, values[column], values[row], [edges[column], edges[row]])
        else:
            _bars(panel, np.histogram(values[row], edges[row])[0], edges[row], len(values[row]))
            panel.set_yticks([])
        panel.set_xlim(edges[column][0], edges[column][-1])
        panel.set_xlabel(labels[column], **PLAIN)
        panel.set_ylabel(labels[row] if row else "", **PLAIN)
        panel.label_outer()
    return axes
