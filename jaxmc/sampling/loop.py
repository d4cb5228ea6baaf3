"""The compiled loops: a chunk of sampling steps, and a chunk of warmup steps.

Both take `_step`, on one group of chains with the chain axis last. A step's key depends on the
chain's number and the step's alone, so neither chunks nor what is recorded change a draw.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.adaptation import tuner
from jaxmc.adaptation.pool import PlainPool, Pool
from jaxmc.adaptation.schedule import Schedule
from jaxmc.backend.batching import map_chains
from jaxmc.backend.layout import Layout
from jaxmc.backend.machine import on_cpu
from jaxmc.backend.pytree import Node, PyTree, is_traced, static
from jaxmc.core import tally
from jaxmc.core.function import Function
from jaxmc.core.kernel import Events, Kernel
from jaxmc.core.loops import loop_for
from jaxmc.core.starts import phase_of, watch
from jaxmc.core.types import KernelState
from jaxmc.random.bits import Stream, key_in_phase
from jaxmc.results.run import Chains
from jaxmc.results.statistics import apart
from jaxmc.sampling.devices import pieces
from jaxmc.sampling.recording import Recording
from jaxmc.sampling.sums import added


class Settings(Node):
    """All that decides the draws, besides the starts. The number of draws does not.

    On a CPU, a warmup of up to `short_warmup` steps compiles no loop of its own.

    In a loop, `key` holds the words of that phase's random stream. If `trips` is set, the loops'
    lengths are part of the program: it keeps `trips[0]` draws with `trips[1]` steps to each. An
    accelerator would otherwise ask the host after every step whether to go on. A run that
    `pauses` often, to look at its draws, is better off asking, since one program then serves.
    """

    key: PyTree
    kernel: Kernel
    layout: Layout
    recording: Recording | None = None
    optimizer: Function | None = None
    warmup: Any = 0
    thin: Any = 1
    first_step: Any = 0
    short_warmup: int = static(default=500)
    pauses: bool = static(default=False)
    trips: tuple[int, int] | None = static(default=None)

    @property
    def fixes_trips(self) -> bool:
        return not (on_cpu() or self.pauses)

    def for_loop(self, stream: Stream, **changes: Any) -> "Settings":
        """With the counts as 32-bit inputs, so that one program serves all their values."""
        counts = {name: getattr(self, name) for name in ("warmup", "thin", "first_step")}
        counts = {k: x.astype(np.int32) if is_traced(x) else np.int32(x) for k, x in counts.items()}
        return self.replace(key=phase_of(self.key, stream), **counts, **changes)


def _step(settings: Settings, chain: Array, number: Array, state: KernelState, failed: Any) -> Any:
    """One step of one chain."""
    state = settings.kernel(key_in_phase(settings.key, chain, number), state)
    return state, watch(failed, state.position, number)


def _each_chain(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    if jax.tree.leaves(args)[0].shape[-1] > 1:
        return map_chains(function, *args, axis=-1)
    # Batching would make a lone chain take both sides of every branch.
    return jax.tree.map(lambda x: x[..., None], function(*jax.tree.map(lambda x: x[..., 0], args)))


def _write(rows: PyTree, row: PyTree, index: Array) -> PyTree:
    update = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
    return jax.tree.map(lambda rows, row: update(rows, row, index), rows, row)


def _sample_chain(settings: Settings, first: Array, stop: Array, chain: Array, own: Any) -> Any:
    kernel, recording, thin = settings.kernel, settings.recording, settings.thin
    assert recording is not None
    drawn_before = lax.div(first, thin)

    def up_to_a_draw(row: Array, carry: Any) -> Any:
        start, ((state, memories, failed), events, block) = carry
        to_next_draw = thin - lax.rem(start, thin)
        length = settings.trips[1] if settings.trips else jnp.minimum(to_next_draw, stop - start)

        def step(offset: Array, carry: Any) -> Any:
            state, failed = _step(settings, chain, start + offset, *carry[:2])
            events = tally.add(carry[2], tally.countable(kernel.events(state)))
            return state, failed, events

        def recorded(memories: PyTree) -> PyTree:
            count = drawn_before - lax.div(settings.first_step, thin) + row
            return recording.update(kernel, memories, state, count)

        state, failed, events = loop_for(length, step, (state, failed, events), chain)
        if memories and settings.trips:
            keep = partial(jnp.where, length == to_next_draw)
            memories = jax.tree.map(keep, recorded(memories), memories)
        elif memories:  # a loop of one round or none, which unlike a branch updates in place
            memories = loop_for(length == to_next_draw, lambda _, x: recorded(x), memories, chain)
        block = _write(block, recording.draw(kernel, state), row)
        return start + length, (Chains(state, memories, failed), events, block)

    draws = jnp.where(stop > first, lax.div(stop - 1, thin) - drawn_before + 1, np.int32(0))
    return loop_for(
        settings.trips[0] if settings.trips else draws, up_to_a_draw, (first, own), chain
    )[1]


def sampling_chunk(
    block: PyTree, settings: Settings, first: Array, stop: Array, first_chain: Array, chains: Chains
) -> tuple[Chains, Events, PyTree]:
    """Take the steps numbered `first` to `stop − 1`, and fill `block` with their draws.

    Returns the chains, their summed events and the block.
    """

    def on_device(shared: Any, own: Any) -> Any:
        settings, first, stop, first_chain = shared
        numbers = first_chain + settings.layout.indices()
        return None, _each_chain(partial(_sample_chain, settings, first, stop), numbers, own)

    state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), chains.states)
    shapes = jax.eval_shape(lambda x: tally.nothing(settings.kernel.events(x)), state)
    events = jax.tree.map(lambda x: jnp.zeros((*x.shape, settings.layout.size), x.dtype), shapes)
    shared = settings, first, stop, first_chain
    return settings.layout.on_each_device(on_device, shared, (chains, events, block))[1]


def chunk_in_pieces(
    block: PyTree, settings: Settings, first: Array, stop: Array, *args: Any
) -> tuple[Chains, Events, PyTree]:
    """`sampling_chunk`, whose block comes with its `pieces`. A last argument holds any sums of the
    earlier draws, which come back with these draws too."""
    *rest, sums = args
    chains, events, block = sampling_chunk(block, settings, first, stop, *rest)
    if sums:
        done, rows = first // settings.thin, stop // settings.thin - first // settings.thin
        sums = added(sums, apart(block)[0], settings.layout, done, rows)
    return chains, events, (block, pieces(block), sums)


def learn(
    settings: Settings,
    memory: tuner.Memory,
    chains: Chains,
    number: Array,
    pool: Pool | None = None,
) -> tuple[tuner.Memory, PyTree, tuner.Tuning]:
    """The tuner's memory and each chain's own after a warmup step, and its row of the trace."""
    assert settings.optimizer is not None
    signals = map_chains(settings.kernel.tuned(memory.values).signals, chains.states, axis=-1)
    pool, schedule = pool or PlainPool(settings.layout.chains), Schedule(number, settings.warmup)
    own: PyTree = chains.memories
    return tuner.update(memory, own, signals, settings.optimizer, pool, schedule)


def warmup_chunk(
    settings: Settings, first: Array, stop: Array, memory: tuner.Memory, chains: Chains, trace: Any
) -> tuple[tuple[tuner.Memory, tuner.Tuning], Chains]:
    """Take and learn from the steps numbered `first` to `stop − 1`, and fill `trace` with them."""

    def on_device(shared: Any, chains: Chains) -> Any:
        settings, first, stop, learned = shared

        def step(offset: Array, carry: Any) -> Any:
            (memory, trace), (states, own, failed) = carry
            tuned = settings.replace(kernel=settings.kernel.tuned(memory.values))
            states, failed = _each_chain(
                lambda chain, *rest: _step(tuned, chain, first + offset, *rest),
                *(settings.layout.indices(), states, failed),
            )
            moved = Chains(states, own, failed)
            memory, own, row = learn(settings, memory, moved, first + offset, settings.layout)
            return (memory, _write(trace, row, offset)), Chains(states, own, failed)

        if settings.trips:
            return loop_for(settings.trips[1], step, (learned, chains), first)
        return lax.fori_loop(np.int32(0), stop - first, step, (learned, chains))

    shared = settings, first, stop, (memory, trace)
    return settings.layout.on_each_device(on_device, shared, chains)
