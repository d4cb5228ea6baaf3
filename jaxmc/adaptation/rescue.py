"""Pick out the chains that seem stranded far below the rest, from what a step has cached.

All chains share one step size and one metric. A chain that fell into a poor local mode, or far into
a tail, may never leave it, and among thousands of dispersed starts some always do. A chain
that may be in a mode with real mass is left where it is, so that the summary reports it.
A gradient gives no sure bound on that mass, so `probes.basins` must confirm each choice made here.
"""

import jax
import numpy as np

from jaxmc.backend.pytree import PyTree
from jaxmc.core.tunables import Move

# In fractions of the warmup: late enough for most chains to have arrived, and early enough for a
# restarted chain to forget the one that it copied.
_TIMES = (0.2, 0.35, 0.5, 0.65)
_FEWEST_STEPS = 50


NEGLIGIBLE = 10  # in nats of mass, after every allowance
# A gradient shows a coordinate's width given the others. With correlations the mode is wider, by
# a factor that one gradient cannot show: allow 10 a dimension, and 100 beyond the tenth.
_HIDDEN_WIDTH = np.log(10)
_FLATTEST = np.log(1e12)  # how much wider a coordinate counts as if its gradient is 0
_SKEW = 0.25  # the log volume that a coordinate may gain by not being normal

# E log |z| and the median of z², for a standard normal z.
_LOG_OF_NORMAL, _MEDIAN_OF_SQUARE = -0.635, 0.455


def steps_of(steps: int) -> list[int]:
    """The steps of a warmup after which stranded chains are restarted."""
    return [round(time * steps) for time in _TIMES] if steps >= _FEWEST_STEPS else []


def _extra_volume(gradients: PyTree, best: np.ndarray) -> np.ndarray:
    """The log of how much more volume each chain has around it than the `best` chains, or 0.

    A draw from N(μ, σ²) has a gradient of about 1/σ, so the log volume is −Σ log |gradient|.
    """
    total = np.zeros(len(best))
    for leaf in jax.tree.leaves(gradients):
        with np.errstate(divide="ignore", invalid="ignore"):
            widths = -np.log(np.abs(np.asarray(leaf, float).reshape(len(best), -1)))
            usual = np.median(widths[best], axis=0)
            wider = np.where(widths == np.inf, _FLATTEST, np.minimum(widths - usual, _FLATTEST))
        total += np.where(usual == np.inf, np.fmax(wider, 0), wider).sum(axis=1)
    return np.fmax(total, 0)


@np.errstate(all="ignore")
def _doubt_by_secants(gradients: PyTree, move: Move, best: np.ndarray, hidden: float) -> np.ndarray:
    """The most by which each chain's log mass may beat its log density, against the `best` chains.

    Along a move, a coordinate on its own shows its variance as −Δx/Δg, however far out it is. If Δx
    and −Δg have the correlation ρ, only a share 1 − ρ² of the directions can have a `hidden` width.
    """
    leaves = jax.tree.leaves(gradients)
    gradient = np.hstack([np.asarray(leaf, float).reshape(len(best), -1) for leaf in leaves])
    variances, size = -np.divide(*np.asarray(move, float)), gradient.shape[1]
    agreeing = np.mean((variances > 0) & np.isfinite(variances), axis=1)
    agreeing -= 3 * np.sqrt((agreeing * (1 - agreeing) + 1 / size) / size)
    correlation = np.sin(np.pi * np.maximum(agreeing - 0.5, 0))
    usual = _LOG_OF_NORMAL - np.mean(np.log(np.abs(gradient[best])), axis=0)
    wider = 0.5 * np.log(np.abs(variances)) - usual
    volume = np.where(np.isfinite(wider), np.minimum(wider, _FLATTEST), _FLATTEST).sum(axis=1)
    squared_radius = np.median(gradient**2 * np.abs(variances), axis=1) / _MEDIAN_OF_SQUARE
    climb = size / 2 * np.maximum(squared_radius - 1, 0)
    margin = _SKEW * size + 4 * np.sqrt(size)
    return np.maximum(volume, 0) + climb + (1 - correlation**2) * hidden + margin


def donors(
    logdensities: np.ndarray,
    gradients: PyTree,
    dimension: int,
    late: bool = False,
    move: Move | None = None,
) -> np.ndarray:
    """For each chain, the chain whose state it should go on from: itself, unless it is stranded.

    A chain is stranded if, against the best fifth of the chains, both of these hold:

    - Its density is lower by 25 nats, plus 5 for each of up to ten dimensions, or 1 once it is
      too `late` for the chain to be on its way. Where the log density itself varies widely, as in
      a funnel or in many dimensions, the gap must be about twelve of its standard deviations.
    - Its mass, the density times the volume that its gradient implies, is negligible.

    Args:
        logdensities: each chain's log density.
        gradients: their gradients, a pytree with a leading chain axis.
        dimension: how many numbers a position has.
        late: whether half of the warmup is over.
        move: each chain's last move, if known. It gives a second bound on the mass, which is the
            tighter one where many coordinates are nearly independent, as in a hierarchical model
            whose scale has collapsed.
    """
    chains = np.arange(len(logdensities))
    logdensities = np.where(np.isnan(logdensities), -np.inf, logdensities).astype(float)
    good, best = np.quantile(logdensities, (0.8, 0.95), method="higher")
    if not np.isfinite(good):
        return chains
    gaps = good - logdensities
    low = gaps > max(25 + (1 if late else 5) * min(dimension, 10), 15 * (best - good))
    if not low.any():
        return chains
    volume = _extra_volume(gradients, gaps <= 0)
    # A chain that is still climbing a wide mode understates its width and its height. So the part
    # of the volume that is beyond its own noise counts twice.
    volume += np.maximum(volume - 3 * np.sqrt(dimension), 0)
    hidden = _HIDDEN_WIDTH * (dimension - 1 + max(dimension - 10, 0))
    doubt = volume + hidden
    if move is not None and np.shape(move.displacement)[1:] == (dimension,):
        doubt = np.fmin(doubt, _doubt_by_secants(gradients, move, gaps <= 0, hidden))
    stranded, healthy = low & (gaps > NEGLIGIBLE + doubt), chains[~low]
    count = stranded.sum()
    chains[stranded] = healthy[np.arange(count) * len(healthy) // max(count, 1)]
    return chains


def in_words(restarted: np.ndarray | jax.Array | None) -> list[str]:
    """A line on how many chains were restarted, if any were."""
    if restarted is None or not (count := int(np.sum(restarted))):
        return []
    return [
        f"In warmup, {count:,} of {len(restarted):,} chains were stranded where the mass is "
        "negligible, and were restarted from others. To leave such chains alone, pass rescue=False."
    ]
