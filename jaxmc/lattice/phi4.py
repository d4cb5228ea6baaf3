"""Scalar φ⁴ field theory."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.pytree import Node, is_float, is_traced, static
from jaxmc.core.checks import check_count, check_values
from jaxmc.core.types import Key, Numbers, Position
from jaxmc.lattice.geometry import Block
from jaxmc.lattice.graph import Graph
from jaxmc.lattice.grid import Grid
from jaxmc.lattice.model import Model


class RandomBox(Node):
    grid: Grid
    sides: tuple[int, ...] = static()

    def __call__(self, key: Key) -> Array:
        shape = np.array(self.grid.shape, np.int32)
        corner = random.randint(key, len(shape), 0, shape, np.int32)
        inside = jnp.ones(self.grid.shape, bool)
        for axis, side in enumerate(self.sides):
            inside &= (self.grid.coordinate(axis) - corner[axis]) % shape[axis] < side
        return inside.astype(float)


class Phi4(Model):
    """The log density −β·S of a real field, S = Σ_bonds ½·(φ_i − φ_j)² + Σ_sites ½·m²·φ² + λ·φ⁴.

    `energy` gives the action S.

    Args:
        sites: the shape of a grid of any dimension, or a `Graph`.
        mass_squared: m², which may be negative if λ is positive.
        quartic: λ, at least 0.
        beta: the inverse temperature β.
        periodic: whether a grid wraps around: one flag, or one for each axis.

    >>> from jaxmc.lattice import Phi4
    >>> float(Phi4((3,), mass_squared=2.0, quartic=0.5).energy([1.0, 0.0, 0.0]))
    2.5
    """

    mass_squared: Numbers
    quartic: Numbers

    def __init__(
        self,
        sites: tuple[int, ...] | Graph,
        *,
        mass_squared: Numbers,
        quartic: Numbers,
        beta: Numbers = 1.0,
        periodic: bool | Sequence[bool] = True,
    ) -> None:
        super().__init__(sites, periodic, beta=beta, mass_squared=mass_squared, quartic=quartic)

    def parameter_shapes(self) -> dict[str, tuple[int, ...]]:
        return {"beta": (), "mass_squared": (), "quartic": ()}

    def _set(self, parameters: dict[str, Any]) -> None:
        super()._set(parameters)
        check_values("quartic", self.quartic, "at least 0", lambda quartic: quartic >= 0)
        if not is_traced(self.quartic) and self.quartic == 0:
            accepted = "positive when quartic is 0, or the density has no finite integral"
            check_values("mass_squared", self.mass_squared, accepted, lambda mass: mass > 0)

    def checked(self, position: Position) -> Array:
        field = super().checked(position)
        return field if is_float(field) else field.astype(float)

    def _potential(self, field: Array) -> Array:
        mass, quartic = (jnp.asarray(x, field.dtype) for x in (self.mass_squared, self.quartic))
        return field**2 * (mass / 2 + quartic * field**2)

    def energy(self, position: Position) -> Array:
        field = _wide(self.checked(position))
        kinetic = self.geometry.bond_sum(field, field.dtype.type(0.5), lambda a, b: (a - b) ** 2)
        return kinetic + jnp.sum(self._potential(field))

    def magnetisation(self, position: Position) -> Array:
        """The mean of the field."""
        return jnp.mean(_wide(self.checked(position)))

    def components(self, values: Array) -> Array:
        return _wide(values)[None]

    def random_box(self, sides: tuple[int, ...]) -> RandomBox:
        """A function `key -> field` that is 1 on a box of sites at a random place, and 0 elsewhere.

        As the direction of `jaxmc.groups.translation`, it shifts the whole box by one amount.
        """
        if not isinstance(self.geometry, Grid):
            raise ValueError("A Graph has no boxes. Give translation a mask of the nodes to shift.")
        if not isinstance(sides, tuple | list) or len(sides) != len(self.shape):
            raise ValueError(f"sides must be a shape that fits in {self.shape}, not {sides!r}.")
        pairs = zip(sides, self.shape, strict=True)
        sides = tuple(check_count("Each side of the box", side, 1, most) for side, most in pairs)
        return RandomBox(grid=self.geometry, sides=sides)

    def change(self, block: Block, values: Array, new: Array) -> Array:
        old, new = _wide(block.take(values)), _wide(new)
        middle = (old + new) / 2
        pull = block.around(values, old.dtype.type(1), lambda other, own: own - other, middle)
        return (new - old) * pull + self._potential(new) - self._potential(old)


def _wide(field: Array) -> Array:
    return field.astype(jnp.promote_types(field.dtype, np.float32))
