"""Run any kernel in free coordinates, while the user sees natural ones."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.pytree import select, static
from jaxmc.constraints import Interval
from jaxmc.core import traits
from jaxmc.core.function import Function, as_function
from jaxmc.core.kernel import Events, Kernel, State, Tree
from jaxmc.core.position import On, Position, entry_names, show_chain
from jaxmc.core.traits import Traits
from jaxmc.core.types import KernelLike, KernelState, LogDensity
from jaxmc.kernels.combinators import cycle
from jaxmc.kernels.composite import Builder, as_builder, transparent
from jaxmc.kernels.entries import entries_of
from jaxmc.kernels.random_walk import random_walk
from jaxmc.kernels.restricted import restricted
from jaxmc.kernels.space import Constraints, FreeDensity, Space, as_space


class ConstrainedState(State):
    """`inner` is the inner kernel's state, in free coordinates."""

    inner: KernelState
    inside: tuple[Array, ...]
    names: tuple[On, ...] = static()
    descriptions: tuple[str, ...] = static()

    def check_start(self, positions: Position) -> None:
        entries = entries_of(positions) or {}
        for on, words, inside in zip(self.names, self.descriptions, self.inside, strict=True):
            outside = np.flatnonzero(~np.asarray(inside).reshape(len(inside), -1).all(axis=1))
            if len(outside):
                names = entry_names(on)
                shown = {name: entries[name] for name in names if name in entries} or positions
                raise ValueError(
                    f"{', '.join(names) or 'x'} must be {words}, but chain {outside[0]} starts at "
                    f"{show_chain(shown, int(outside[0]))}. Start it strictly inside."
                )


class Constrained(Builder):
    logdensity: Function
    space: Space
    descriptions: tuple[str, ...] = static()

    def wrapped(self) -> Kernel:
        density = FreeDensity(logdensity=self.logdensity, space=self.space)
        if not (angles := self.space.angles):
            return self.build(density, self.settings)
        unrolled = density.replace(space=self.space.unrolled())
        if traits.is_shift_invariant(kernel := self.build(unrolled)):
            return kernel.tuned(self.settings) if self.settings else kernel
        # Any other kernel keeps between the ends of an angle's range, so a walk must cross them.
        walk = (
            random_walk(unrolled)
            if angles == [None]
            else restricted(unrolled, random_walk, tuple(map(str, angles)))
        )
        both = cycle(self.build(density), angles=walk)
        return both.tuned(self.settings) if self.settings else both

    def prepare(self, position: Position) -> Position:
        position = self.space.prepare(position)
        typed = jax.eval_shape(
            lambda x: self.wrapped().prepare(self.space.unconstrain(x)), position
        )
        return jax.tree.map(lambda x, like: x.astype(like.dtype), position, typed)

    def start(self, position: Position) -> ConstrainedState:
        return ConstrainedState(
            position=position,
            inner=self.wrapped().start(self.space.unconstrain(position)),
            inside=self.space.contains(position),
            names=self.space.names,
            descriptions=self.descriptions,
        )

    def refresh(self, state: ConstrainedState, position: Position) -> ConstrainedState:
        return state.replace(
            position=position,
            inner=self.wrapped().refresh(state.inner, self.space.unconstrain(position)),
        )

    def step(self, key: Array, state: ConstrainedState) -> ConstrainedState:
        inner = self.wrapped()(key, state.inner)
        # A chain that stayed keeps its very numbers, which the round trip would round.
        pairs = zip(*(jax.tree.leaves(each.position) for each in (inner, state.inner)), strict=True)
        moved = functools.reduce(jnp.logical_or, (jnp.any(new != old) for new, old in pairs))
        if self.space.angles:
            inner = inner.replace(position=self.space.rewound(inner.position))
        return state.replace(
            position=select(moved, self.space.constrain(inner.position)[0], state.position),
            inner=inner,
        )

    def events(self, state: ConstrainedState) -> Events:
        return self.wrapped().events(state.inner)

    def tunables(self, position: Position) -> Tree:
        return self.wrapped().tunables(self.space.unconstrain(position))

    def signals(self, state: ConstrainedState) -> Tree:
        return self.wrapped().signals(state.inner)

    def traits(self) -> Traits:
        return transparent(self.wrapped())


def constrained(
    logdensity: LogDensity,
    inner: Callable[[LogDensity], KernelLike],
    constraints: Constraints,
) -> Kernel:
    """Sample a density on a constrained set with a kernel that knows no bounds.

    The density, the start and the draws are all in natural terms. The inner kernel works in free
    coordinates, on the density with its Jacobian.

    Args:
        logdensity: of the natural position. It need not test the constraints.
        inner: makes a kernel from the free log density, such as `jaxmc.hmc`.
        constraints: one of `jaxmc.constraints` for an array position, or a dict of them by the
            entries of a dict, NamedTuple or dataclass. For a bound that depends on other entries,
            give a function `position -> constraint`; it sees the unconstrained entries and those
            listed before it.

    Returns:
        A kernel for p(x), whose inner kernel samples p(T(u))·|det ∂T/∂u| for the map x = T(u).

    >>> import jax, jaxmc
    >>> from jaxmc.constraints import interval, positive
    >>> constraints = {"a": positive, "b": lambda p: interval(0, p["a"])}
    >>> kernel = jaxmc.constrained(lambda p: -p["a"], jaxmc.random_walk, constraints)
    >>> p = kernel(jax.random.key(0), kernel.init({"a": 2.0, "b": 1.0})).position
    >>> bool(0 < p["b"] < p["a"])
    True
    """
    space = as_space(constraints)
    # These words are static, so they leave out an interval's ends, which may change between runs.
    words = [
        "inside its interval"
        if type(each) is Interval
        else getattr(each, "description", "inside its constraint")
        for each in space.constraints
    ]
    return Constrained(
        logdensity=as_function("logdensity", logdensity),
        inner=as_builder(inner),
        space=space,
        descriptions=tuple(words),
    )
