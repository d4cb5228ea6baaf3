"""A transport map in which each effect follows a few parents, such as a scale of its own."""

import jax.numpy as jnp
from jax import Array

from jaxmc.backend.pytree import Node
from jaxmc.kernels.group_transport import OfVector, picked, placed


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
        values, parents = self.coefficients[:, :, 0], picked(y, self.parents)
        for index, parent in enumerate(parents):
            values += self.coefficients[:, :, 1 + index] * parent
        logs, means, pulls = values
        total = jnp.logaddexp(*logs)
        roots = jnp.exp((logs - total) / 2)  # of each law's share of the precision
        parts = roots * (roots * means + pulls * jnp.exp(-total / 2))
        return parts[0] + parts[1], -total / 2

    def forward(self, w: Array, logdensity: OfVector) -> tuple[Array, Array]:
        """x, and the log Jacobian up to a constant."""
        mean, log_deviation = self._law(w)
        y = placed(mean + jnp.exp(log_deviation) * picked(w, self.children), self.places, w)
        return self.centre + self.units * y, log_deviation.sum()

    def backward(self, x: Array, logdensity: OfVector) -> Array:
        mean, log_deviation = self._law(y := (x - self.centre) / self.units)
        return placed((picked(y, self.children) - mean) * jnp.exp(-log_deviation), self.places, y)
