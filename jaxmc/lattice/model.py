"""What every lattice model is: a callable pytree, the log density −β·E of one value a site."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.pytree import Node, PyTree
from jaxmc.core.checks import check_scalar, check_values, describe
from jaxmc.core.position import as_position
from jaxmc.core.types import Numbers, Position
from jaxmc.lattice.geometry import Block, Geometry
from jaxmc.lattice.graph import Graph
from jaxmc.lattice.grid import Grid


class Model(Node):
    """A subclass lists its `parameter_shapes`, and gives the energy and its local changes."""

    geometry: Geometry
    beta: Numbers
    _shown: ClassVar[tuple[str, ...]] = ()  # the static fields that `repr` lists

    def __init__(
        self, sites: tuple[int, ...] | Graph, periodic: bool | Sequence[bool], **parameters: PyTree
    ) -> None:
        if isinstance(sites, Graph) and periodic is not True:
            raise ValueError("periodic= is for a shape. A Graph has just the edges that it lists.")
        vars(self)["geometry"] = sites if isinstance(sites, Graph) else Grid(sites, periodic)
        self._set(parameters)

    def _set(self, parameters: dict[str, Any]) -> None:
        shapes = self.parameter_shapes()
        for name, value in parameters.items():
            if name not in shapes:
                raise TypeError(f"replace can change {', '.join(shapes)}, but not {name}.")
            array = check_values(name, value, "finite", np.isfinite)
            if not shapes[name]:
                check_scalar(name, array)
            elif array.shape not in ((), shapes[name]):
                raise ValueError(
                    f"{name} must be one number or an array of shape {shapes[name]}, but it is "
                    f"{describe(array)}."
                )
            vars(self)[name] = array
        check_values("beta", self.beta, "at least 0", lambda beta: beta >= 0)

    def replace(self, **parameters: PyTree) -> Self:
        """A copy with new values for some parameters, such as `beta`."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self))
        copy._set(parameters)
        return copy

    def __repr__(self) -> str:
        values = {name: vars(self)[name] for name in (*self._shown, *self.parameter_shapes())}
        shown = (f"{name}={describe(x) if np.ndim(x) else x}" for name, x in values.items())
        return f"{type(self).__name__}({self.geometry}, {', '.join(shown)})"

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a position."""
        return self.geometry.site_shape

    def __call__(self, position: Position) -> Array:
        energy = self.energy(position)
        return -jnp.asarray(self.beta, energy.dtype) * energy

    def energy(self, position: Position) -> Array:
        """The energy E of one position, in all and not per site."""
        raise NotImplementedError

    def magnetisation(self, position: Position) -> Array:
        """The order parameter of one position, per site."""
        raise NotImplementedError

    def components(self, values: Array) -> Array:
        """Each site's value as a vector, on a new first axis, for the two-point function."""
        raise NotImplementedError

    def checked(self, position: Position) -> Array:
        """`position` as an array, which has this model's shape and a type that it can use."""
        values = as_position(position)
        if getattr(values, "shape", None) != self.shape:
            hint = ""
            if isinstance(values, dict):
                hint = " Give the kernel on= with the name of the lattice's entry."
            elif getattr(values, "shape", ())[-len(self.shape) :] == self.shape:
                hint = " For many positions at once, use jax.vmap."
            raise ValueError(
                f"A position of this {type(self).__name__} model is an array of shape "
                f"{self.shape}, but it is {describe(values)}.{hint}"
            )
        return values

    def validate(self, positions: np.ndarray) -> None:
        """Refuse values that a site cannot take, in a NumPy array with a leading chain axis."""

    def parameter_shapes(self) -> dict[str, tuple[int, ...]]:
        """Each parameter is one number or has this shape."""
        raise NotImplementedError

    def change(self, block: Block, values: Array, new: Array) -> Array:
        """For each site of `block`, the change in E if it alone took its `new` value."""
        raise NotImplementedError
