"""The Ising model (Lenz 1920; Ising 1925)."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.types import Key, Numbers, Position
from jaxmc.lattice.frustration import gauge
from jaxmc.lattice.geometry import Block
from jaxmc.lattice.graph import Graph
from jaxmc.lattice.model import Model
from jaxmc.lattice.spins import SpinModel, real
from jaxmc.random.bits import random_bits
from jaxmc.random.elementary import fine_uniform_from_bits


class Ising(SpinModel):
    """The log density −β·E of spins s = ±1, with E = −Σ J_ij·s_i·s_j − Σ h_i·s_i.

    Args:
        sites: the shape of a grid of any dimension, or a `Graph`.
        beta: the inverse temperature β.
        coupling: J, of either sign: one number, or one for each bond. On a grid,
            `coupling[axis][x]` joins site x to the next one along `axis`.
        field: h: one number, or one for each site.
        periodic: whether a grid wraps around: one flag, or one for each axis.

    >>> import jax.numpy as jnp
    >>> from jaxmc.lattice import Ising
    >>> float(Ising((4, 4), beta=0.44).energy(jnp.ones((4, 4))))
    -32.0
    """

    gap = 2

    def __init__(
        self,
        sites: tuple[int, ...] | Graph,
        beta: Numbers,
        *,
        coupling: Numbers = 1.0,
        field: Numbers = 0.0,
        periodic: bool | Sequence[bool] = True,
    ) -> None:
        vars(self)["states"] = 2
        Model.__init__(self, sites, periodic, beta=beta, coupling=coupling, field=field)

    @property
    def values(self) -> range:
        return range(-1, 2, 2)

    def energy(self, position: Position) -> Array:
        spins = real(self.checked(position))
        bonds = self.geometry.bond_sum(spins, self.coupling, jnp.multiply)
        return -bonds - jnp.sum(self.field * spins)

    def magnetisation(self, position: Position) -> Array:
        """The mean spin."""
        return jnp.mean(real(self.checked(position)))

    def components(self, values: Array) -> Array:
        return real(values)[None]

    def extremes(self) -> tuple[Array, Array]:
        """The two positions whose `heat_bath` chains enclose all others that use the same keys.

        They start monotone coupling from the past. For a ferromagnet they are all −1 and all 1;
        otherwise they are the two that satisfy every bond. A frustrated model has none.
        """
        top = gauge(self.geometry, self.coupling)
        return -top, top

    def hint(self, binary: bool) -> str:
        return " For an array of 0 and 1, pass 2 * spins.astype(int) - 1." if binary else ""

    def strays(self, values: np.ndarray) -> np.ndarray:
        return np.abs(values) != 1

    def turned(self, values: Array, by: Array) -> Array:
        return jnp.where(by == 0, values, -values)

    def alignment(self, values: Array) -> Array:
        return real(values)

    def local_field(self, block: Block, values: Array) -> Array:
        return block.around(values, self.coupling, real) + block.take(self.field)

    def change(self, block: Block, values: Array, new: Array) -> Array:
        return real(block.take(values) - new) * self.local_field(block, values)

    def noise(self, key: Key, shape: tuple[int, ...]) -> Array:
        # A logistic variate with its own sign bit, so that both tails are resolved equally finely.
        bits = random_bits(key, shape, 8 * jnp.result_type(float).itemsize)
        size = jnp.log(2 / fine_uniform_from_bits(bits) - 1)
        return jnp.where(bits & 1 == 0, size, -size)

    def redrawn(self, noise: Array, block: Block, values: Array) -> Array:
        up = noise < 2 * self.beta * self.local_field(block, values)
        return jnp.where(up, 1, -1).astype(values.dtype)
