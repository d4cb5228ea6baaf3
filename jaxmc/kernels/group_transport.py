"""A transport map for groups that are independent given the hyperparameters."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.derivatives import value_and_gradient
from jaxmc.backend.pytree import Node

OfVector = Callable[[Array], Array]


@jax.custom_vjp
def _with_finite_force(x: Array) -> Array:
    """Any force serves a leapfrog step, so a second derivative that is NaN need stop no chain."""
    return x


_with_finite_force.defvjp(lambda x: (x, None), lambda _, g: (jnp.where(jnp.isfinite(g), g, 0),))


def picked(x: Array, indices: Array) -> Array:
    return jnp.asarray(x).at[indices].get(mode="clip", wrap_negative_indices=False)


def placed(values: Array, places: Array, x: Array) -> Array:
    """`x`, but with the value at its place for each coordinate that has one among the `values`."""
    return jnp.where(places < len(values), picked(values, places), x)


class _Column(NamedTuple):
    """Of L for every group: its diagonal entry and those below, with that entry of L⁻¹·b."""

    root: Array
    below: Array
    shift: Array


class GroupTransport(Node):
    """The hyperparameters θ are `centre` + `units`·w, and each group's parameters are

        centre + units ⊙ (Q⁻¹·b + L⁻ᵀ·w),

    where b is the density's gradient at θ and the group's centre, and Q = L·Lᵀ is how far that
    gradient falls over a step of one unit. Both are evaluated anew for each θ, so the map follows
    any dependence on it: on a correlation, a sum of variances or a slope.

    Attributes:
        members: a column of coordinates for each group. A smaller group repeats the size of x.
        places: for each coordinate, its place in the flattened `members`; or their count, for θ.
    """

    centre: Array
    units: Array
    members: Array
    places: Array

    def follows_necks(self) -> bool:
        return True

    def in_words(self) -> str:
        return f" of {self.members.shape[1]:,} groups"

    def _by_group(self, x: Array) -> Array:
        return x.at[self.members].get(mode="fill", fill_value=0, wrap_negative_indices=False)

    def _columns(self, w: Array, logdensity: OfVector) -> list[_Column]:
        """No group depends on another, so one gradient takes a step in all of them at once."""
        (width, count), least = self.members.shape, jnp.finfo(w.dtype).eps ** 0.5
        steps = self.places // count == np.arange(-1, width)[:, None]
        points = self.centre + self.units * jnp.where(self.places < width * count, steps, w)
        points = _with_finite_force(points)
        gradients = jax.vmap(lambda x: value_and_gradient(logdensity, x)[1])(points)
        found = jax.vmap(self._by_group)(self.units * gradients)
        found = jnp.where(jnp.isfinite(found), found, 0)
        slopes, precision, columns = found[0], found[0] - found[1:], []
        # Of an entry's two readings, that from the flatter member has less rounding in it.
        sizes = jnp.stack([abs(precision[i, i]) for i in range(width)]) + least
        precision *= sizes[:, None] / (sizes[:, None] + sizes)
        precision += precision.swapaxes(0, 1)
        for _ in range(width):
            # Where the density is flat or convex, the map must still have an inverse.
            root = jnp.sqrt(jnp.maximum(abs(precision[0, 0]), least))
            below, shift = precision[0, 1:] / root, slopes[0] / root
            slopes = slopes[1:] - below * shift
            precision = precision[1:, 1:] - below[:, None] * below
            columns.append(_Column(root, below, shift))
        return columns

    def forward(self, w: Array, logdensity: OfVector) -> tuple[Array, Array]:
        """x, and the log Jacobian up to a constant."""
        columns, noise, later = self._columns(w, logdensity), self._by_group(w), list[Array]()
        for index, (root, below, shift) in reversed(list(enumerate(columns))):
            pull = sum(below[i] * x for i, x in enumerate(later))
            later.insert(0, (noise[index] + shift - pull) / root)
        log_jacobian = -sum(jnp.log(column.root).sum() for column in columns)
        steps = placed(jnp.concatenate(later), self.places, w)
        return self.centre + self.units * steps, jnp.asarray(log_jacobian)

    def backward(self, x: Array, logdensity: OfVector) -> Array:
        offsets = self._by_group(steps := (x - self.centre) / self.units)
        noise = [
            root * offsets[index] + jnp.sum(below * offsets[index + 1 :], axis=0) - shift
            for index, (root, below, shift) in enumerate(self._columns(steps, logdensity))
        ]
        return placed(jnp.concatenate(noise), self.places, steps)
