"""Restart chains that warmup finds stranded far below the rest, and count them.

All chains share one step size and one metric. A chain that fell into a poor local mode, or far into
a tail, may never leave it, and among thousands of dispersed starts some always do. A chain
that may be in a mode with real mass is left where it is, so that the summary reports it.
"""

import jax
import numpy as np

from jaxmc.backend.pytree import PyTree

# In fractions of the warmup: late enough for most chains to have arrived, and early enough for a
# restarted chain to forget the one that it copied.
_TIMES = (0.2, 0.35, 0.5, 0.65)
_FEWEST_STEPS = 50


_NEGLIGIBLE = 10  # in nats of mass, after every allowance
# A gradient shows a coordinate's width given the others. With correlations the mode is wider, by
# a factor that one gradient cannot show: allow 10 a dimension, and 100 beyond the tenth.
_HIDDEN_WIDTH = np.log(10)
_FLATTEST = np.log(1e12)  # how much wider a coordinate counts as if its gradient is 0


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


def donors(
    logdensities: np.ndarray, gradients: PyTree, dimension: int, late: bool = False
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
    doubt = volume + _HIDDEN_WIDTH * (dimension - 1 + max(dimension - 10, 0))
    stranded, healthy = low & (gaps > _NEGLIGIBLE + doubt), chains[~low]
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
