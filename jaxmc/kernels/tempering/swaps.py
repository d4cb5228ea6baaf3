"""A ladder's state, and the swaps that carry replicas along it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.pytree import PyTree
from jaxmc.core.accept import Decision, accept
from jaxmc.core.clock import Clock
from jaxmc.core.kernel import State
from jaxmc.core.position import Position
from jaxmc.core.types import KernelState, Key, Numbers
from jaxmc.kernels.tempering.path import Terms

# A replica's progress on a round trip: not yet begun, left the hot end, then left the cold end.
WAITING, _COOLING, _HEATING = np.int32(0), np.int32(1), np.int32(2)


class TemperingState(State):
    """A whole ladder. `rungs`, `terms` and `inner` have one row a rung, the cold one first.

    `tried` and `swap` have one row for each pair of neighbours. `logdensity` is the cold rung's.
    """

    rungs: Position
    terms: Terms
    logdensity: Array
    inner: KernelState
    updated: Array
    tried: Array
    swap: Decision
    progress: Array
    round_trip: Array
    clock: Clock


def where_rows(condition: Numbers, chosen: PyTree, other: PyTree) -> PyTree:
    def choose(new: Array, old: Array) -> Array:
        return jnp.where(condition.reshape(-1, *[1] * (old.ndim - 1)), new, old)

    return jax.tree.map(choose, chosen, other)


def _exchanged(rows: PyTree, swapped: Array) -> PyTree:
    """Exchange rows k and k + 1 wherever `swapped[k]`; no two such pairs overlap."""
    rung, last = np.arange(len(swapped) + 1), len(swapped)
    with_hotter = swapped[np.minimum(rung, last - 1)] & (rung < last)
    with_colder = swapped[np.maximum(rung - 1, 0)] & (rung > 0)
    hotter, colder = (
        jax.tree.map(lambda x, shift=shift: x[np.clip(rung + shift, 0, last)], rows)
        for shift in (1, -1)
    )
    return where_rows(with_hotter, hotter, where_rows(with_colder, colder, rows))


def _slopes(terms: Terms) -> Array:
    """NaN, which only the rung at 0 can hold, counts as outside the target's support."""
    return jnp.where(jnp.isnan(terms.slope), -jnp.inf, terms.slope)


def log_stones(gaps: Array, terms: Terms) -> Array:
    """For each pair, the log of the colder density over the hotter, at the hotter's position."""
    return gaps * _slopes(terms)[1:]


def after_swaps(key: Key, state: TemperingState, gaps: Array, tried: Array) -> TemperingState:
    """Swap each `tried` pair with probability min(1, exp((βₖ − βₖ₊₁)·(slopeₖ₊₁ − slopeₖ)))."""
    slopes = _slopes(state.terms)
    swap = accept(key, 0.0, gaps * (slopes[1:] - slopes[:-1]))
    swap = swap._replace(accepted=swap.accepted & tried)
    rungs, terms, progress = _exchanged((state.rungs, state.terms, state.progress), swap.accepted)
    rung = np.arange(len(slopes))
    marked = jnp.where((rung == 0) & (progress == _COOLING), _HEATING, progress)
    return state.replace(
        position=jax.tree.map(lambda rows: rows[0], rungs),
        rungs=rungs,
        terms=terms,
        logdensity=terms.target[0],
        tried=tried,
        swap=swap,
        progress=jnp.where(rung == rung[-1], _COOLING, marked),
        round_trip=progress[-1] == _HEATING,
    )
