"""Metropolis on permutations, by random transpositions (Diaconis and Shahshahani 1981)."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.core.accept import MetropolisKernel, MetropolisState, accept
from jaxmc.core.checks import describe, returned_scalar
from jaxmc.core.function import Function, as_function, optional_function
from jaxmc.core.kernel import Kernel
from jaxmc.core.position import On, Position, check_on, put, require_integers, take
from jaxmc.core.types import Key, LogDensity
from jaxmc.kernels.choice import element, with_element

# Up to this length, rewriting a whole permutation is faster than a scatter into it.
_SHORT = 32


def transposed(order: Array, first: Array, second: Array) -> Array:
    """`order` with the items at two places exchanged."""
    if len(order) > _SHORT:
        places = jnp.stack([first, second])
        return order.at[places].set(order[places[::-1]])
    moved = with_element(order, first, element(order, second))
    return with_element(moved, second, element(order, first))


class RandomTransposition(MetropolisKernel):
    change: Function | None

    def prepare(self, position: Position) -> Position:
        order = take(position, self.on)
        if getattr(order, "ndim", None) != 1 or not len(order):
            raise ValueError(
                f"random_transposition moves one vector, such as jnp.arange(n), but it got "
                f"{describe(order)}. In a dict position, name the permutation with on=."
            )
        return require_integers("random_transposition", position, self.on)

    def validate(self, positions: Position) -> None:
        orders = np.sort(take(positions, self.on), axis=1)
        count = orders.shape[1]
        for chain in np.flatnonzero((orders != np.arange(count)).any(axis=1))[:1]:
            items = orders[chain]
            repeats = items[1:][items[1:] == items[:-1]]
            fault = f"runs from {items[0]} to {items[-1]}"
            raise ValueError(
                f"A permutation must hold each of 0 to {count - 1} once, but the start of chain "
                f"{chain} {f'repeats {repeats[0]}' if len(repeats) else fault}."
            )

    def places(self, key: Key, count: int) -> Array:
        # They may be equal. Otherwise a flat target would alternate between odd and even.
        return random.randint(key, 2, 0, count, np.int32)

    def step(self, key: Key, state: MetropolisState) -> MetropolisState:
        order = take(state.position, self.on)
        first, second = self.places(key, len(order))
        if self.change is None:
            return self.decide(key, state, transposed(order, first, second))
        change = returned_scalar("change", self.change(state.position, first, second))
        change = jnp.where(first == second, 0, change).astype(state.logdensity.dtype)
        decision = accept(key, 0.0, change)
        # A rejection exchanges an item with itself, so that a step touches two places at most.
        order = transposed(order, first, jnp.where(decision.accepted, second, first))
        return state.replace(
            position=put(state.position, self.on, order),
            logdensity=state.logdensity + jnp.where(decision.accepted, change, 0),
            decision=decision,
        )


def random_transposition(
    logdensity: LogDensity,
    *,
    change: Callable[[Position, Array, Array], Any] | None = None,
    on: On = None,
) -> Kernel:
    """Exchange the items at two random places, with probability min(1, π(y)/π(x)).

    Args:
        logdensity: of a position that is, or holds, a permutation of 0 to n − 1.
        change: `(position, i, j) -> log π(y) − log π(x)` for exchanging places i and j. With it,
            `logdensity` is evaluated only when a chain starts or is taken over from another
            kernel. The places are independent, and when i = j its value is not used.
        on: the entry of a dict position that holds the permutation.

    Returns:
        A kernel whose state has `logdensity`, `accepted`, `acceptance` and `invalid`.

    Reference:
        Diaconis and Shahshahani (1981).

    >>> import jax, jax.numpy as jnp, jaxmc
    >>> kernel = jaxmc.random_transposition(lambda x: 1.0 * jnp.sum(x == jnp.arange(5)))
    >>> sorted(kernel(jax.random.key(0), kernel.init(jnp.arange(5))).position.tolist())
    [0, 1, 2, 3, 4]
    """
    return RandomTransposition(
        logdensity=as_function("logdensity", logdensity),
        change=optional_function("change", change),
        on=check_on(on),
    )
