"""The Ising and Potts models: each site is in one of a few states."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import random
from jaxmc.core.checks import check_count
from jaxmc.core.pytree import Node, is_traced, static
from jaxmc.lattice.frustration import gauge
from jaxmc.lattice.geometry import Block
from jaxmc.lattice.model import Model
from jaxmc.random.bits import random_bits
from jaxmc.random.elementary import fine_uniform_from_bits

# A heat-bath update and a cluster in a field weigh every state.
_MOST_STATES = 1024


def real(values: Any) -> Array:
    return jnp.asarray(values).astype(float)


class Uniform(Node):
    """The normalised log density under which all positions are equally likely."""

    log_count: float = static()

    def __call__(self, position: Any) -> Array:
        return jnp.asarray(-self.log_count, float)


class DrawUniform(Node):
    shape: tuple[int, ...] = static()
    values: range = static()

    def __call__(self, key: Array) -> Array:
        return self.values.start + self.values.step * random.randint(
            key, self.shape, 0, len(self.values)
        )


class SpinModel(Model):
    """A bond's energy is lower by `gap`·J when its two sites agree than when they differ."""

    coupling: Any
    field: Any
    states: int
    gap: int

    def parameter_shapes(self) -> dict[str, tuple[int, ...]]:
        return {"beta": (), "coupling": self.geometry.bond_shape, "field": self.shape}

    @property
    def values(self) -> range:
        """What a site can hold."""
        raise NotImplementedError

    @property
    def uniform(self) -> Uniform:
        """The normalised log density at β = 0, to be the `reference=` of `jaxmc.tempering`."""
        return Uniform(log_count=self.geometry.size * math.log(self.states))

    @property
    def draw_uniform(self) -> DrawUniform:
        """A function `key -> position` that draws from `uniform`: a hot start."""
        return DrawUniform(shape=self.shape, values=self.values)

    def checked(self, position: Any) -> Array:
        values = super().checked(position)
        if not is_traced(values):
            self.validate(np.asarray(values)[None])
        ends = [self.values[0], self.values[-1]]
        if values.dtype == bool or np.array(ends).astype(values.dtype).tolist() != ends:
            raise TypeError(
                f"A position of type {values.dtype} cannot hold the values {ends[0]} to {ends[1]}. "
                f"Convert it with .astype(int).{self.hint(values.dtype == bool)}"
            )
        return values

    def validate(self, positions: np.ndarray) -> None:
        wrong = self.strays(positions)
        if wrong.any():
            chain = np.argmax(wrong.reshape(len(wrong), -1).any(axis=1))
            value = positions[chain][wrong[chain]][0]
            who = f"chain {chain}" if len(positions) > 1 else "the position"
            allowed = "−1 or 1" if self.values[0] else f"an integer from 0 to {self.states - 1}"
            raise ValueError(
                f"Each spin of this {type(self).__name__} model must be {allowed}, but {who} has "
                f"the value {value}.{self.hint(value == 0)}"
            )

    def hint(self, binary: bool) -> str:
        return ""

    def strays(self, values: np.ndarray) -> np.ndarray:
        """Where `values` are not spins."""
        raise NotImplementedError

    def turned(self, values: Array, by: Array) -> Array:
        """Each spin, `by` states further round the cycle of states; 0 ≤ `by` < `states`."""
        raise NotImplementedError

    def alignment(self, values: Array) -> Array:
        """What the field multiplies at each site."""
        raise NotImplementedError

    def redrawn(self, key: Array, block: Block, values: Array) -> Array:
        """A draw of each site of `block` from its conditional distribution."""
        raise NotImplementedError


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

    states = 2
    gap = 2

    def __init__(
        self, sites: Any, beta: Any, *, coupling: Any = 1.0, field: Any = 0.0, periodic: Any = True
    ) -> None:
        super().__init__(sites, periodic, beta=beta, coupling=coupling, field=field)

    @property
    def values(self) -> range:
        return range(-1, 2, 2)

    def energy(self, position: Any) -> Array:
        spins = real(self.checked(position))
        bonds = self.geometry.bond_sum(spins, self.coupling, jnp.multiply)
        return -bonds - jnp.sum(self.field * spins)

    def magnetisation(self, position: Any) -> Array:
        """The mean spin."""
        return jnp.mean(real(self.checked(position)))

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

    def redrawn(self, key: Array, block: Block, values: Array) -> Array:
        log_odds = 2 * self.beta * self.local_field(block, values)
        # Logistic noise with its own sign bit, so that both tails are resolved equally finely.
        bits = random_bits(key, log_odds.shape, 8 * log_odds.dtype.itemsize)
        size = jnp.log(2 / fine_uniform_from_bits(bits) - 1)
        noise = jnp.where(bits & 1 == 0, size, -size)
        return jnp.where(noise < log_odds, 1, -1).astype(values.dtype)


class Potts(SpinModel):
    """The log density −β·E of spins 0 to q − 1, with E = −Σ J_ij·[s_i = s_j] − Σ h_i·[s_i = 0].

    `states` is q. The other arguments are those of `Ising`.

    >>> from jaxmc.lattice import Potts
    >>> float(Potts((4,), beta=1.0, states=3).energy([0, 2, 2, 1]))
    -1.0
    """

    gap = 1
    _static = ("states",)

    def __init__(
        self,
        sites: Any,
        beta: Any,
        *,
        states: int,
        coupling: Any = 1.0,
        field: Any = 0.0,
        periodic: Any = True,
    ) -> None:
        vars(self)["states"] = check_count("states", states, 2, _MOST_STATES)
        super().__init__(sites, periodic, beta=beta, coupling=coupling, field=field)

    @property
    def values(self) -> range:
        return range(self.states)

    def energy(self, position: Any) -> Array:
        spins = self.checked(position)
        bonds = self.geometry.bond_sum(spins, self.coupling, lambda a, b: real(a == b))
        return -bonds - jnp.sum(self.field * self.alignment(spins))

    def magnetisation(self, position: Any) -> Array:
        """(q·f − 1)/(q − 1), where f is the share of the sites that are in the commonest state."""
        spins = self.checked(position)
        shares = jax.vmap(lambda state: jnp.mean(real(spins == state)))(jnp.arange(self.states))
        return (self.states * shares.max() - 1) / (self.states - 1)

    def strays(self, values: np.ndarray) -> np.ndarray:
        return ~np.isin(values, self.values)

    def turned(self, values: Array, by: Array) -> Array:
        total = values.astype(np.int32) + by
        return jnp.where(total < self.states, total, total - self.states).astype(values.dtype)

    def alignment(self, values: Array) -> Array:
        return real(values == 0)

    def _gain(self, block: Block, values: Array, state: Array) -> Array:
        """Minus the energy that involves each site of `block`, if it were in the one `state`."""
        agreeing = block.around(values, self.coupling, lambda others: real(others == state))
        return agreeing + block.take(self.field) * self.alignment(state)

    def change(self, block: Block, values: Array, new: Array) -> Array:
        old = block.take(values)

        def lost(others: Array, before: Array, after: Array) -> Array:
            return real(others == before) - real(others == after)

        bonds = block.around(values, self.coupling, lost, old, new)
        return bonds + block.take(self.field) * (self.alignment(old) - self.alignment(new))

    def redrawn(self, key: Array, block: Block, values: Array) -> Array:
        states = lax.iota(np.int32, self.states)
        logs = self.beta * jax.vmap(lambda state: self._gain(block, values, state))(states)
        return draw_state(random.uniform(key, logs.shape[1:], logs.dtype), logs).astype(
            values.dtype
        )


def draw_state(uniform: Array, logs: Array) -> Array:
    """An index into the first axis of `logs`, drawn with weights exp(`logs`) by inverse CDF."""
    cumulative = jnp.cumsum(jnp.exp(logs - logs.max(axis=0)), axis=0)
    total = cumulative[-1]
    return jnp.sum((cumulative <= uniform * total) & (cumulative < total), axis=0, dtype=np.int32)
