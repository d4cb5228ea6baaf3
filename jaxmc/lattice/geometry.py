"""What a model needs to know of its sites, whether they form a grid or any other graph."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.pytree import Node, PyTree
from jaxmc.core.types import Key, Numbers

Term = Callable[..., Array]


class Block(Protocol):
    """Sites of which no two are neighbours, so that all can be updated at once."""

    def own_key(self, key: Key) -> Array:
        """A key whose variates, drawn in the shape of `take`, serve no site of another block."""

    def take(self, array: Numbers) -> Array:
        """The block's share of one value a site. One number for all sites stays as it is."""

    def around(self, values: Array, coupling: Numbers, term: Term, *own: Array) -> Array:
        """Σ_j coupling_ij·term(values_j, *own_i) over the neighbours j of each of its sites i."""

    def put(self, values: Array, new: Array) -> Array:
        """The inverse of `take`."""

    def flagged(self, flags: Array) -> Array:
        """How many of the block's sites are flagged."""


Visit = Callable[[Block, Any], Any]


class Geometry(Node):
    """Sites and the bonds between them. Values on them have `site_shape` and `bond_shape`."""

    @property
    def site_shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def bond_shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def size(self) -> int:
        return math.prod(self.site_shape)

    def ends(self, values: Array) -> tuple[Array, Array]:
        """The values at the two ends of each bond."""
        raise NotImplementedError

    def on_bonds(self, coupling: Numbers) -> Array:
        """`coupling`, broadcastable to `bond_shape` and zero wherever that has no bond."""
        return jnp.asarray(coupling)

    def bond_sum(
        self, values: Array, coupling: Numbers, term: Callable[[Array, Array], Array]
    ) -> Array:
        """Σ coupling_ij·term(values_i, values_j) over the bonds."""
        return jnp.sum(self.on_bonds(coupling) * term(*self.ends(values)))

    def take(self, values: Array) -> Array:
        """The values of the sites that `sweep` visits: all of them."""
        return values

    def sweep(self, visit: Visit, carry: PyTree, key: Key) -> PyTree:
        """Apply `visit(block, carry)` for blocks that hold each site once."""
        raise NotImplementedError

    def site(self, index: Array) -> "Site":
        """The block of one site, numbered in row-major order."""
        raise NotImplementedError


class Site(NamedTuple):
    """One site, and the flat indices of its neighbours and bonds: padding unless `present`."""

    number: Array
    neighbours: Array
    bonds: Array
    present: Array

    def own_key(self, key: Key) -> Array:
        return key

    def take(self, array: Numbers) -> Array:
        return entries(array, self.number)

    def around(self, values: Array, coupling: Numbers, term: Term, *own: Array) -> Array:
        terms = entries(coupling, self.bonds) * term(entries(values, self.neighbours), *own)
        return jnp.sum(jnp.where(self.present, terms, 0))

    def put(self, values: Array, new: Array) -> Array:
        # Written twice: XLA would fuse a single write with earlier reads, and copy the lattice.
        return with_entries(values, jnp.full(2, self.number), jnp.full(2, new))

    def flagged(self, flags: Array) -> Array:
        return flags.astype(np.uint32)

    def sweep(self, visit: Visit, carry: PyTree, key: Key) -> PyTree:
        return visit(self, carry)


def entries(array: Numbers, indices: Numbers) -> Array:
    """The entries at valid flat `indices`, or the one number that stands for all of them."""
    array = jnp.asarray(array)
    if array.ndim == 0:
        return array
    return array.reshape(-1).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def with_entries(array: Array, indices: Numbers, new: Array) -> Array:
    place = array.reshape(-1).at[indices]
    flat = place.set(new, mode="promise_in_bounds", wrap_negative_indices=False)
    return flat.reshape(array.shape)
