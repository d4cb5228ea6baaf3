"""Independent draws from exactly the stationary distribution of a chain.

One call returns at most 4 GiB of draws. A matrix's probabilities are resolved to 2⁻³¹, and it is
refused if it is periodic or has several recurrent classes. The time to coalesce is at least the
mixing time. Without `follow`, `monotone_fill` tries up to 65,536 keys for each step, and a clear
change in the law of its draws under `update` raises `ValueError`.
"""

from jaxmc.perfect.interruptible import fill, monotone_fill
from jaxmc.perfect.past import from_the_past, monotone_from_the_past
from jaxmc.perfect.rounds import PerfectSample

__all__ = ["PerfectSample", "fill", "from_the_past", "monotone_fill", "monotone_from_the_past"]
