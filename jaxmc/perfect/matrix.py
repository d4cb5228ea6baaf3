"""A transition matrix as a random map that moves all of its states at once."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import finite, random
from jaxmc.backend.pytree import Node
from jaxmc.core.types import Key, Numbers
from jaxmc.finite.matrix import check_stochastic
from jaxmc.random.bits import random_bits

_TICKETS = 2**31


def check_ergodic(name: str, matrix: Numbers) -> np.ndarray:
    """The matrix in float64, unless its chains can stay apart for ever."""
    matrix = check_stochastic(matrix, name)
    classes = len(finite.stationary_by_class(matrix))
    if classes > 1:
        raise ValueError(
            f"{name} has {classes} recurrent classes, so chains in different ones never coalesce "
            "and there is no one stationary distribution. Pass the block of one class."
        )
    if (period := finite.period(matrix)) > 1:
        raise ValueError(
            f"{name} has period {period}, so its chains never coalesce. The lazy chain "
            "(P + I) / 2 has the same stationary distribution, and does."
        )
    return matrix


def draw_ticket(key: Key) -> Array:
    return random_bits(key, ()) >> 1


class RandomMap(Node):
    """State i moves to j if its random ticket is at least `edges[i, j]` and below the next edge.

    On half of the steps all states share a ticket, which brings ordered chains together quickly.
    On the rest each has its own: with shared tickets alone, some ergodic chains never coalesce.
    """

    edges: Numbers

    @staticmethod
    def of(matrix: np.ndarray) -> "RandomMap":
        cumulative = np.pad(np.cumsum(matrix, axis=1), ((0, 0), (1, 0)))
        return RandomMap(edges=np.rint(cumulative * _TICKETS).astype(np.uint32))

    def __call__(self, key: Key, state: Array) -> Array:
        own = jnp.where(random.bernoulli(key), 0, state + 1)
        return self.move(state, draw_ticket(random.fold_in(key, own)))

    def move(self, state: Array, ticket: Array) -> Array:
        """Bisect the row of `state`, without gathering all of it."""
        edges, size = jnp.asarray(self.edges), len(self.edges)
        found = jnp.zeros_like(state)
        for bit in reversed(range((size - 1).bit_length())):
            trial = jnp.minimum(found + (1 << bit), size)
            found = jnp.where(edges[state, trial] <= ticket, trial, found)
        return found

    def given(self, key: Key, origin: Array, destination: Array) -> Array:
        """Where every state goes, in a map drawn given that `origin` goes to `destination`."""
        edges, states = jnp.asarray(self.edges), jnp.arange(len(self.edges), dtype=origin.dtype)
        shared_key, own_key = random.split(key)
        low, high = edges[origin, destination], edges[origin, destination + 1]
        shared = random.randint(shared_key, (), low, high, np.uint32)
        tickets = jnp.where(random.bernoulli(key), shared, random_bits(own_key, len(states)) >> 1)
        return jnp.where(states == origin, destination, self.move(states, tickets))
