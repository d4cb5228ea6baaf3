"""Systematic scan, random scan and repetition."""

import dataclasses
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.pytree import Node, PyTree, is_traced, static
from jaxmc.core import tally
from jaxmc.core.checks import check_count, check_weights
from jaxmc.core.clock import Clock, advance_clocks
from jaxmc.core.kernel import Events, Kernel, State, Tree
from jaxmc.core.loops import branch, loop_for
from jaxmc.core.plain import as_kernel
from jaxmc.core.position import Position
from jaxmc.core.traits import Traits
from jaxmc.core.types import KernelLike, KernelState, Key, Numbers
from jaxmc.kernels.choice import pick
from jaxmc.kernels.composite import Composite, Wrapper, name_parts, restarts_at, transparent


class CycleState(State):
    """`parts[name]` is what that part's last step learned."""

    parts: dict[str, Any]


class Cycle(Composite):
    def start(self, position: Position) -> CycleState:
        return CycleState(position=position, parts=self.start_parts(position))

    def step(self, key: Key, state: CycleState) -> CycleState:
        for name, part_key in zip(self.names, random.split(key, len(self.names)), strict=True):
            state = self.step_part(name, part_key, state)
        return state


class MixtureState(CycleState):
    """`chosen` is the number of the part that took the last step."""

    chosen: Array
    clock: Clock


class Mixture(Composite):
    weights: Numbers
    shared: bool = static()

    def start(self, position: Position) -> MixtureState:
        parts, chosen = self.start_parts(position), jnp.full((), -1, np.int32)
        return MixtureState(position=position, parts=parts, chosen=chosen, clock=Clock.start())

    def step(self, key: Key, state: MixtureState) -> MixtureState:
        chosen = pick(state.clock.uniform() if self.shared else random.uniform(key), self.weights)
        steps = [partial(self.step_part, name, random.fold_in(key, 0)) for name in self.names]
        moved = branch(chosen, steps, state, key)
        if not self.shared:
            # Clocks must agree between chains, whichever parts each has chosen.
            moved = advance_clocks(moved, state)
        return moved.replace(chosen=chosen, clock=state.clock.tick())

    def of_part(self, name: str, state: MixtureState, counts: PyTree) -> PyTree:
        return tally.only_if(state.chosen == self.names.index(name), counts)

    def traits(self) -> Traits:
        if is_traced(self.weights):
            return super().traits()
        used = [part for part, weight in zip(self.parts, self.weights, strict=True) if weight > 0]
        return dataclasses.replace(super().traits(), moved_by=used)

    def part_for_restarts(self, name: str, states: KernelState) -> tuple[Array, PyTree] | None:
        # A chain may not have chosen this part since it started, so its caches say nothing.
        return restarts_at(self.named_parts()[name], states.position)


class RepeatState(Node):
    """`inner` is the state after the last repetition; `events` and `signals` add up all of them."""

    inner: KernelState
    events: Events
    signals: Tree

    @property
    def position(self) -> Position:
        return self.inner.position


class Repeat(Wrapper):
    kernel: Kernel
    times: int = static()

    def wrapped(self) -> Kernel:
        return self.kernel

    def prepare(self, position: Position) -> Position:
        return self.kernel.prepare(position)

    def validate(self, positions: Position) -> None:
        self.kernel.validate(positions)

    def _counts(self, inner: KernelState) -> tuple[Events, Tree]:
        return tally.countable((self.kernel.events(inner), self.kernel.signals(inner)))

    def _state(self, inner: KernelState, counts: tuple[Events, Tree]) -> RepeatState:
        return RepeatState(inner=inner, events=counts[0], signals=counts[1])

    def start(self, position: Position) -> RepeatState:
        inner = self.kernel.start(position)
        return self._state(inner, tally.nothing(self._counts(inner)))

    def refresh(self, state: RepeatState, position: Position) -> RepeatState:
        return state.replace(inner=self.kernel.refresh(state.inner, position))

    def step(self, key: Key, state: RepeatState) -> RepeatState:
        def once(number: Array, carry: PyTree) -> PyTree:
            inner = self.kernel(random.fold_in(key, number), carry[0])
            return inner, tally.add(carry[1], self._counts(inner))

        counts = tally.nothing((state.events, state.signals))
        return self._state(*loop_for(self.times, once, (state.inner, counts), key))

    def events(self, state: RepeatState) -> Events:
        return state.events

    def signals(self, state: RepeatState) -> Tree:
        return state.signals

    def tunables(self, position: Position) -> Tree:
        return self.kernel.tunables(position)

    def tuned(self, values: Tree) -> Self:
        return self.replace(kernel=self.kernel.tuned(values))

    def traits(self) -> Traits:
        return transparent(self.kernel)


def cycle(*kernels: KernelLike, **named: KernelLike) -> Kernel:
    """Apply each kernel in turn: a systematic scan.

    Each part sees a fresh log density after the others have moved.

    Args:
        *kernels: kernels, or plain functions `(key, position) -> position`. Results name each by
            the entries that it updates.
        **named: more of them, each under its keyword.

    Returns:
        A kernel whose state has, in `parts[name]`, what each part's last step learned.

    >>> import jax, jaxmc
    >>> def logdensity(p):
    ...     return -0.5 * (p["a"] ** 2 + (p["b"] - p["a"]) ** 2)
    >>> kernel = jaxmc.cycle(
    ...     jaxmc.random_walk(logdensity, on="a"),
    ...     jaxmc.conditional(lambda key, p: p["a"] + jaxmc.random.normal(key), on="b"))
    >>> sorted(kernel(jax.random.key(0), kernel.init({"a": 0.0, "b": 0.0})).parts)
    ['a', 'b']
    """
    return Cycle(**name_parts("cycle", kernels, named))


def mixture(
    *kernels: KernelLike, weights: Numbers = None, shared: bool = False, **named: KernelLike
) -> Kernel:
    """Apply one kernel, chosen at random with probabilities ∝ `weights`: a random scan.

    Among many chains, each with its own choice, every part runs at every step. With `shared=True`
    all chains make the same choice and only that part runs. The choices then follow a fixed
    pseudo-random sequence, whatever the key. Each chain is still exact, and the chains are
    independent given that sequence; but until they converge they share its luck, which no
    comparison between chains can see.

    Args:
        *kernels: as for `cycle`.
        weights: one for each part; by default equal.
        shared: whether all chains make the same choice.
        **named: as for `cycle`.

    Returns:
        A kernel whose state has `parts`, and the number of the part `chosen`.

    >>> import jax, jaxmc
    >>> small, large = (jaxmc.random_walk(lambda x: -0.5 * x**2, s) for s in (0.5, 5.0))
    >>> kernel = jaxmc.mixture(small, large, weights=(0.9, 0.1))
    >>> int(kernel(jax.random.key(0), kernel.init(0.0)).chosen) in (0, 1)
    True
    """
    parts = name_parts("mixture", kernels, named)
    weights = check_weights("weights", weights, len(parts["parts"]))
    return Mixture(**parts, weights=weights, shared=bool(shared))


def repeat(kernel: KernelLike, times: int) -> Kernel:
    """Apply `kernel` `times` times, as one step.

    Args:
        kernel: a kernel, or a plain function `(key, position) -> position`.
        times: a Python integer.

    Returns:
        A kernel whose state has the last repetition's in `inner`. Its events add up all of them.

    >>> import jax, jaxmc
    >>> kernel = jaxmc.repeat(lambda key, n: n + 1, 5)
    >>> int(kernel(jax.random.key(0), kernel.init(0)).position)
    5
    """
    return Repeat(kernel=as_kernel(kernel), times=check_count("times", times))
