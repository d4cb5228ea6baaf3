"""`on=` for a kernel that has none of its own, and for a position that is not a dict."""

import dataclasses
from collections.abc import Callable

import jax
from jax.typing import ArrayLike

from jaxmc.backend.pytree import Node, static
from jaxmc.core.function import Function, as_function
from jaxmc.core.kernel import Events, Kernel, State, Tree
from jaxmc.core.position import On, entry_names
from jaxmc.core.traits import Traits
from jaxmc.core.types import KernelState, Key, LogDensity, Position
from jaxmc.kernels.composite import Builder, as_builder, transparent
from jaxmc.kernels.entries import get_entry, set_entry


class ConditionalDensity(Node):
    """The log density of the entries `on`, with the others as they are in `position`."""

    logdensity: Function
    position: Position
    on: On = static()

    def __call__(self, part: Position) -> ArrayLike:
        return self.logdensity(set_entry(self.position, self.on, part))


class RestrictedState(State):
    """`inner` is the inner kernel's state, whose position is the moving entries alone."""

    inner: KernelState


class Restricted(Builder):
    logdensity: Function

    def _at(self, position: Position) -> Kernel:
        density = ConditionalDensity(logdensity=self.logdensity, position=position, on=self.on)
        return self.build(density, self.settings)

    def prepare(self, position: Position) -> Position:
        part = self._at(position).prepare(get_entry(position, self.on))
        return set_entry(position, self.on, part)

    def validate(self, positions: Position) -> None:
        first = jax.tree.map(lambda leaf: leaf[0], positions)
        self._at(first).validate(get_entry(positions, self.on))

    def start(self, position: Position) -> RestrictedState:
        inner = self._at(position).start(get_entry(position, self.on))
        return RestrictedState(position=position, inner=inner)

    def refresh(self, state: RestrictedState, position: Position) -> RestrictedState:
        inner = self._at(position).refresh(state.inner, get_entry(position, self.on))
        return RestrictedState(position=position, inner=inner)

    def step(self, key: Key, state: RestrictedState) -> RestrictedState:
        inner = self._at(state.position)(key, state.inner)
        position = set_entry(state.position, self.on, inner.position)
        return RestrictedState(position=position, inner=inner)

    def tunables(self, position: Position) -> Tree:
        return self._at(position).tunables(get_entry(position, self.on))

    def signals(self, state: RestrictedState) -> Tree:
        return self.wrapped().signals(state.inner)

    def events(self, state: RestrictedState) -> Events:
        return self.wrapped().events(state.inner)

    def traits(self) -> Traits:
        label = "+".join(entry_names(self.on))
        return dataclasses.replace(transparent(self.wrapped()), label=label, moved_by=())


def restricted(logdensity: LogDensity, inner: Callable[[LogDensity], Kernel], on: On) -> Kernel:
    """Move the entries `on` by the kernel that `inner` makes from their conditional density."""
    return Restricted(
        logdensity=as_function("logdensity", logdensity), inner=as_builder(inner), on=on
    )
