"""One data set's warmup and draws, as parts of a program that is batched over data sets.

Arrays here have the chains first, and leave the last axis to the data sets.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.adaptation import tuner
from jaxmc.adaptation.optimizer import as_optimizer
from jaxmc.backend.batching import map_chains
from jaxmc.backend.layout import Layout
from jaxmc.backend.pytree import PyTree, one_chain
from jaxmc.core.kernel import Events, Kernel, Tree
from jaxmc.core.starts import unwatched
from jaxmc.core.tunables import is_tunable
from jaxmc.core.types import KernelState, Key, Numbers, Position
from jaxmc.random.bits import Stream
from jaxmc.results.run import Chains
from jaxmc.sampling import loop
from jaxmc.sampling.recording import Recording


class Effort(NamedTuple):
    """The steps of warmup, those between draws, and the limit on the mean length of a trajectory,
    since data sets that go side by side wait for their longest. One program serves all values."""

    warmup: np.int32
    thin: np.int32
    leapfrogs: np.float32

    @staticmethod
    def of(warmup: int, thin: int, leapfrogs: float) -> "Effort":
        return Effort(np.int32(warmup), np.int32(thin), np.float32(leapfrogs))


def _moved(tree: PyTree, source: int, destination: int) -> PyTree:
    return jax.tree.map(lambda x: jnp.moveaxis(x, source, destination), tree)


def _with_limit(tunables: Tree, leapfrogs: Array) -> Tree:
    def limited(path: tuple[jax.tree_util.DictKey, ...], each: PyTree) -> PyTree:
        if path[-1].key != "leapfrogs":
            return each
        return each.replace(ceiling=jnp.minimum(each.ceiling, leapfrogs).astype(each.value.dtype))

    return jax.tree.map_with_path(limited, tunables, is_leaf=is_tunable)


def warmed_up(key: Key, kernel: Kernel, starts: Position, effort: Effort) -> tuple[Tree, Position]:
    """The tuned values, and the chains' last positions."""
    states, optimizer = map_chains(kernel.init, starts), as_optimizer(None)
    count = len(jax.tree.leaves(starts)[0])
    memory, own = tuner.start(kernel, jax.tree.map(lambda x: x[0], states), optimizer)
    memory = memory._replace(tunables=_with_limit(memory.tunables, jnp.asarray(effort.leapfrogs)))
    own = jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), own)
    chains = _moved(Chains(states, own, unwatched(kernel, states)), 0, -1)
    settings = loop.Settings(
        key=key,
        kernel=kernel,
        layout=Layout(chains=count),
        optimizer=optimizer,
        warmup=effort.warmup,
    ).for_loop(Stream.WARMUP)
    row = jax.tree.map(lambda x: jnp.zeros((1, *x.shape), x.dtype), tuner.trace_shapes(memory))

    (memory, _), chains = loop.warmup_chunk(
        settings, jnp.int32(0), settings.warmup, memory, chains, row
    )
    return memory.frozen_values, _moved(chains.states.position, -1, 0)


def drawn(
    key: Key, kernel: Kernel, recording: Recording, starts: Position, draws: int, thin: Numbers
) -> tuple[KernelState, Events, PyTree]:
    """The last states, the events and the recorded draws."""
    states, count = map_chains(kernel.init, starts), len(jax.tree.leaves(starts)[0])
    settings = loop.Settings(
        key=key, kernel=kernel, layout=Layout(chains=count), recording=recording, thin=thin
    ).for_loop(Stream.RUN)
    shapes = jax.eval_shape(lambda state: recording.draw(kernel, state), one_chain(states))
    block = jax.tree.map(lambda x: jnp.zeros((draws, *x.shape, count), x.dtype), shapes)
    chains = _moved(Chains(states, (), unwatched(kernel, states)), 0, -1)
    limits = jnp.int32(0), draws * settings.thin, jnp.uint32(0)
    chains, events, block = loop.sampling_chunk(block, settings, *limits, chains)
    return _moved((chains.states, events, block), -1, 0)
