"""Where the first release's manual imported these from. They are public as `jaxmc.tunables`."""

from jaxmc.core.tunables import Average, Ladder, Mean, Metric, Move, Scale

__all__ = ["Average", "Ladder", "Mean", "Metric", "Move", "Scale"]
