"""A normal distribution of vectors, as warmup fits one."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Gaussian(NamedTuple):
    """N(mean, LLᵀ), where `lower` is the triangular L and `inverse` is L⁻¹."""

    mean: Array
    lower: Array
    inverse: Array

    @staticmethod
    def standard(mean: Array) -> "Gaussian":
        identity = jnp.eye(len(mean), dtype=mean.dtype)
        return Gaussian(mean, identity, identity)

    def whitened(self, x: Array) -> Array:
        return jnp.matmul(self.inverse, x - self.mean, precision="highest")

    def coloured(self, z: Array) -> Array:
        """The inverse of `whitened`."""
        return self.mean + jnp.matmul(self.lower, z, precision="highest")

    def conditional_deviations(self) -> Array:
        """Each coordinate's, given those before it. `jnp.diagonal` would lower to a branch."""
        return jnp.abs(
            jnp.sum(self.lower * jnp.eye(len(self.mean), dtype=self.lower.dtype), axis=1)
        )

    def logpdf(self, x: Array) -> Array:
        log_volume = jnp.sum(jnp.log(math.sqrt(2 * math.pi) * self.conditional_deviations()))
        return -0.5 * jnp.sum(self.whitened(x) ** 2) - log_volume
