"""Independent draws from exactly the stationary distribution of a chain."""

from jaxmc.perfect.interruptible import fill, monotone_fill
from jaxmc.perfect.past import from_the_past, monotone_from_the_past
from jaxmc.perfect.rounds import PerfectSample

__all__ = ["PerfectSample", "fill", "from_the_past", "monotone_fill", "monotone_from_the_past"]
