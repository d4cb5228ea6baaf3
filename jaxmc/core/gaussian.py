"""A normal distribution of vectors, as warmup fits one."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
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

    def logpdf(self, x: Array) -> Array:
        log_volume = jnp.sum(jnp.log(float(np.sqrt(2 * np.pi)) * jnp.abs(jnp.diagonal(self.lower))))
        return -0.5 * jnp.sum(self.whitened(x) ** 2) - log_volume
