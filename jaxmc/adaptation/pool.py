"""How a rule adds up what all chains saw. The chains are on the last axis of every array."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike


class Pool(Protocol):
    @property
    def chains(self) -> int: ...

    def indices(self) -> Array:
        """Each chain's number among all chains."""

    def real(self) -> ArrayLike:
        """Which entries of the chain axis are not padding."""

    def total(self, values: Array) -> Array:
        """The sum over all chains."""

    def total_outer(self, left: Array, right: Array) -> Array:
        """The sum over all chains of left·rightᵀ."""

    def of_chains(self, values: Array, numbers: np.ndarray) -> Array:
        """The values of the chains with these numbers, wherever they are."""


class PlainPool(NamedTuple):
    """All chains are in one array."""

    chains: int

    def indices(self) -> Array:
        return jnp.arange(self.chains, dtype=jnp.uint32)

    def real(self) -> bool:
        return True

    def total(self, values: Array) -> Array:
        return values.sum(axis=-1)

    def total_outer(self, left: Array, right: Array) -> Array:
        return jnp.einsum("...ic,...jc->...ij", left, right, precision="highest")

    def of_chains(self, values: Array, numbers: np.ndarray) -> Array:
        return values[..., numbers]
