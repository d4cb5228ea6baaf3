"""Sample the posteriors of many simulated data sets in one program, each tuned on its own."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import random
from jaxmc.adaptation import tuner
from jaxmc.backend.batching import map_chains
from jaxmc.backend.compiling import program
from jaxmc.backend.executable import Program
from jaxmc.backend.layout import Layout
from jaxmc.backend.machine import cores, on_cpu
from jaxmc.backend.memory import largest_batch
from jaxmc.backend.pytree import Node, PyTree, select
from jaxmc.core.checks import returned_scalar
from jaxmc.core.function import Function
from jaxmc.core.kernel import Kernel
from jaxmc.core.loops import loop_for
from jaxmc.core.plain import as_kernel
from jaxmc.core.position import as_position
from jaxmc.core.starts import unwatched
from jaxmc.core.types import KernelState, Key, Position
from jaxmc.random.bits import Stream
from jaxmc.results.run import Chains
from jaxmc.sampling import loop

CHAINS, DRAWS = 4, 50

# At the least effort: the steps of warmup, and those between draws.
_WARMUP, _THIN = 120, 3

# Each chain starts at the best of this many draws from the prior.
_CANDIDATES = 16

# On a CPU a group of this many data sets stays in the cache, and waits less for its slowest.
_GROUP_ON_CPU = 128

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
    optimizer: Function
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


def _warmed_up(
    key: Key, kernel: Kernel, optimizer: Function, starts: Position, steps: Array
) -> tuple[Kernel, Position]:
    states = map_chains(kernel.init, starts)
    memory, own = tuner.start(kernel, jax.tree.map(lambda x: x[0], states), optimizer)
    own = jax.tree.map(lambda x: jnp.zeros((CHAINS, *x.shape), x.dtype), own)
    chains = jax.tree.map(
        lambda x: jnp.moveaxis(x, 0, -1), Chains(states, own, unwatched(kernel, states))
    )
    settings = loop.Settings(
        key=key, kernel=kernel, layout=Layout(chains=CHAINS), optimizer=optimizer, warmup=steps
    )
    row = jax.tree.map(lambda x: jnp.zeros((1, *x.shape), x.dtype), tuner.trace_shapes(memory))
    (memory, _), chains = loop.warmup_chunk(
        settings.for_loop(Stream.WARMUP), jnp.int32(0), steps, memory, chains, row
    )
    ends = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), chains.states.position)
    return kernel.tuned(memory.frozen_values), ends


def _draws(key: Key, kernel: Kernel, starts: Position, thin: Array) -> Position:
    """The draws of one chain after another's."""

    def keep_one(states: KernelState, key: Key) -> tuple[KernelState, Position]:
        def step(number: Array, states: KernelState) -> KernelState:
            keys = random.split(random.fold_in(key, number), CHAINS + 1)
            return map_chains(kernel, keys, states)

        states = loop_for(thin, step, states, key)
        return states, states.position

    draws = lax.scan(keep_one, map_chains(kernel.init, starts), random.split(key, DRAWS))[1]
    return jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(-1, *x.shape[2:]), draws)


def _preceded(first: Position, rest: Position) -> Position:
    return jax.tree.map(lambda x, xs: jnp.concatenate([x[None].astype(xs.dtype), xs]), first, rest)


def _paths(sampler: Sampler, effort: Array, numbers: Array, simulations: Simulation) -> Paths:
    def one_data_set(number: Array, simulation: Simulation) -> Paths:
        truth, data = simulation
        keys = random.split(random.fold_in(random.fold_in(sampler.key, effort), number), 3)
        posterior = Posterior(logdensity=sampler.logdensity, data=data)
        kernel = as_kernel(sampler.inner(posterior), "What inner(logdensity) returns")
        starts = _starts(keys[0], sampler, posterior, truth)
        kernel, ends = _warmed_up(keys[1], kernel, sampler.optimizer, starts, effort * _WARMUP)
        possible = jnp.isfinite(posterior(truth))
        control = select(possible, truth, jax.tree.map(lambda x: x[0], ends))
        draws = _preceded(truth, _draws(keys[2], kernel, _preceded(control, ends), effort * _THIN))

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
        self._threads = cores() if on_cpu() else 1

        @functools.cache
        def make(size: int) -> Program:
            return program(_paths, *self._arguments(1, np.arange(size)))

        groups = -(-count // _GROUP_ON_CPU) if on_cpu() else 1
        self._size = largest_batch(-(-count // groups), make, self._threads)
        self._program = make(self._size)

    def _arguments(self, effort: int, rows: np.ndarray) -> tuple[PyTree, ...]:
        chosen = jax.tree.map(lambda x: x[rows], self._simulations)
        return self._sampler, np.int32(effort), rows.astype(np.uint32), chosen

    def sample(
        self, rows: np.ndarray, effort: int, reduce: Callable[[np.ndarray, Paths], Found]
    ) -> Found:
        """`reduce(rows, paths)` for these data sets. `effort` multiplies the steps."""

        def one_group(first: int) -> Found:
            chosen = rows[np.minimum(np.arange(first, first + self._size), len(rows) - 1)]
            return reduce(chosen, jax.device_get(self._program(*self._arguments(effort, chosen))))

        groups = -(-len(rows) // self._size)
        layout = Layout(chains=groups * self._size, groups=groups, threads=self._threads)
        self._program.compile_ahead()
        return jax.tree.map(lambda *x: np.concatenate(x)[: len(rows)], *layout.each(one_group))
