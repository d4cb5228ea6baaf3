"""When warmup does what, as fractions of its length."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

_GREEDY_UNTIL = 0.45  # metrics and ladders follow each window's evidence in full
_SHAPED_BY = 0.8  # until here they average over windows; then they are frozen
_AVERAGE_FROM = 0.85  # the scales that are returned are the average of the iterates from here


class Schedule(NamedTuple):
    """The step numbered `step`, from 0, of a warmup of `steps` steps."""

    step: Array
    steps: Array

    def ends_window(self, length: ArrayLike) -> Array:
        return ((self.step + 1) % length == 0) & (self.step < _SHAPED_BY * self.steps)

    def gain(self, length: ArrayLike) -> Array:
        """The weight of the window that ends now: 1 at first, then falling like 2/windows."""
        late = jnp.maximum(self.step - _GREEDY_UNTIL * self.steps, 0)
        return 2 * length / (2 * length + late)

    def averaging_weight(self) -> Array:
        """The weight of this iterate in the running average, which restarts while it is 1."""
        return 1 / jnp.maximum(self.step + 1 - jnp.floor(_AVERAGE_FROM * self.steps), 1)

    def next_is_before(self, share: float) -> Array:
        """Whether the next step is within the first `share` of the warmup."""
        return self.step + 1 < share * self.steps

    def is_early(self) -> Array:
        return self.next_is_before(_GREEDY_UNTIL)

    def is_last(self) -> Array:
        return self.step + 1 == self.steps
