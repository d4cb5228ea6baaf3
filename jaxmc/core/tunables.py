"""How a kernel tells warmup what is tunable, without knowing how it is tuned.

`Kernel.tunables` holds a dial for each tunable field, and `Kernel.signals` holds the matching
signal. Signals add up: the sum over several steps, or zeros for a step not taken, is a signal.
A dial's value may have leading axes, such as one for the rungs of a ladder.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxmc.backend.pytree import Node, instance_of, static


class Tunable(Node):
    value: Array


is_tunable = instance_of(Tunable)


class Mean(NamedTuple):
    """A signal that is averaged over chains: a sum of observations and their number."""

    total: Any
    count: Any = 1.0


class Scale(Tunable):
    """Positive numbers. The optimizer raises one while its `Mean` signal is above `target`."""

    target: Array
    floor: Any = 0.0
    ceiling: Any = float("inf")


class Average(Tunable):
    """A running average of its `Mean` signal."""


class Ladder(Tunable):
    """Inverse temperatures, spaced to even out a `Mean` signal: each pair's rejection rate."""


class Move(NamedTuple):
    """How far a kernel moved the position, and how the gradient changed, if it knows that."""

    displacement: Array
    gradient_change: Array | None = None


class Metric(Tunable):
    """A square root of the target's covariance, learned from `Move` signals.

    It is a vector of deviations or, if `dense`, a matrix. The kernel's step is the product of
    this and the `Scale` named "scale" beside it, which takes up any change of overall size.
    """

    dense: bool = static(default=False)
