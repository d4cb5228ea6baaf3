"""Sample the posteriors of many simulated data sets in one program, each tuned on its own."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.automatic.many.chains import Effort, drawn, warmed_up
from jaxmc.automatic.many.groups import Groups
from jaxmc.backend.batching import map_chains
from jaxmc.backend.pytree import Node, PyTree, one_chain, rows, select
from jaxmc.core.checks import returned_scalar
from jaxmc.core.function import Function
from jaxmc.core.loops import loop_for
from jaxmc.core.plain import as_kernel
from jaxmc.core.position import as_position
from jaxmc.core.types import Key, Position
from jaxmc.particles.population import joined
from jaxmc.sampling.recording import as_recording

CHAINS, DRAWS = 4, 50

# At the least effort: the steps of warmup, those between draws, and a mean trajectory's.
_WARMUP, _THIN, _MOST_LEAPFROGS = 120, 3, 32

# Each chain starts at the best of this many draws from the prior.
_CANDIDATES = 16

Found = TypeVar("Found")


class Simulation(NamedTuple):
    parameters: Position
    data: PyTree


class Posterior(Node):
    logdensity: Function
    data: PyTree

    def __call__(self, parameters: Position) -> Array:
        return returned_scalar("logdensity", self.logdensity(parameters, self.data))


class Sampler(Node):
    """`prior_draws` are independent of every data set. `statistics` give more to test."""

    key: Key
    logdensity: Function
    statistics: tuple[Function, ...]
    inner: Function
    prior_draws: Position


class Paths(NamedTuple):
    """One data set's `parameters` and `statistics`, with the leading axis of each in three parts:
    the true value, then the draws of a chain that started there, then those of the others.

    `possible` says whether the true value has a density.
    """

    parameters: Position
    statistics: dict[str, PyTree]
    possible: Array


def _each(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """The last axis is left for the data sets."""
    return jax.vmap(function)(*args)


def _starts(key: Key, sampler: Sampler, posterior: Posterior, truth: Position) -> Position:
    """The true value is the last resort, for data that few parameters could have made."""
    count = len(jax.tree.leaves(sampler.prior_draws)[0])

    def best_of_some(key: Key) -> Position:
        def consider(number: Array, best: tuple[Position, Array]) -> tuple[Position, Array]:
            row = random.randint(random.fold_in(key, number), (), 0, count)
            candidate = jax.tree.map(lambda x: jnp.asarray(x)[row], sampler.prior_draws)
            value = posterior(candidate).astype(float)
            return select((value > best[1]) & (value < jnp.inf), (candidate, value), best)

        return loop_for(_CANDIDATES, consider, (truth, jnp.asarray(-jnp.inf, float)), key)[0]

    return _each(best_of_some, random.split(key, CHAINS))


def _preceded(first: Position, rest: Position) -> Position:
    return jax.tree.map(lambda x, xs: jnp.concatenate([x[None].astype(xs.dtype), xs]), first, rest)


def _paths(shared: tuple[Sampler, Effort], numbers: Array, simulations: Simulation) -> Paths:
    sampler, effort = shared

    def one_data_set(number: Array, simulation: Simulation) -> Paths:
        truth, data = simulation
        keys = random.split(random.fold_in(random.fold_in(sampler.key, effort.thin), number), 3)
        posterior = Posterior(logdensity=sampler.logdensity, data=data)
        kernel = as_kernel(sampler.inner(posterior), "What inner(logdensity) returns")
        starts = _starts(keys[0], sampler, posterior, truth)
        values, ends = warmed_up(keys[1], kernel, starts, effort)
        possible = jnp.isfinite(posterior(truth))
        control = select(possible, truth, jax.tree.map(lambda x: x[0], ends))
        kernel, starts = kernel.tuned(values), _preceded(control, ends)
        *_, draws = drawn(keys[2], kernel, as_recording(None), starts, DRAWS, effort.thin)
        draws = _preceded(truth, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), draws))

        def statistics(parameters: Position) -> dict[str, PyTree]:
            found = (each(parameters, data) for each in sampler.statistics)
            return as_position({name: x for each in found for name, x in each.items()})

        return Paths(draws, _each(statistics, draws), possible)

    return map_chains(one_data_set, numbers, simulations)


class Posteriors:
    """The program for a group of the `simulations`, which serves every effort."""

    def __init__(self, sampler: Sampler, simulations: Simulation) -> None:
        self._sampler, self._simulations = sampler, simulations
        count = len(jax.tree.leaves(simulations)[0])
        self._groups = Groups(_paths, self._shared(1), one_chain(simulations), count)

    def _shared(self, multiple: int) -> tuple[Sampler, Effort]:
        return self._sampler, Effort.of(multiple * _WARMUP, multiple * _THIN, _MOST_LEAPFROGS)

    def sample(
        self, numbers: np.ndarray, effort: int, reduce: Callable[[np.ndarray, Paths], Found]
    ) -> Found:
        """`reduce(numbers, paths)` for these data sets. `effort` multiplies the steps."""
        own = functools.partial(rows, self._simulations)
        return joined(*self._groups.each(self._shared(effort), numbers, own, reduce))
