"""Generalised Gibbs: move along the orbit of a group (Liu and Sabatti 2000)."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc import random
from jaxmc.core.accept import DensityKernel
from jaxmc.core.checks import describe
from jaxmc.core.function import Function, as_function
from jaxmc.core.kernel import Events, Kernel, State, Tree, without_position
from jaxmc.core.position import On, Position, as_continuous, check_on, put, take, vector_type
from jaxmc.core.traits import Traits
from jaxmc.core.types import KernelState, Key, LogDensity
from jaxmc.groups import Group
from jaxmc.kernels.composite import (
    Builder,
    along_lines,
    as_builder,
    logdensity_after,
    refresh_with_known,
)
from jaxmc.kernels.slice.sampler import slice_sampler


class GroupMoveState(State):
    """`inner` is what the scalar kernel's last step learned."""

    logdensity: Array
    inner: KernelState


class GroupMove(Builder, DensityKernel):
    group: Group

    def prepare(self, position: Position) -> Position:
        return as_continuous(position, self.on)

    def _zero(self, position: Position) -> Array:
        return jnp.zeros((), vector_type(take(position, self.on)))

    def start(self, position: Position) -> GroupMoveState:
        value, zero = self.evaluate(position), self._zero(position)
        inner = self.build(lambda t: value + 0 * t, self.settings).start(zero)
        return GroupMoveState(position=position, logdensity=value, inner=without_position(inner))

    def refresh(self, state: GroupMoveState, position: Position) -> GroupMoveState:
        return state.replace(position=position, logdensity=self.evaluate(position))

    def step(self, key: Key, state: GroupMoveState) -> GroupMoveState:
        group_key, inner_key = random.split(key)
        group, x = self.group.chosen(group_key), take(state.position, self.on)
        # In the orbit's own coordinate the density does not depend on where on it the chain is,
        # so any kernel is valid, an independence sampler included.
        here = (self._zero(state.position) + group.coordinate(x)).astype(vector_type(x))

        def on_orbit(place: Array) -> Array:
            value = self.evaluate_at(state.position, group.act(place - here, x))
            return jnp.where(
                group.covers(place, x), value + group.log_volume(place - here, x), -jnp.inf
            )

        kernel = self.build(on_orbit, self.settings)
        moved = kernel(
            inner_key, refresh_with_known(kernel, state.inner, here, on_orbit, state.logdensity)
        )
        t = moved.position - here
        return GroupMoveState(
            position=put(state.position, self.on, group.act(t, x)),
            logdensity=logdensity_after(kernel, moved, on_orbit) - group.log_volume(t, x),
            inner=without_position(moved),
        )

    def traits(self) -> Traits:
        return along_lines(self, self.wrapped())

    def events(self, state: GroupMoveState) -> Events:
        return self.wrapped().events(state.inner)

    def tunables(self, position: Position) -> Tree:
        return self.build(lambda t: 0.0, self.settings).tunables(self._zero(position))

    def signals(self, state: GroupMoveState) -> Tree:
        return self.build(lambda t: 0.0, self.settings).signals(state.inner)


class GroupGibbs(Kernel):
    group: Group
    draw: Function

    def prepare(self, position: Position) -> Position:
        return as_continuous(position, self.on)

    def step(self, key: Key, state: State) -> State:
        moved = self.group.act(self.draw(key, state.position), take(state.position, self.on))
        return State(position=put(state.position, self.on, moved))

    def traits(self) -> Traits:
        return Traits(stays_finite=False)


def _check_group(group: Any) -> Group:
    if not isinstance(group, Group):
        raise TypeError(
            f"group must come from jaxmc.groups, such as jaxmc.groups.scaling(), "
            f"not {describe(group)}."
        )
    return group


def group_move(
    logdensity: LogDensity,
    group: Group,
    inner: Callable[[Callable[[Array], Array]], Any] = slice_sampler,
    *,
    on: On = None,
) -> Kernel:
    """Transform the entries in `on` by an element t with density ∝ π(t·x)·|Jacobian|.

    With a translation this is Gibbs along a direction. A group move stays on its orbit, so put it
    in a `cycle`.

    Args:
        logdensity: `position -> scalar`, up to a constant, `-inf` outside the support.
        group: one from `jaxmc.groups`.
        inner: makes the scalar kernel that samples t from its log density. Warmup tunes it.
        on: the entries of a dict position to move; by default all.

    Returns:
        A kernel whose state has `logdensity`, and the scalar kernel's state in `inner`.

    Reference:
        Liu and Sabatti (2000).

    >>> import jax, jax.numpy as jnp, jaxmc
    >>> diagonal = jaxmc.groups.translation([1, 1])
    >>> kernel = jaxmc.group_move(lambda x: -0.5 * jnp.sum(x**2), diagonal)
    >>> x = kernel(jax.random.key(0), kernel.init([0.0, 0.0])).position
    >>> bool(x[0] == x[1] != 0)
    True
    """
    return GroupMove(
        logdensity=as_function("logdensity", logdensity),
        group=_check_group(group),
        inner=as_builder(inner),
        on=check_on(on),
    )


def group_gibbs(group: Group, draw: Callable[[Array, Position], Any], *, on: On = None) -> Kernel:
    """A group move whose element is drawn exactly, by `draw(key, position) -> t`.

    Between the two halves of a data augmentation, this is parameter expansion (Liu and Wu 1999).

    Args:
        group: one from `jaxmc.groups`.
        draw: `(key, position) -> t`, with density ∝ π(t·x)·|Jacobian| with respect to the left Haar
            measure.
        on: the entries of a dict position to move; by default all.

    Returns:
        A kernel whose state is the position alone.

    >>> import jax, jaxmc
    >>> def draw_shift(key, x):
    ...     return jaxmc.random.normal(key) - x
    >>> kernel = jaxmc.group_gibbs(jaxmc.groups.translation(), draw_shift)
    >>> bool(abs(kernel(jax.random.key(0), kernel.init(100.0)).position) < 7)
    True
    """
    if callable(getattr(_check_group(group), "direction", None)):
        raise ValueError("group_gibbs needs a fixed direction, since draw must know it.")
    return GroupGibbs(group=group, draw=as_function("draw", draw), on=check_on(on))
