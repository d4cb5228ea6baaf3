"""The map between a whole position and its free coordinates, made of each entry's constraint."""

from collections.abc import Callable, Mapping
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmc.backend.derivatives import unless
from jaxmc.backend.pytree import Node, PyTree, is_float, static
from jaxmc.constraints import Circular, Constraint, Interval, Positive
from jaxmc.core.checks import describe, returned_scalar
from jaxmc.core.function import Function, as_function
from jaxmc.core.position import On, Position, entry_names
from jaxmc.kernels.entries import entries_of, fields_of, get_entry, set_entry, without

# None, one constraint for an array, or by entry a constraint or a `position -> constraint`.
Constraints: TypeAlias = PyTree


class JointConstraint(Constraint):
    """A map of all the entries that have it, together: it takes and returns a dict of them."""

    def given(self, others: Position) -> Self:
        """The map at these natural values of the other entries."""
        raise NotImplementedError


def label(on: On) -> str:
    return ", ".join(entry_names(on)) or "the position"


class Space(Node):
    """Constraints by entry, in the user's order. The name None stands for the whole position."""

    names: tuple[On, ...] = static()
    constraints: tuple[Constraint | Function, ...]

    @property
    def angles(self) -> list[On]:
        pairs = zip(self.names, self.constraints, strict=True)
        return [name for name, each in pairs if isinstance(each, Circular)]

    def unrolled(self) -> "Space":
        """With no end to the range of any angle's free coordinate."""
        return self.replace(
            constraints=tuple(
                x.replace(is_unrolled=True) if isinstance(x, Circular) else x
                for x in self.constraints
            )
        )

    def rewound(self, free: Position) -> Position:
        """The same point, with each angle back in its range."""
        for name, each in zip(self.names, self.constraints, strict=True):
            if isinstance(each, Circular):
                free = set_entry(free, name, each.unconstrain(get_entry(free, name)))
        return free

    def has_bound(self, name: str | None) -> bool:
        named = (each for on in self.names for each in entry_names(on) or (None,))
        return name in named and name not in self.angles

    def prepare(self, position: Position) -> Position:
        """Check that the constrained entries are arrays, and make them floats."""
        for on in self.names:
            for name in entry_names(on) or (None,):
                if name is not None and name not in (entries_of(position) or {}):
                    raise ValueError(
                        f"constraints names {name!r}, but the position is {describe(position)}."
                    )
                if not hasattr(value := get_entry(position, name), "shape"):
                    raise TypeError(
                        f"A constraint applies to one array, but {label(name)} is "
                        f"{describe(value)}. Give constraints as a dict by entry."
                    )
                if not is_float(value):
                    position = set_entry(position, name, value.astype(float))
        return position

    def _constraint(self, number: int, natural: Position) -> Constraint:
        """A function sees the free entries, and the constrained ones listed before its own."""
        constraint = self.constraints[number]
        later = tuple(name for on in self.names[number:] for name in entry_names(on))
        if isinstance(constraint, JointConstraint):
            return constraint.given(without(natural, later))
        if isinstance(constraint, Constraint):
            return constraint
        try:
            return _checked(later[0], constraint(without(natural, later)))
        except KeyError as error:
            if error.args[0] not in later:
                raise
            raise ValueError(
                f"The constraint of {later[0]!r} reads {error}, which must be listed before it."
            ) from None

    def constrain(self, free: Position) -> tuple[Position, Array]:
        """The natural position and the log Jacobian: −inf if rounding put it on a boundary."""
        natural = free
        total: ArrayLike = 0.0
        inside: Array | bool = True
        for number, name in enumerate(self.names):
            constraint = self._constraint(number, natural)
            value, log_jacobian = constraint.constrain(get_entry(free, name))
            natural, total = set_entry(natural, name, value), total + log_jacobian
            inside &= constraint.survives_rounding(jax.lax.stop_gradient(value))
        return natural, unless(jnp.logical_not(inside), jnp.asarray(total))

    def unconstrain(self, natural: Position) -> Position:
        free = natural
        for number, name in enumerate(self.names):
            try:
                value = self._constraint(number, natural).unconstrain(get_entry(natural, name))
            except ValueError as error:
                raise ValueError(f"For {label(name)}: {error}") from None
            free = set_entry(free, name, value)
        return free

    def contains(self, natural: Position) -> tuple[Array, ...]:
        return tuple(
            self._constraint(i, natural).contains(get_entry(natural, name))
            for i, name in enumerate(self.names)
        )


def _checked(name: str | None, constraint: object) -> Constraint:
    if not isinstance(constraint, Constraint):
        raise TypeError(
            f"The constraint of {label(name)} must come from jaxmc.constraints, such as "
            f"positive or interval(0, 1), but it is {describe(constraint)}."
        )
    return constraint


def by_entry(constraints: Constraints) -> Constraints:
    """Constraints given in the position's own class, with None for a free field, become a dict."""
    if isinstance(constraints, Node) or (fields := fields_of(constraints)) is None:
        return constraints
    return {name: each for name, each in fields.items() if each is not None}


def as_space(constraints: Constraints) -> Space:
    if isinstance(constraints := by_entry(constraints), Space):
        return constraints
    if not isinstance(constraints, Mapping):
        return Space(names=(None,), constraints=(_checked(None, constraints),))
    joint = tuple(name for name, each in constraints.items() if isinstance(each, JointConstraint))
    checked: dict[On, Constraint | Function] = {
        name: as_function(name, each) if callable(each) else _checked(name, each)
        for name, each in constraints.items()
        if name not in joint
    }
    if joint:
        checked[joint] = constraints[joint[0]]
    return Space(names=tuple(checked), constraints=tuple(checked.values()))


def integer_range(name: str | None, value: Array, constraint: object) -> Interval:
    """The first and last values of an integer or boolean entry; an end is None if it has none."""
    if constraint is not None and not isinstance(constraint, Interval):
        raise TypeError(
            f"{name or 'The position'} holds integers, so its constraint must be an interval with "
            "fixed ends. If it is continuous, start it at a float such as 1.0."
        )
    if value.dtype == bool:
        return Interval(low=0, high=1)
    if isinstance(constraint, Positive):
        return Interval(low=1, high=None)
    return Interval(low=None, high=None) if constraint is None else constraint


class FreeDensity(Node):
    """The log density of the free coordinates: the natural one plus the log Jacobian."""

    logdensity: Callable[[Position], ArrayLike]
    space: Space

    def __call__(self, free: Position) -> Array:
        natural, log_jacobian = self.space.constrain(free)
        value = returned_scalar("logdensity", self.logdensity(natural))
        return unless(log_jacobian == -jnp.inf, value + log_jacobian)
