"""The protocol: a kernel is a pure function `(key, state) -> state` for one chain."""

import re
from collections.abc import Mapping
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxmc.backend.compiling import compiled, under_trace
from jaxmc.backend.pytree import Node, static
from jaxmc.core.checks import describe
from jaxmc.core.position import On, Position, as_position, entry_names, take
from jaxmc.random.bits import check_key
from jaxmc.random.varying import vary_like

Events = dict[str, Any]
Tree = dict[str, Any]  # settings, or the signals that drive them, by field name


class State(Node):
    """Where a chain is. Kernels add their caches and what their last step learned."""

    position: Position


class Kernel(Node):
    """The base of every built-in kernel: a frozen, callable pytree.

    Users call `init` and the kernel itself. A subclass writes `start` and `step`, and overrides
    the other methods only if it has something to report or to tune.
    """

    on: On = static(default=None)

    def init(self, position: Any) -> Any:
        """The state of one chain at `position`."""
        position = self.prepare(as_position(position))
        if under_trace(position, self):
            return vary_like(self.start(position), position)
        self.validate(jax.tree.map(lambda leaf: np.asarray(leaf)[None], position))
        state = _start(self, position)
        if hasattr(state, "check_start"):
            alone = jax.tree.map(lambda leaf: np.asarray(leaf)[None], state)
            alone.check_start(alone.position)
        return state

    def __call__(self, key: Array, state: Any) -> Any:
        """One step of one chain."""
        check_key(key)
        if not isinstance(state, Node) or not hasattr(state, "position"):
            raise TypeError(
                f"state must come from kernel.init(position), but it is {describe(state)}."
            )
        if under_trace(key, state, self):
            return vary_like(self.step(key, state), key, state)
        return _step(self, key, state)

    def prepare(self, position: Position) -> Position:
        """Check the structure of a start, and give it the types that this kernel works in."""
        take(position, self.on)
        return position

    def validate(self, positions: Position) -> None:
        """Refuse bad values among concrete starts: NumPy arrays with a leading chain axis."""

    def start(self, position: Position) -> Any:
        return State(position=position)

    def step(self, key: Array, state: Any) -> Any:
        raise NotImplementedError

    def refresh(self, state: Any, position: Position) -> Any:
        """Take over a chain that another kernel moved to `position`, or whose target changed.

        This is the one way that caches are renewed. Clocks, and whatever else is not a function
        of the position, carry over from `state`. Like `events` and `signals`, it must not read
        `state.position`, which combinators drop from their parts.
        """
        return self.start(position)

    def events(self, state: Any) -> Events:
        """What the last step counted. The driver adds it up over the run."""
        return {}

    def tunables(self, position: Position) -> Tree:
        """The dial (see `core.dials`) of each field that warmup may move."""
        return {}

    def signals(self, state: Any) -> Tree:
        """What the last step saw that drives each of the tunables."""
        return {}

    def tuned(self, values: Tree) -> Self:
        """A copy with new values for its tunables."""
        return self.replace(**values)

    def standing(self, states: Any) -> Any:
        """Each chain's log density, if warmup may restart those far below the rest."""
        return None

    def named_parts(self) -> Mapping[str, "Kernel"]:
        """The kernels inside this one. Their events are under `events["parts"][name]`."""
        return {}

    def entries(self) -> frozenset[str] | None:
        """The entries of a dict position that a step can change; None if it can change any."""
        return None if self.on is None else frozenset(entry_names(self.on))

    def stays_finite(self) -> bool:
        """Whether a finite position is sure to stay so. If not, the driver watches every step."""
        return all(part.stays_finite() for part in self.named_parts().values())

    def is_memoryless(self) -> bool:
        """Whether the position alone is a Markov chain, as a ladder's cold rung is not."""
        return all(part.is_memoryless() for part in self.named_parts().values())

    def presence(self, positions: Position) -> Position | None:
        """Where some entries can be padding: for each leaf, a mask of the draws that have it."""
        masks = (part.presence(positions) for part in self.named_parts().values())
        return next((mask for mask in masks if mask is not None), None)

    def concerns(self, totals: Events) -> list[str]:
        """Reasons to distrust a run, beyond the common ones, from each chain's summed events."""
        return []

    def remarks(self, totals: Events) -> list[str]:
        """What else a summary should say that is no reason for distrust."""
        return []

    def reporter(self) -> "Kernel":
        """The kernel whose events these are: this one, unless it only wraps another."""
        return self

    @property
    def label(self) -> str:
        """What a summary calls this kernel when the user gave it no name."""
        kind = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(self).__name__).lower()
        return "+".join(entry_names(self.on)) or kind


# Outside a trace, one compiled program is far quicker than hundreds of single operations.
@compiled
def _start(kernel: Kernel, position: Position) -> Any:
    return kernel.start(position)


@compiled
def _step(kernel: Kernel, key: Array, state: Any) -> Any:
    return kernel.step(key, state)


def without_position(state: Any) -> Any:
    """A part's state without its copy of the position, which would cost a loop time to carry."""
    return state.replace(position=None) if "position" in vars(state) else state
