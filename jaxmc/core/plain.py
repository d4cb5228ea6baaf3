"""A user's own function or object, seen through the protocol."""

from typing import Any

import jax

from jaxmc.backend.pytree import Node, PyTree
from jaxmc.core.checks import describe
from jaxmc.core.function import Function, hold
from jaxmc.core.kernel import Kernel, State
from jaxmc.core.position import Position, as_position, conform
from jaxmc.core.traits import Traits, label
from jaxmc.core.types import KernelLike, KernelState, Key


class OwnState(Node):
    inner: PyTree

    @property
    def position(self) -> Position:
        return self.inner.position


class Plain(Kernel):
    """A function `(key, position) -> position`."""

    function: Function

    def step(self, key: Key, state: KernelState) -> Any:
        moved = self.function(key, state.position)
        return State(position=conform(f"The kernel {label(self)}", moved, state.position, None))

    def traits(self) -> Traits:
        return Traits(label=repr(self.function).strip("<>"), stays_finite=False)


class OwnKernel(Plain):
    """A callable with an `init` of its own, whose states have a `position`."""

    def start(self, position: Position) -> OwnState:
        inner = self.function.wrapped.init(position)
        if not hasattr(inner, "position"):
            raise TypeError(
                f"The init of {label(self)} must return a state with a .position, "
                f"but it returned {describe(inner)}."
            )
        return OwnState(inner=inner)

    def step(self, key: Key, state: KernelState) -> OwnState:
        return OwnState(inner=self.function(key, state.inner))


def as_kernel(kernel: object, name: str = "kernel") -> Kernel:
    if isinstance(kernel, Kernel):
        return kernel
    if not callable(kernel):
        raise TypeError(
            f"{name} must be a jaxmc kernel or a function (key, state) -> state, "
            f"but it is {describe(kernel)}."
        )
    return (OwnKernel if hasattr(kernel, "init") else Plain)(function=hold(kernel))


def outer_kernel(kernel: Kernel) -> KernelLike:
    """The inverse of `as_kernel`."""
    return kernel.function.wrapped if isinstance(kernel, Plain) else kernel


def inner_state(kernel: Kernel, state: KernelState) -> KernelState:
    """The state that `as_kernel`'s result works on, from the one that the user holds."""
    if isinstance(kernel, OwnKernel):
        return OwnState(inner=jax.tree.map(jax.numpy.asarray, state))
    return State(position=as_position(state)) if isinstance(kernel, Plain) else state


def outer_state(kernel: Kernel, state: KernelState) -> KernelState:
    """The inverse of `inner_state`."""
    if isinstance(kernel, OwnKernel):
        return state.inner
    return state.position if isinstance(kernel, Plain) else state
