"""Restart chains that warmup finds stranded far below the rest, and count them.

All chains share one step size and one metric. A chain that fell into a poor local mode, or far into
a tail, may never leave it, and among thousands of dispersed starts some always do.
"""

from typing import Any

import numpy as np

# In fractions of the warmup: late enough for most chains to have arrived, and early enough for a
# restarted chain to forget the one that it copied.
_TIMES = (0.2, 0.35, 0.5, 0.65)
_FEWEST_STEPS = 50


def steps_of(steps: int) -> list[int]:
    return [round(time * steps) for time in _TIMES] if steps >= _FEWEST_STEPS else []


def donors(logdensities: np.ndarray, gradients: Any, dimension: int) -> np.ndarray:
    """For each chain, the chain whose state it should go on from: itself, unless it is stranded.

    A chain is stranded if it is far below the best fifth of the chains: by 25, plus 5 for each of
    up to ten dimensions, since a wider mode is lower. Where the log density itself varies widely,
    as in a funnel or in many dimensions, the gap is about twelve of its standard deviations.
    """
    chains = np.arange(len(logdensities))
    good, best = np.quantile(logdensities, (0.8, 0.95), method="higher")
    stranded = ~(logdensities >= good - max(25 + 5 * min(dimension, 10), 15 * (best - good)))
    healthy = chains[~stranded]
    if len(healthy):
        chains[stranded] = healthy[
            np.arange(stranded.sum()) * len(healthy) // max(stranded.sum(), 1)
        ]
    return chains


def in_words(restarted: Any) -> list[str]:
    if restarted is None or not (count := int(np.sum(restarted))):
        return []
    return [
        f"In warmup, {count:,} of {len(restarted):,} chains were stranded at a negligible density, "
        "and were restarted from others. To leave such chains alone, pass rescue=False."
    ]
