"""Groups of transformations, for `jaxmc.group_move` and `jaxmc.group_gibbs`.

An element is a number t, and composition is addition: acting by s and then by t is acting by
s + t. In that parameter the Haar measure is dt, so a scaling's element is the *log* of its factor.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.pytree import Node, is_traced, static
from jaxmc.core.checks import check_count, check_values, returned_scalar
from jaxmc.core.function import Function, as_function, optional_function
from jaxmc.core.jacobian import log_jacobian
from jaxmc.core.position import (
    Position,
    conform,
    dimension,
    from_vector,
    map_setting,
    per_coordinate,
    to_vector,
)
from jaxmc.core.types import Key, Numbers

__all__ = ["custom", "rotation", "scaling", "translation"]


class Group(Node):
    """`x` is always the part of the position that the kernel moves."""

    def chosen(self, key: Key) -> "Group":
        """The group for this step, if it is one of a random family."""
        return self

    def act(self, t: Numbers, x: Position) -> Position:
        raise NotImplementedError

    def log_volume(self, t: Array, x: Position) -> Numbers:
        """The log Jacobian of `act` in x."""
        return 0.0

    def coordinate(self, x: Position) -> Numbers:
        """Where x is on its orbit: a function that `act(t, ·)` raises by t."""
        return 0.0

    def covers(self, coordinate: Array, x: Position) -> Numbers:
        """Which coordinates count each point of the orbit of x once."""
        return True


def _along(name: str, setting: Numbers, x: Position) -> Array:
    return jnp.broadcast_to(per_coordinate(name, setting, x), (dimension(x),))


def _not_all_zero(name: str, setting: Numbers) -> Numbers:
    setting = map_setting(lambda _, x: check_values(name, x, "finite", np.isfinite), name, setting)
    if not is_traced(setting) and not any(leaf.any() for leaf in jax.tree.leaves(setting)):
        raise ValueError(f"{name} must not be all zero, or nothing would move.")
    return setting


class Translation(Group):
    direction: Numbers

    def chosen(self, key: Key) -> Group:
        return Translation(direction=self.direction(key)) if callable(self.direction) else self

    def act(self, t: Numbers, x: Position) -> Position:
        return from_vector(to_vector(x) + t * _along("direction", self.direction, x), x)

    def coordinate(self, x: Position) -> Array:
        direction = _along("direction", self.direction, x)
        return jnp.sum(to_vector(x) * direction) / jnp.maximum(jnp.sum(direction**2), 1e-30)


class Scaling(Group):
    powers: Numbers

    def act(self, t: Numbers, x: Position) -> Position:
        return from_vector(to_vector(x) * jnp.exp(t * _along("powers", self.powers, x)), x)

    def log_volume(self, t: Array, x: Position) -> Array:
        return t * _along("powers", self.powers, x).sum()

    def coordinate(self, x: Position) -> Array:
        vector, powers = to_vector(x), _along("powers", self.powers, x)
        powers = jnp.where(vector == 0, 0, powers)
        logs = jnp.log(jnp.where(vector == 0, 1, jnp.abs(vector)))
        return jnp.sum(powers * logs) / jnp.maximum(jnp.sum(powers**2), 1e-30)

    def covers(self, coordinate: Array, x: Position) -> Array:
        # A zero never moves, so the density along its orbit may have no integral. Cutting any
        # other orbit short would let chains in from beyond the cut, and never back.
        pinned = jnp.any((to_vector(x) == 0) & (_along("powers", self.powers, x) != 0))
        return ~pinned | (jnp.abs(coordinate) < 40)


class Rotation(Group):
    plane: tuple[int, int] = static()

    def _pair(self, x: Position) -> tuple[Array, Array]:
        vector = to_vector(x)
        if max(self.plane) >= len(vector):
            raise ValueError(f"plane={self.plane} is beyond the {len(vector)} numbers that move.")
        return vector[self.plane[0]], vector[self.plane[1]]

    def act(self, t: Numbers, x: Position) -> Position:
        (a, b), index = self._pair(x), np.arange(dimension(x))
        vector = jnp.where(index == self.plane[0], a * jnp.cos(t) - b * jnp.sin(t), to_vector(x))
        return from_vector(
            jnp.where(index == self.plane[1], a * jnp.sin(t) + b * jnp.cos(t), vector), x
        )

    def coordinate(self, x: Position) -> Array:
        return jnp.arctan2(*self._pair(x)[::-1])

    def covers(self, coordinate: Array, x: Position) -> Array:
        return jnp.abs(coordinate) <= np.pi


class Custom(Group):
    action: Function
    jacobian: Function | None
    place: Function | None

    def act(self, t: Numbers, x: Position) -> Position:
        return conform("act", self.action(t, x), x, None)

    def log_volume(self, t: Array, x: Position) -> Array:
        if self.jacobian is None:
            return log_jacobian(lambda x: self.act(t, x), x)
        return returned_scalar("log_jacobian", self.jacobian(t, x))

    def coordinate(self, x: Position) -> Numbers:
        return 0.0 if self.place is None else returned_scalar("coordinate", self.place(x))


def translation(direction: Numbers = 1.0) -> Group:
    """x → x + t·direction.

    Args:
        direction: one number, or shaped like x; zeros leave a subset alone. It may also be a
            function `key -> direction`, for a new one at every step.

    Returns:
        The group, for `jaxmc.group_move` or `jaxmc.group_gibbs`.

    >>> import jax.numpy as jnp, jaxmc
    >>> jaxmc.groups.translation([1, -1, 0]).act(2.0, jnp.zeros(3)).tolist()
    [2.0, -2.0, 0.0]
    """
    if callable(direction):
        return Translation(direction=as_function("direction", direction))
    return Translation(direction=_not_all_zero("direction", direction))


def scaling(powers: Numbers = 1.0) -> Group:
    """x → x·exp(t·powers), with `powers` one number or shaped like x.

    The Jacobian counts every number as free, so a symmetric matrix needs `custom`.

    Args:
        powers: zeros leave a subset alone.

    Returns:
        The group, for `jaxmc.group_move` or `jaxmc.group_gibbs`.

    >>> import jax.numpy as jnp, jaxmc
    >>> jaxmc.groups.scaling([1, 0]).act(jnp.log(2.0), jnp.ones(2)).round(3).tolist()
    [2.0, 1.0]
    """
    return Scaling(powers=_not_all_zero("powers", powers))


def rotation(plane: tuple[int, int] = (0, 1)) -> Group:
    """Turn the two numbers of x at the indices `plane` by the angle t about the origin.

    Args:
        plane: two indices into the moving numbers, in `jax.tree.leaves` order.

    Returns:
        The group, for `jaxmc.group_move` or `jaxmc.group_gibbs`.

    >>> import jax.numpy as jnp, jaxmc
    >>> abs(jaxmc.groups.rotation().act(jnp.pi / 2, jnp.array([1.0, 0.0]))).round(3).tolist()
    [0.0, 1.0]
    """
    indices = [check_count("plane", index, 0) for index in plane]
    if len(set(indices)) != 2 or len(indices) != 2:
        raise ValueError(f"plane must be two different indices, but it is {plane}.")
    return Rotation(plane=(indices[0], indices[1]))


def custom(
    act: Callable[[Any, Position], Position],
    *,
    log_jacobian: Callable[[Array, Position], Any] | None = None,
    coordinate: Callable[[Position], Any] | None = None,
) -> Group:
    """The group that acts by `act(t, x)`.

    With `group_gibbs`, t may be any pytree, and the group need not commute.

    Args:
        act: `(t, x) -> x`, such that acting by s and then by t is acting by s + t.
        log_jacobian: `(t, x) -> scalar`; by default from autodiff.
        coordinate: any function of x that `act(t, ·)` raises by t. Without one, the inner kernel of
            `group_move` starts from t = 0 each time, and must treat all values of t alike, as an
            unbounded random walk or slice sampler does.

    Returns:
        The group, for `jaxmc.group_move` or `jaxmc.group_gibbs`.

    >>> import jax.numpy as jnp, jaxmc
    >>> shear = jaxmc.groups.custom(lambda t, x: x.at[0].add(t * x[1]))
    >>> shear.act(2.0, jnp.ones(2)).tolist()
    [3.0, 1.0]
    """
    return Custom(
        action=as_function("act", act),
        jacobian=optional_function("log_jacobian", log_jacobian),
        place=optional_function("coordinate", coordinate),
    )
