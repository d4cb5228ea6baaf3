"""What all chains agree on."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.pytree import PyTree, Shared, instance_of
from jaxmc.random.elementary import uniform_from_bits
from jaxmc.random.threefry import threefry

# The fractional parts of the golden ratio and of √2.
_GOLDEN, _ROOT_TWO = np.uint32(0x9E3779B9), np.uint32(0x6A09E667)


class Clock(Shared):
    """A step counter that starts equal in every chain and stays so. The driver keeps one copy.

    Keep one in a state to make a choice that all chains share, such as a trajectory's length.
    `refresh` must carry it over, or inside a combinator it would start again at every step.

    Attributes:
        time: the number of ticks, modulo 2³².
    """

    time: Array

    @staticmethod
    def start() -> "Clock":
        """A clock at time 0."""
        return Clock(time=jnp.zeros((), np.uint32))

    def tick(self) -> "Clock":
        """The clock one step later."""
        return Clock(time=self.time + 1)

    def uniform(self) -> Array:
        """A pseudo-random number in (0, 1) for this step."""
        return uniform_from_bits(threefry(_GOLDEN, 0, 0, self.time)[0])

    def spread(self, other: bool = False) -> Array:
        """A number in (0, 1) from a sequence that covers it evenly; `other` is a second one."""
        return uniform_from_bits((self.time + 1) * (_ROOT_TWO if other else _GOLDEN))


is_clock = instance_of(Clock)


def advance_clocks(state: PyTree, before: PyTree, by: int = 1) -> PyTree:
    """`state` with each clock set `by` ticks after its twin in `before`."""
    return jax.tree.map(
        lambda new, old: Clock(time=old.time + np.uint32(by)) if is_clock(old) else new,
        state,
        before,
        is_leaf=is_clock,
    )
