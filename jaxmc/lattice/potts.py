"""The Potts model (Potts 1952)."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.checks import check_count
from jaxmc.core.types import Numbers, Position
from jaxmc.lattice.geometry import Block
from jaxmc.lattice.graph import Graph
from jaxmc.lattice.model import Model
from jaxmc.lattice.spins import SpinModel, draw_state, real

# A heat-bath update and a cluster in a field weigh every state.
_MOST_STATES = 1024


class Potts(SpinModel):
    """The log density −β·E of spins 0 to q − 1, with E = −Σ J_ij·[s_i = s_j] − Σ h_i·[s_i = 0].

    Args:
        sites: the shape of a grid of any dimension, or a `Graph`.
        beta: the inverse temperature β.
        states: q, from 2 to 1024.
        coupling: J: one number, or one for each bond, as for `Ising`.
        field: h: one number, or one for each site.
        periodic: whether a grid wraps around: one flag, or one for each axis.

    >>> from jaxmc.lattice import Potts
    >>> float(Potts((4,), beta=1.0, states=3).energy([0, 2, 2, 1]))
    -1.0
    """

    gap = 1
    _shown = ("states",)

    def __init__(
        self,
        sites: tuple[int, ...] | Graph,
        beta: Numbers,
        *,
        states: int,
        coupling: Numbers = 1.0,
        field: Numbers = 0.0,
        periodic: bool | Sequence[bool] = True,
    ) -> None:
        vars(self)["states"] = check_count("states", states, 2, _MOST_STATES)
        Model.__init__(self, sites, periodic, beta=beta, coupling=coupling, field=field)

    @property
    def values(self) -> range:
        return range(self.states)

    def energy(self, position: Position) -> Array:
        spins = self.checked(position)
        bonds = self.geometry.bond_sum(spins, self.coupling, lambda a, b: real(a == b))
        return -bonds - jnp.sum(self.field * self.alignment(spins))

    def magnetisation(self, position: Position) -> Array:
        """(q·f − 1)/(q − 1), where f is the share of the sites that are in the commonest state."""
        spins = self.checked(position)
        shares = jax.vmap(lambda state: jnp.mean(real(spins == state)))(jnp.arange(self.states))
        return (self.states * shares.max() - 1) / (self.states - 1)

    def components(self, values: Array) -> Array:
        # The corners of a simplex, at distance 1 from its centre.
        indicators = jax.nn.one_hot(values.astype(np.int32), self.states, dtype=float, axis=0)
        return (indicators - 1 / self.states) * math.sqrt(self.states / (self.states - 1))

    def strays(self, values: np.ndarray) -> np.ndarray:
        return ~np.isin(values, self.values)

    def turned(self, values: Array, by: Array) -> Array:
        total = values.astype(np.int32) + by
        return jnp.where(total < self.states, total, total - self.states).astype(values.dtype)

    def alignment(self, values: Array) -> Array:
        return real(values == 0)

    def change(self, block: Block, values: Array, new: Array) -> Array:
        old = block.take(values)

        def lost(others: Array, before: Array, after: Array) -> Array:
            return real(others == before) - real(others == after)

        bonds = block.around(values, self.coupling, lost, old, new)
        return bonds + block.take(self.field) * (self.alignment(old) - self.alignment(new))

    def redrawn(self, noise: Array, block: Block, values: Array) -> Array:
        def log_weight(state: Numbers) -> Array:
            agreeing = block.around(values, self.coupling, lambda others: real(others == state))
            return self.beta * (agreeing + block.take(self.field) * self.alignment(state))

        return draw_state(noise, log_weight, self.states).astype(values.dtype)
