"""The kinds of setting that `warmup` can tune, and the signals that drive them.

`Kernel.tunables` gives a kind for each field to tune, and `Kernel.signals` the matching signal.
"""

from jaxmc.core.tally import Visit
from jaxmc.core.tunables import Archive, Average, Ladder, Mean, Metric, Move, Scale

__all__ = ["Archive", "Average", "Ladder", "Mean", "Metric", "Move", "Scale", "Visit"]
