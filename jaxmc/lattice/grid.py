"""A box of sites in any dimension, each joined to the next along every axis."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.backend.pytree import PyTree, static
from jaxmc.core.checks import MAX_COUNT, check_count, describe
from jaxmc.core.loops import loop_for
from jaxmc.core.types import Key, Numbers
from jaxmc.lattice.geometry import Geometry, Site, Term, Visit


def shifted(values: Array, axis: int, by: int) -> Array:
    """The value `by` sites further along `axis`, around the torus."""
    # A gather, because the concatenate behind `roll` stops a fusion from vectorising.
    side = values.shape[axis]
    further = lax.rem(lax.iota(np.int32, side) + np.int32(by % side), np.int32(side))
    place = values.at[(*[slice(None)] * axis, further)]
    return place.get(mode="promise_in_bounds", wrap_negative_indices=False)


class Grid(Geometry):
    """Bond `[axis, *x]` joins site x to the next one along `axis`."""

    shape: tuple[int, ...] = static()
    periodic: tuple[bool, ...] = static()

    def __init__(self, shape: object, periodic: bool | Sequence[bool]) -> None:
        if not isinstance(shape, tuple | list) or not shape:
            raise TypeError(
                f"sites must be a shape such as (32, 32) or a Graph, but it is {describe(shape)}."
            )
        sides = tuple(check_count("Each side of the lattice", side) for side in shape)
        if len(sides) * math.prod(sides) > MAX_COUNT:
            raise ValueError(
                f"A lattice can have at most {MAX_COUNT:,} bonds, but its shape is {sides}."
            )
        wraps = tuple(periodic) if isinstance(periodic, tuple | list) else (periodic,) * len(sides)
        if len(wraps) != len(sides) or not all(isinstance(wrap, bool | np.bool_) for wrap in wraps):
            raise TypeError(
                f"periodic must be True, False or one of them for each of the {len(sides)} axes, "
                f"but it is {periodic!r}."
            )
        # Around a side of 1 a site would be its own neighbour.
        wraps = tuple(bool(wrap) and side > 1 for wrap, side in zip(wraps, sides, strict=True))
        vars(self).update(shape=sides, periodic=wraps)

    def __repr__(self) -> str:
        return f"{self.shape}" + ("" if all(self.periodic) else f", periodic={self.periodic}")

    @property
    def site_shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def bond_shape(self) -> tuple[int, ...]:
        return (len(self.shape), *self.shape)

    @property
    def axes(self) -> range:
        return range(len(self.shape))

    @property
    def is_bipartite(self) -> bool:
        return not any(self.periodic[axis] and self.shape[axis] % 2 for axis in self.axes)

    def coordinate(self, axis: int) -> Array:
        return lax.broadcasted_iota(np.int32, self.shape, axis)

    def along(self, coupling: Numbers, axis: int) -> Array:
        """The couplings of the bonds along one axis, with zeros beyond a free edge."""
        coupling = jnp.asarray(coupling)
        coupling = coupling[axis] if coupling.ndim else coupling
        if self.periodic[axis]:
            return coupling
        return jnp.where(self.coordinate(axis) < self.shape[axis] - 1, coupling, 0)

    def ends(self, values: Array) -> tuple[Array, Array]:
        further = jnp.stack([shifted(values, axis, 1) for axis in self.axes])
        return jnp.broadcast_to(values, self.bond_shape), further

    def on_bonds(self, coupling: Numbers) -> Array:
        if all(self.periodic):
            return jnp.asarray(coupling)
        return jnp.stack([jnp.broadcast_to(self.along(coupling, a), self.shape) for a in self.axes])

    def bond_sum(self, values: Array, coupling: Numbers, term: Any) -> Array:
        terms = (self.along(coupling, a) * term(values, shifted(values, a, 1)) for a in self.axes)
        return jnp.sum(jnp.asarray(sum(terms)))

    @property
    def colours(self) -> int:
        return 2 if self.is_bipartite else 3

    def colouring(self) -> Array:
        # An odd ring is coloured 0 1 0 1 … 2. A step along any axis changes just one term of the
        # sum, by less than the modulus.
        total = jnp.zeros(self.shape, np.int32)
        for axis, side in enumerate(self.shape):
            x, odd_ring = self.coordinate(axis), self.periodic[axis] and side % 2
            total += jnp.where(x == side - 1, 2, x & 1) if odd_ring else x & 1
        return lax.rem(total, np.int32(self.colours)).astype(np.int8)

    def sweep(self, visit: Visit, carry: PyTree, key: Key) -> PyTree:
        # Unrolled, XLA would compute each colour again for every neighbour in the next.
        colouring = self.colouring()

        def one_colour(number: Array, carry: PyTree) -> PyTree:
            return visit(GridColour(self, colouring == number.astype(np.int8)), carry)

        return loop_for(self.colours, one_colour, carry, key)

    def site(self, index: Array) -> Site:
        # One entry for each direction: forwards along every axis, then backwards.
        axis, forwards = np.tile(self.axes, 2), np.repeat([True, False], len(self.shape))
        side = np.array(self.shape, np.int32)[axis]
        stride = np.array([math.prod(self.shape[a + 1 :]) for a in axis], np.int32)
        step = np.where(forwards, 1, -1).astype(np.int32)
        at_edge = index // stride % side == np.where(forwards, side - 1, 0)
        neighbours = index + step * stride * jnp.where(at_edge, 1 - side, 1)
        bonds = (axis * self.size).astype(np.int32) + jnp.where(forwards, index, neighbours)
        return Site(index, neighbours, bonds, ~at_edge | np.array(self.periodic)[axis])


class GridColour(NamedTuple):
    """Works on the whole grid and keeps the sites in `mask`: faster than picking them out."""

    grid: Grid
    mask: Array

    def own_key(self, key: Key) -> Array:
        return key  # every colour draws the same array, and keeps different entries of it

    def take(self, array: Numbers) -> Array:
        return jnp.asarray(array)

    def around(self, values: Array, coupling: Numbers, term: Term, *own: Array) -> Array:
        total: Numbers = 0
        for axis in self.grid.axes:
            ahead = self.grid.along(coupling, axis)
            behind = shifted(ahead, axis, -1) if ahead.ndim else ahead
            total += ahead * term(shifted(values, axis, 1), *own)
            total += behind * term(shifted(values, axis, -1), *own)
        return total

    def put(self, values: Array, new: Array) -> Array:
        return jnp.where(self.mask, new, values)

    def flagged(self, flags: Array) -> Array:
        # XLA sums floats far faster than integers, and these are exact up to 2²⁴.
        return jnp.sum((flags & self.mask).astype(np.float32)).astype(np.uint32)
