"""Figures that stay readable with thousands of chains. They need the extra `plot`.

Each function draws on the matplotlib axes given as `ax=`, or on a new figure, and returns them:
one `Axes` for one panel, and an array for several.
"""

from jaxmc.plot.distributions import marginals, pairs
from jaxmc.plot.reports import bound, ladder, ranks, warmup
from jaxmc.plot.series import autocorrelation, running_mean, trace

__all__ = [
    "autocorrelation",
    "bound",
    "ladder",
    "marginals",
    "pairs",
    "ranks",
    "running_mean",
    "trace",
    "warmup",
]
