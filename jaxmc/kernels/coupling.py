"""A transport map in which each effect follows a few parents, such as a scale of its own."""

import jax.numpy as jnp
from jax import Array

from jaxmc.backend.pytree import Node
from jaxmc.kernels.group_transport import OfVector


class CouplingTransport(Node):
    """An affine coupling layer (Dinh, Sohl-Dickstein and Bengio 2017), for y = (x − centre)/units.

    Each child is μ + σ·w, and every other coordinate is its own w. N(μ, σ²) is the product of two
    normal laws, as of a prior and a likelihood. Law k has the precision φₖ and the mean
    aₖ + bₖ/√φₖ, where log φₖ, aₖ and bₖ are affine in the child's parents. So a centred effect
    narrows to its mean as its scale vanishes, and a non-centred one falls as its scale grows.

    Attributes:
        children: their coordinates. None is a parent.
        places: for each coordinate, its place among the children, or else their count.
        parents: a column of coordinates for each child.
        coefficients: of log φ, a and b; for each law; of 1 and of each parent; for each child.
    """

    centre: Array
    units: Array
    children: Array
    places: Array
    parents: Array
    coefficients: Array

    def follows_necks(self) -> bool:
        return False

    def in_words(self) -> str:
        return f" trained for {len(self.children):,} effects"

    def _law(self, y: Array) -> tuple[Array, Array]:
        """μ and log σ."""
        values, parents = self.coefficients[:, :, 0], _picked(y, self.parents)
        for index, parent in enumerate(parents):
            values += self.coefficients[:, :, 1 + index] * parent
        logs, means, pulls = values
        total = jnp.logaddexp(*logs)
        roots = jnp.exp((logs - total) / 2)  # of each law's share of the precision
        parts = roots * (roots * means + pulls * jnp.exp(-total / 2))
        return parts[0] + parts[1], -total / 2

    def _with_children(self, values: Array, y: Array) -> Array:
        return jnp.where(self.places < len(values), _picked(values, self.places), y)

    def forward(self, w: Array, logdensity: OfVector) -> tuple[Array, Array]:
        """x, and the log Jacobian up to a constant."""
        mean, log_deviation = self._law(w)
        y = self._with_children(mean + jnp.exp(log_deviation) * _picked(w, self.children), w)
        return self.centre + self.units * y, log_deviation.sum()

    def backward(self, x: Array, logdensity: OfVector) -> Array:
        mean, log_deviation = self._law(y := (x - self.centre) / self.units)
        return self._with_children((_picked(y, self.children) - mean) * jnp.exp(-log_deviation), y)


def _picked(x: Array, indices: Array) -> Array:
    return jnp.asarray(x).at[indices].get(mode="clip", wrap_negative_indices=False)
