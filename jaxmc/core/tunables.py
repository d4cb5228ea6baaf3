"""How a kernel tells warmup what is tunable, without knowing how it is tuned.

`Kernel.tunables` gives a `Tunable` for each field to tune, and `Kernel.signals` the matching
signal. Signals add up: the sum over several steps, or zeros for a step not taken, is a signal.
A value may have leading axes, such as one for the rungs of a ladder.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.pytree import Node, PyTree, instance_of, static
from jaxmc.core.checks import describe
from jaxmc.core.factors import LowRank
from jaxmc.core.gaussian import Gaussian
from jaxmc.core.tally import Visit
from jaxmc.core.types import Numbers


def _as_float_array(value: Numbers) -> Array:
    if hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.floating):
        return value
    return jnp.asarray(value, float)


class Tunable(Node):
    """A field's present value. The subclass says by which rule warmup changes it."""

    value: Array

    def __post_init__(self) -> None:
        vars(self)["value"] = _as_float_array(self.value)


is_tunable = instance_of(Tunable)


class Mean(NamedTuple):
    """A signal that is averaged over chains.

    Attributes:
        total: the sum of one chain's observations in a step, such as its acceptance probability.
        count: how many there were; 0 for a step that says nothing.
    """

    total: Numbers
    count: Numbers = 1.0


class Scale(Tunable):
    """Positive numbers, such as a step size, driven by a `Mean` signal.

    The optimizer of `warmup` moves log(value) with the gradient target − signal, so the value
    rises while the signal is above its target (Andrieu and Thoms 2008).

    Attributes:
        value: the present value.
        target: the mean signal to aim for, such as an acceptance rate.
        floor: the least value allowed.
        ceiling: the greatest value allowed.
        early_ceiling: a lower one for the first 45% of a warmup, or None.
    """

    target: Array
    floor: Numbers = 0.0
    ceiling: Numbers = float("inf")
    early_ceiling: Numbers | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["target"] = _as_float_array(self.target)


class Average(Tunable):
    """A running average of its `Mean` signal, over about the last eighth of the steps so far.

    Attributes:
        value: the present value.
    """


class Switch(Tunable):
    """1 early in a warmup, and 0 from then on: for a shortcut that would bias the draws.

    Its `Mean` signal is not used. A kernel that warmup hands back always has 0.

    Attributes:
        value: the present value. Warmup turns it on.
        until: the share of the warmup, under 1, for which it is on.
    """

    until: float = static()


class Ladder(Tunable):
    """Inverse temperatures, spaced to even out a `Mean` signal: each pair's rejection rate.

    Attributes:
        value: the present inverse temperatures, from 1 down. The two ends stay fixed.
    """


class Move(NamedTuple):
    """The signal of a `Metric`.

    Attributes:
        displacement: how far the step moved the position, as one vector; zero if it was rejected.
        gradient_change: how the gradient of the log density changed, if the kernel knows that.
    """

    displacement: Array
    gradient_change: Array | None = None


class Metric(Tunable):
    """A square root of the target's covariance (of the inverse mass matrix), learned from `Move`s.

    The kernel's step is the product of this and the `Scale` named "scale" beside it, which takes
    up any change of overall size.

    Attributes:
        value: a vector of standard deviations or, if `dense`, a matrix L with LLᵀ the covariance.
            It is a `LowRank` in a gradient kernel with `metric="low_rank"`.
        dense: whether correlations are learned.
    """

    value: PyTree
    dense: bool = static(default=False)

    def __post_init__(self) -> None:
        if not isinstance(self.value, LowRank):
            super().__post_init__()


class Archive(Tunable):
    """Positions that the chains had in the last third of the warmup, learned from `Visit`s.

    Attributes:
        value: a matrix with one position in each row. Warmup overwrites every row.
    """


def archive_of(vector: Array) -> Array:
    """An archive of copies of one position, with enough rows to show a shape in its dimension."""
    *leading, size = vector.shape
    rows = max(512, min(64 * size, 4096), 4 * size)
    return jnp.broadcast_to(vector[..., None, :], (*leading, rows, size))


class Normal(Tunable):
    """The normal distribution with the moments of an archive, learned from `Visit`s."""

    value: Gaussian  # type: ignore[assignment]

    def __post_init__(self) -> None:
        pass


def values_of(tunables: PyTree) -> PyTree:
    return jax.tree.map(lambda tunable: tunable.value, tunables, is_leaf=is_tunable)


def check_signals(tunables: PyTree, signals: PyTree, path: str = "") -> None:
    """Raise unless every tunable has a signal of its kind, and there is no other signal."""
    if is_tunable(tunables):
        kinds = {Metric: Move, Archive: Visit, Normal: Visit}
        wanted = next((x for kind, x in kinds.items() if isinstance(tunables, kind)), Mean)
        if isinstance(signals, wanted):
            return
        raise TypeError(
            f"The signal of the {type(tunables).__name__} {path!r} must be a "
            f"jaxmc.tunables.{wanted.__name__}, but it is {describe(signals)}."
        )
    if not isinstance(tunables, dict):
        raise TypeError(
            f"tunables must give {path!r} a kind from jaxmc.tunables, such as "
            f"Scale(value=..., target=...), but it gave {describe(tunables)}."
        )
    if tunables and isinstance(signals, dict) and not signals:
        raise TypeError(
            f"The kernel{f' {path}' if path else ''} defines tunables, so it must define "
            'signals(self, state) with the same keys, such as {"scale": '
            "jaxmc.tunables.Mean(state.acceptance)}."
        )
    if not isinstance(signals, dict) or set(signals) != set(tunables):
        raise ValueError(
            f"signals must return a dict with the keys of tunables, {list(tunables)}, but it "
            f"returned {describe(signals)}{f' for {path}' if path else ''}."
        )
    for name, tunable in tunables.items():
        check_signals(tunable, signals[name], f"{path}/{name}" if path else name)
