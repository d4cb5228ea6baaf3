"""The one clock behind every `max_seconds`."""

import math
import time

from jaxmc.core.checks import one_positive
from jaxmc.sampling.hosts import agreed


class Deadline:
    """`seconds` from now, or never. It `has_cut` if some work was left half done for it."""

    def __init__(self, seconds: float | None) -> None:
        self.is_set, self._has_passed, self.has_cut = seconds is not None, False, False
        self._time = time.monotonic() + (
            math.inf if seconds is None else one_positive("max_seconds", seconds)
        )

    @property
    def seconds_left(self) -> float | None:
        return max(self._time - time.monotonic(), 1e-3) if self.is_set else None

    def is_past(self) -> bool:
        """The same answer in every process, all of which must ask."""
        if self.is_set and not self._has_passed:
            self._has_passed = bool(agreed(time.monotonic() >= self._time))
        return self._has_passed


class OutOfTime(Exception):
    """Work was left half done at a deadline. The one argument is what there is of it, or None."""
