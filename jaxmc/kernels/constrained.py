"""Run any kernel in free coordinates, while the user sees natural ones."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.pytree import Node, select, static
from jaxmc.constraints import Constraint, Interval
from jaxmc.core.checks import describe, returned_scalar
from jaxmc.core.function import Function, as_function
from jaxmc.core.kernel import Events, Kernel, State, Tree
from jaxmc.core.position import Position, as_continuous, put, show_chain, take
from jaxmc.core.traits import Traits
from jaxmc.kernels.composite import Builder, as_builder, transparent


class Space(Node):
    """Constraints by entry, in the user's order. The name None stands for the whole position."""

    names: tuple[str | None, ...] = static()
    constraints: tuple[Constraint | Function, ...]

    def prepare(self, position: Position) -> Position:
        for name in self.names:
            if name is not None and (not isinstance(position, Mapping) or name not in position):
                raise ValueError(
                    f"constraints names {name!r}, but the position is {describe(position)}."
                )
            if not hasattr(take(position, name), "shape"):
                raise TypeError(
                    f"A constraint applies to one array, but {name or 'the position'} is "
                    f"{describe(take(position, name))}. Give constraints as a dict by entry."
                )
            position = as_continuous(position, name)
        return position

    def _constraint(self, number: int, natural: Position) -> Constraint:
        """A function sees the free entries, and the constrained ones listed before its own."""
        constraint = self.constraints[number]
        if isinstance(constraint, Constraint):
            return constraint
        later = self.names[number:]
        try:
            return _checked(
                later[0], constraint({k: x for k, x in natural.items() if k not in later})
            )
        except KeyError as error:
            if error.args[0] not in later:
                raise
            raise ValueError(
                f"The constraint of {later[0]!r} reads {error}, which must be listed before it."
            ) from None

    def constrain(self, free: Position) -> tuple[Position, Any]:
        """The natural position and the log Jacobian: −inf if rounding put it on a boundary."""
        natural, total, inside = free, 0.0, True
        for number, name in enumerate(self.names):
            constraint = self._constraint(number, natural)
            value, log_jacobian = constraint.constrain(take(free, name))
            natural, total = put(natural, name, value), total + log_jacobian
            inside &= constraint.survives_rounding(jax.lax.stop_gradient(value))
        return natural, jnp.where(inside, total, -jnp.inf)

    def unconstrain(self, natural: Position) -> Position:
        free = natural
        for number, name in enumerate(self.names):
            try:
                free = put(
                    free, name, self._constraint(number, natural).unconstrain(take(natural, name))
                )
            except ValueError as error:
                raise ValueError(f"For {name or 'the position'}: {error}") from None
        return free

    def contains(self, natural: Position) -> tuple[Array, ...]:
        return tuple(
            self._constraint(i, natural).contains(take(natural, name))
            for i, name in enumerate(self.names)
        )


def _checked(name: str | None, constraint: Any) -> Constraint:
    if not isinstance(constraint, Constraint):
        raise TypeError(
            f"The constraint of {name or 'the position'} must come from jaxmc.constraints, such as "
            f"positive or interval(0, 1), but it is {describe(constraint)}."
        )
    return constraint


def as_space(constraints: Any) -> Space:
    if isinstance(constraints, Space):
        return constraints
    if not isinstance(constraints, Mapping):
        return Space(names=(None,), constraints=(_checked(None, constraints),))
    each = [as_function(k, c) if callable(c) else _checked(k, c) for k, c in constraints.items()]
    return Space(names=tuple(constraints), constraints=tuple(each))


@jax.custom_jvp
def _unless_outside(total: Array, log_jacobian: Array) -> Array:
    return jnp.where(log_jacobian == -jnp.inf, -jnp.inf, total)


# The gradient outside is never used, and masking it would slow every term of the likelihood's.
_unless_outside.defjvp(lambda primals, tangents: (_unless_outside(*primals), tangents[0]))


class FreeDensity(Node):
    logdensity: Function
    space: Space

    def __call__(self, free: Position) -> Array:
        natural, log_jacobian = self.space.constrain(free)
        value = returned_scalar("logdensity", self.logdensity(natural))
        return _unless_outside(value + log_jacobian, log_jacobian)


class ConstrainedState(State):
    """`inner` is the inner kernel's state, in free coordinates."""

    inner: Any
    inside: tuple[Array, ...]
    names: tuple[str | None, ...] = static()
    descriptions: tuple[str, ...] = static()

    def check_start(self, positions: Position) -> None:
        for name, words, inside in zip(self.names, self.descriptions, self.inside, strict=True):
            for chain in np.flatnonzero(~np.asarray(inside).reshape(len(inside), -1).all(axis=1))[
                :1
            ]:
                entry = (
                    {name: positions[name]}
                    if isinstance(positions, Mapping) and name in positions
                    else positions
                )
                raise ValueError(
                    f"{name or 'x'} must be {words}, but chain {chain} starts at "
                    f"{show_chain(entry, chain)}. Start it strictly inside."
                )


class Constrained(Builder):
    logdensity: Function
    space: Space
    descriptions: tuple[str, ...] = static()

    def wrapped(self) -> Kernel:
        return self.build(FreeDensity(logdensity=self.logdensity, space=self.space), self.settings)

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
    logdensity: Callable[[Position], Any],
    inner: Callable[[Callable[[Position], Array]], Any],
    constraints: Any,
) -> Kernel:
    """Sample a density on a constrained set with a kernel that knows no bounds.

    The density, the start and the draws are all in natural terms. The inner kernel works in free
    coordinates, on the density with its Jacobian.

    Args:
        logdensity: of the natural position. It need not test the constraints.
        inner: makes a kernel from the free log density, such as `jaxmc.hmc`.
        constraints: one of `jaxmc.constraints` for an array position, or a dict of them by entry.
            For a bound that depends on other entries, give a function `position -> constraint`; it
            sees the unconstrained entries and those listed before it.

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
