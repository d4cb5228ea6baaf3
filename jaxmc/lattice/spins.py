"""What the Ising and Potts models share: each site is in one of a few states."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.pytree import Node, PyTree, is_traced, static
from jaxmc.core.loops import loop_for
from jaxmc.core.types import Key, Numbers, Position
from jaxmc.lattice.geometry import Block
from jaxmc.lattice.model import Model

_FEW_STATES = 12


def real(values: Numbers) -> Array:
    return jnp.asarray(values).astype(float)


class Uniform(Node):
    """The normalised log density under which all positions are equally likely."""

    log_count: float = static()

    def __call__(self, position: Position) -> Array:
        return jnp.asarray(-self.log_count, float)


class DrawUniform(Node):
    shape: tuple[int, ...] = static()
    values: range = static()

    def __call__(self, key: Key) -> Array:
        return self.values.start + self.values.step * random.randint(
            key, self.shape, 0, len(self.values)
        )


class SpinModel(Model):
    """A bond's energy is lower by `gap`·J when its two sites agree than when they differ."""

    coupling: Numbers
    field: Numbers
    states: int = static()
    gap: ClassVar[int]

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

    def checked(self, position: Position) -> Array:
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

    def noise(self, key: Key, shape: tuple[int, ...]) -> Array:
        """The one random number of each site that `redrawn` needs."""
        return random.uniform(key, shape)

    def redrawn(self, noise: Array, block: Block, values: Array) -> Array:
        """A draw of each site of `block` from its conditional distribution."""
        raise NotImplementedError


def draw_state(uniform: Array, log_weight: Callable[[Any], Array], states: int) -> Array:
    """A state for each `uniform`, drawn by inverse CDF with weights exp(`log_weight(state)`)."""
    # State by state: reductions over a leading axis of states are several times slower.
    unrolled = states <= _FEW_STATES
    if unrolled:
        log_weight = functools.cache(log_weight)

    def over_states(step: Callable[[Any, Any], Any], first: PyTree, stop: int) -> PyTree:
        if unrolled:
            return functools.reduce(lambda carry, state: step(state, carry), range(1, stop), first)
        return loop_for(stop - 1, lambda done, carry: step(done + 1, carry), first, uniform)

    def weight(state: int | Array) -> Array:
        return jnp.exp(log_weight(state) - top)

    def climb(state: int | Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        cumulative = carry[0] + weight(state)
        return cumulative, carry[1] + (cumulative <= level)

    top = over_states(lambda state, top: jnp.maximum(top, log_weight(state)), log_weight(0), states)
    level = uniform * over_states(lambda state, total: total + weight(state), weight(0), states)
    return over_states(climb, (weight(0), (weight(0) <= level).astype(np.int32)), states - 1)[1]
