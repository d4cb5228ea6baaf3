"""Figures that stay readable with thousands of chains. They need the extra `plot`.

Each function draws on the matplotlib axes given as `ax=`, or on a new figure, and returns them:
one `Axes` for one panel, and an array for several.

The default is the first six scalars, or four for `pairs`; one call takes at most 64, and `pairs` 8.
Histograms leave out the outer 0.05% on each side, and anything over 10 interquartile ranges beyond
the quartiles. Beyond two million draws of a scalar they use an evenly spaced sample, and a trace
shows at most 2,000 points. Names are shown as plain text, never as formulas.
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
