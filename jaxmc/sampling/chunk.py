"""The compiled loop of the driver: some steps of every chain, and a block of their draws.

Its limits and the thinning are inputs, and a step is a loop body of its own. So one program serves
any length, and neither chunks nor what is recorded change a draw, even in the last bit.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.backend.batching import map_chains
from jaxmc.backend.compiling import compiled
from jaxmc.backend.fusing import together
from jaxmc.backend.layout import Layout
from jaxmc.backend.pytree import Node, PyTree, one_chain, size_of, static
from jaxmc.core import tally
from jaxmc.core.kernel import Events, Kernel
from jaxmc.core.loops import loop_for
from jaxmc.core.starts import watch
from jaxmc.random.bits import Phase, key_in_phase
from jaxmc.results.result import Chains
from jaxmc.sampling.packing import as_share, own_share
from jaxmc.sampling.recording import Recording
from jaxmc.sampling.tiles import count_tiles, map_tiles


class Setup(Node):
    """What stays fixed through a run. A block has room for `rows` draws."""

    phase: Phase
    kernel: Kernel
    recording: Recording
    thin: Any
    first_step: Any
    layout: Layout
    rows: int = static()
    packed: bool = static(default=False)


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
            state = kernel(key_in_phase(setup.phase, index, number), state)
            events = tally.add(events, tally.countable(kernel.events(state)))
            return together((state, watch(failed, state.position, number), events), carry)

        state, failed, events = loop_for(length, step, (state, failed, events), index)
        block = jax.tree.map(
            lambda rows, draw: lax.dynamic_update_index_in_dim(
                rows, draw, row, 0, allow_negative_indices=False
            ),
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
    setup: Setup, chains: Chains, first: Array, stop: Array, block: PyTree
) -> tuple[Chains, Events, PyTree]:
    """Take the steps numbered `first` to `stop − 1`. Returns chains, summed events and draws.

    If the run is packed, so are the chains and the `block` to fill. If not, `block` is None.
    """
    layout = setup.layout

    def on_device(shared: Any, own: Any) -> Any:
        steps, indices = partial(_one_chain, *shared), layout.indices()
        if not setup.packed:
            return None, map_tiles(steps, tiles_of(layout, own[0]), indices, *own)
        chains, events, block = map_chains(steps, indices, *own_share(layout, own), axis=-1)
        events = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), events)
        return None, (as_share(layout, chains), events, as_share(layout, block))

    return layout.on_each_device(on_device, (setup, first, stop), (chains, block))[1]


@compiled
def first_memories(kernel: Kernel, recording: Recording, states: PyTree) -> tuple[PyTree, ...]:
    chains = len(jax.tree.leaves(states)[0])
    return map_chains(lambda state: recording.init(kernel, state, chains), states)
