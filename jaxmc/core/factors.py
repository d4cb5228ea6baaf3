"""Square roots L of a covariance Σ = L·Lᵀ, which for a gradient kernel is the inverse mass matrix.

In the whitened coordinates z = L⁻¹·x, a target with that covariance is round.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

# Up to this size a product written out fuses with its neighbours and beats a matrix routine.
_WRITTEN_OUT = 4


def times(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector` at full precision, which GPUs and TPUs do not give by default."""
    if len(vector) <= _WRITTEN_OUT:
        return sum(matrix[:, j] * vector[j] for j in range(len(vector)))  # type: ignore[return-value]
    return jnp.matmul(matrix, vector, precision="highest")


class Diagonal(NamedTuple):
    """L = diag(deviations), from one standard deviation or one for each coordinate."""

    deviations: Array

    def apply(self, z: Array) -> Array:
        return self.deviations * z

    def whiten(self, x: Array) -> Array:
        return x / self.deviations

    def whiten_gradient(self, gradient: Array) -> Array:
        return self.deviations * gradient

    def variance_inflations(self) -> Array:
        """Each coordinate's variance under L·Lᵀ, over its variance given the others."""
        return jnp.ones_like(self.deviations)

    def rescaled(self, multipliers: Array) -> "Diagonal":
        return Diagonal(multipliers * self.deviations)


class Dense(NamedTuple):
    """L is a Cholesky factor."""

    lower: Array

    @property
    def deviations(self) -> Array:
        """Of each coordinate, given those before it."""
        return jnp.sum(self.lower * jnp.eye(len(self.lower), dtype=self.lower.dtype), axis=-1)

    def apply(self, z: Array) -> Array:
        return times(self.lower, z)

    def _inverse(self) -> Array:
        identity = jnp.eye(len(self.lower), dtype=self.lower.dtype)
        return solve_triangular(self.lower, identity, lower=True)

    def whiten(self, x: Array) -> Array:
        return times(self._inverse(), x)  # one inverse serves every chain

    def whiten_gradient(self, gradient: Array) -> Array:
        if len(gradient) <= _WRITTEN_OUT:
            return times(self.lower.T, gradient)
        return jnp.matmul(gradient, self.lower, precision="highest")

    def variance_inflations(self) -> Array:
        return jnp.sum(self.lower**2, axis=1) * jnp.sum(self._inverse() ** 2, axis=0)

    def rescaled(self, multipliers: Array) -> "Rescaled":
        return Rescaled(multipliers, self)


class Rescaled(NamedTuple):
    """L = diag(multipliers)·dense. Chains with their own multipliers still share one matrix."""

    multipliers: Array
    dense: Dense

    @property
    def deviations(self) -> Array:
        return self.multipliers * self.dense.deviations

    def apply(self, z: Array) -> Array:
        return self.multipliers * self.dense.apply(z)

    def whiten(self, x: Array) -> Array:
        return self.dense.whiten(x / self.multipliers)

    def whiten_gradient(self, gradient: Array) -> Array:
        return self.dense.whiten_gradient(self.multipliers * gradient)

    def variance_inflations(self) -> Array:
        return self.dense.variance_inflations()

    def rescaled(self, multipliers: Array) -> "Rescaled":
        return Rescaled(multipliers * self.multipliers, self.dense)


class LowRank(NamedTuple):
    """L = diag(deviations)·(I + U·diag(stretches − 1)·Uᵀ), for the `directions` U.

    The columns of U are orthonormal or zero, so L and its inverse cost O(dimension × rank).
    """

    deviations: Array
    directions: Array
    stretches: Array

    def _stretched(self, z: Array, stretches: Array) -> Array:
        along = jnp.matmul(z, self.directions, precision="highest")
        return z + times(self.directions, (stretches - 1) * along)

    def apply(self, z: Array) -> Array:
        return self.deviations * self._stretched(z, self.stretches)

    def whiten(self, x: Array) -> Array:
        return self._stretched(x / self.deviations, 1 / self.stretches)

    def whiten_gradient(self, gradient: Array) -> Array:
        return self._stretched(self.deviations * gradient, self.stretches)

    def variance_inflations(self) -> Array:
        shares, squares = self.directions**2, self.stretches**2
        return (1 + times(shares, squares - 1)) * (1 + times(shares, 1 / squares - 1))

    def rescaled(self, multipliers: Array) -> "LowRank":
        return self._replace(deviations=multipliers * self.deviations)


# `apply(z)` is L·z, `whiten(x)` is L⁻¹·x, `whiten_gradient(g)` is Lᵀ·g, and `rescaled(m)` is
# diag(m)·L.
Factor = Diagonal | Dense | Rescaled | LowRank
