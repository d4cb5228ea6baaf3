"""Restart chains that warmup finds stranded far below the rest, and count them.

All chains share one step size and one metric. A chain that fell into a poor local mode, or far into
a tail, may never leave it, and among thousands of dispersed starts some always do.
"""

import numpy as np

# In fractions of the warmup: late enough for most chains to have arrived, and early enough for a
# restarted chain to forget the one that it copied.
_TIMES = (0.2, 0.35, 0.5, 0.65)
_FEWEST_STEPS = 50


def rescue_steps(steps: int) -> list[int]:
    return [round(time * steps) for time in _TIMES] if steps >= _FEWEST_STEPS else []


def donors(logdensities: np.ndarray, dimension: int) -> np.ndarray:
    """For each chain, the chain whose state it should go on from: itself, unless it is stranded.

    A chain is stranded if it is 25 + 5·dimension below the median. A mode that low holds under
    e⁻²⁵ of the mass unless it is 150 times as wide in every direction. Where the log density
    itself varies widely, as in a funnel, the gap must be wider still.
    """
    chains = np.arange(len(logdensities))
    median, high = np.quantile(logdensities, (0.5, 0.9), method="higher")
    stranded = ~(logdensities >= median - max(25 + 5 * dimension, 10 * (high - median)))
    healthy = chains[~stranded]
    if len(healthy):
        chains[stranded] = healthy[
            np.arange(stranded.sum()) * len(healthy) // max(stranded.sum(), 1)
        ]
    return chains
