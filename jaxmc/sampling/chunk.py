"""The compiled loop of the driver: some steps of every chain, and a block of their draws.

Its limits and the thinning are inputs, and a step is a loop body of its own. So one program serves
any length, and neither chunks nor what is recorded change a draw, even in the last bit.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import tally
from jaxmc.core.batching import map_chains
from jaxmc.core.compiling import compiled
from jaxmc.core.kernel import Events, Kernel
from jaxmc.core.layout import Layout
from jaxmc.core.loops import loop_for
from jaxmc.core.pytree import Node, PyTree, one_chain, static
from jaxmc.core.starts import watch
from jaxmc.random.bits import step_key
from jaxmc.sampling.recording import Recording
from jaxmc.sampling.storage import size_of
from jaxmc.sampling.tiles import count_tiles, map_tiles


class Setup(Node):
    """What stays fixed through a run. A block has room for `rows` draws."""

    key: Array
    stream: Any
    kernel: Kernel
    recording: Recording
    thin: Any
    first_step: Any
    layout: Layout
    rows: int = static()


class Chains(NamedTuple):
    """What each chain carries from chunk to chunk."""

    states: PyTree
    memories: tuple[PyTree, ...]
    failed: dict[str, Array]


class Blocks(NamedTuple):
    """Room for a chunk's draws. On a CPU, fresh memory for each chunk costs more than the steps.

    The loop fills `filling`, which is `(devices, rows, ..., chains of a device)`, and transposes it
    into `draws`, which is `(chains, rows, ...)`. With None for both it allocates its own.
    """

    filling: PyTree = None
    draws: PyTree = None


def _one_chain(
    setup: Setup, first: Array, stop: Array, index: Array, chain: Chains, block: PyTree
) -> Any:
    kernel, recording, thin = setup.kernel, setup.recording, setup.thin
    drawn_before = lax.div(first, thin)

    def segment(row: Array, carry: Any) -> Any:
        """The steps up to the next kept one, or to the end of the chunk."""
        start, (state, memories, failed), events, block = carry
        to_next_draw = thin - lax.rem(start, thin)
        length = jnp.minimum(to_next_draw, stop - start)

        def step(offset: Array, carry: Any) -> Any:
            state, failed, events = carry
            number = start + offset
            state = kernel(step_key(setup.key, setup.stream, index, number), state)
            events = tally.add(events, tally.countable(kernel.events(state)))
            return state, watch(failed, state.position, number), events

        state, failed, events = loop_for(length, step, (state, failed, events), index)
        block = jax.tree.map(
            lambda rows, draw: lax.dynamic_update_index_in_dim(rows, draw, row, 0),
            block,
            recording.draw(kernel, state),
        )
        if memories:
            count = drawn_before - lax.div(setup.first_step, thin) + row
            # A loop of one round or none, which unlike a branch updates the memory in place.
            memories = loop_for(
                length == to_next_draw,
                lambda _, memories: recording.update(kernel, memories, state, count),
                memories,
                index,
            )
        return start + length, Chains(state, memories, failed), events, block

    if block is None:
        draw = recording.draw(kernel, chain.states)
        block = jax.tree.map(lambda x: jnp.zeros((setup.rows, *x.shape), x.dtype), draw)
    events = tally.nothing(kernel.events(chain.states))
    segments = jnp.where(stop > first, lax.div(stop - 1, thin) - drawn_before + 1, np.int32(0))
    return loop_for(segments, segment, (first, chain, events, block), index)[1:]


def tiles_of(layout: Layout, chains: Chains) -> int:
    return count_tiles(layout.share, size_of(one_chain(chains.states)))


def advance(
    setup: Setup, chains: Chains, first: Array, stop: Array, spare: Blocks
) -> tuple[Chains, Events, Blocks]:
    """Take the steps numbered `first` to `stop − 1`. Returns chains, summed events and draws."""

    def on_device(shared: Any, own: Any) -> Any:
        chains, filling = own
        chains, events, draws = map_tiles(
            partial(_one_chain, *shared),
            tiles_of(setup.layout, chains),
            setup.layout.indices(),
            chains,
            jax.tree.map(lambda x: jnp.moveaxis(x[0], -1, 0), filling),
        )
        if filling is not None:
            filling = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1)[None], draws)
        return None, (chains, events, Blocks(filling, draws))

    return setup.layout.on_each_device(on_device, (setup, first, stop), (chains, spare.filling))[1]


@compiled
def first_memories(kernel: Kernel, recording: Recording, states: PyTree) -> tuple[PyTree, ...]:
    chains = len(jax.tree.leaves(states)[0])
    return map_chains(lambda state: recording.init(kernel, state, chains), states)
