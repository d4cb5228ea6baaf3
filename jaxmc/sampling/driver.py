"""The one driver: it feeds the compiled loop chunk by chunk, and collects what comes back."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmc.backend.batching import FEWEST_CHAINS_LAST
from jaxmc.backend.compiling import compiled, one_call, program, shapes_from, under_trace
from jaxmc.backend.layout import Layout
from jaxmc.backend.pytree import PyTree, is_traced, one_chain, size_of
from jaxmc.core import tally
from jaxmc.core.checks import MAX_COUNT, check_count
from jaxmc.core.kernel import Events, Kernel
from jaxmc.core.starts import constant, phase_of, take_over, unwatched
from jaxmc.random.bits import Phase, Stream
from jaxmc.results.result import Result
from jaxmc.sampling import chunk, packing
from jaxmc.sampling.progress import Pacer, progress_bar
from jaxmc.sampling.recording import Recording, as_recording
from jaxmc.sampling.storage import DrawsInMemory, check_room

# A block of draws is transposed and copied out while it is still in the processor's cache. But
# every chunk copies the states too, so a block may grow to hold a few steps' worth.
_BLOCK_BYTES = 2**22
_LARGEST_BLOCK_BYTES = 2**26
_FEWEST_STEPS = 8
_MOST_ROWS = 4096

# By the states alone, so that neither a run's length nor what it records changes its rounding.
_HEAVY_BYTES = 2**18

_traced_advance = compiled(chunk.advance)


class Reached(NamedTuple):
    """How far a run is: `step` is the number of the next step, and `chains` may be packed."""

    step: int
    chains: chunk.Chains
    events: Events


def draw_shapes(kernel: Kernel, recording: Recording, states: PyTree) -> PyTree:
    """The shapes and types of one draw of one chain."""
    return shapes_from(Recording.draw, recording, kernel, one_chain(states))


def _no_events(kernel: Kernel, state: PyTree) -> Events:
    return tally.nothing(kernel.events(state))


def _start(kernel: Kernel, recording: Recording, states: PyTree) -> chunk.Chains:
    memories: tuple[PyTree, ...] = ()
    if recording.recorders:
        _check_recorders_fit(kernel, recording, states)
        memories = chunk.first_memories(kernel, recording, states)
    return chunk.Chains(states, memories, unwatched(kernel, states))


def _check_recorders_fit(kernel: Kernel, recording: Recording, states: PyTree) -> None:
    chains = len(jax.tree.leaves(states)[0])
    memory = jax.eval_shape(lambda state: recording.init(kernel, state, chains), one_chain(states))
    check_room(
        4 * size_of(memory) * chains,  # for the last chunk, the next, and the one under way
        f"The recorders of {chains:,} chains",
        "Give them a function that returns fewer numbers, or use fewer chains.",
    )


def _rows(row_bytes: int, thin: int) -> int:
    fewest = _FEWEST_STEPS if thin < _FEWEST_STEPS else 1
    fewest = max(1, min(fewest, _LARGEST_BLOCK_BYTES // row_bytes))
    return min(max(_BLOCK_BYTES // row_bytes, fewest), _MOST_ROWS)


class Run:
    """A run in progress. `reached` is all that changes, and always agrees with the stored draws."""

    def __init__(
        self,
        phase: Phase,
        kernel: Kernel,
        states: PyTree,
        recording: Recording,
        thin: int,
        first_step: int,
        layout: Layout,
    ) -> None:
        self.kernel, self.recording, self.layout = kernel, recording, layout
        self.thin, self.first_step = thin, first_step
        self.draw = draw_shapes(kernel, recording, states)
        size = size_of(self.draw) * layout.share
        self.rows = _rows(size, thin) if size else MAX_COUNT
        chains = _start(kernel, recording, states)
        chains_last = jax.default_backend() == "cpu" and layout.share >= FEWEST_CHAINS_LAST
        setup = _setup(phase, kernel, recording, thin, first_step, layout, self.rows if size else 1)
        packed = chains_last and chunk.tiles_of(layout, chains) == 1
        self.setup = layout.replicate(setup.replace(packed=packed))
        events = shapes_from(_no_events, kernel, one_chain(states))
        zeros = jax.tree.map(lambda x: np.zeros((layout.chains, *x.shape), x.dtype), events)
        self.go_on_from(first_step, layout.place(chains), tally.widened(zeros))
        heavy = size_of(states) > _HEAVY_BYTES
        self.program = program(
            chunk.advance, *self._arguments(0, self.blocks(0)), donated=4, heavy=heavy
        )
        self.pacer = Pacer()

    def go_on_from(self, step: int, chains: chunk.Chains, events: Events) -> None:
        """`chains` are already placed on the devices."""
        held = packing.pack(self.layout, chains) if self.setup.packed else chains
        self.reached = Reached(step, held, events)

    def _unpacked(self, chains: chunk.Chains) -> chunk.Chains:
        return packing.unpack(self.layout, chains) if self.setup.packed else chains

    def chains(self) -> chunk.Chains:
        """As they stand, with a leading chain axis."""
        return self._unpacked(self.reached.chains)

    def draws_by(self, step: int) -> int:
        """How many draws are kept before the step numbered `step`."""
        return step // self.thin - self.first_step // self.thin

    def blocks(self, draws: int) -> packing.Blocks:
        """Room for chunks that keep this many draws in all."""
        if not self.setup.packed:
            return packing.Blocks(self.layout)
        return packing.PackedBlocks(self.layout, self.draw, self.setup.rows, draws)

    def _arguments(self, steps: int, blocks: packing.Blocks) -> tuple[Any, ...]:
        step, chains, _ = self.reached
        return self.setup, chains, np.int32(step), np.int32(step + steps), blocks.to_fill()

    def compile_ahead(self) -> None:
        """Start compiling in the background, for this run and any of the same structure."""
        self.program.compile_ahead(*self._arguments(0, self.blocks(0)))

    def peek(self) -> PyTree:
        """The chains after one more step, and what would be recorded of them, on the host."""
        blocks = self.blocks(1)
        chains, _, block = self.program(*self._arguments(1, blocks))
        draw = jax.tree.map(lambda rows: rows[:, 0], blocks.on_host(blocks.filled(block)))
        return {"chains": self.layout.to_host(self._unpacked(chains)), "draw": draw}

    def advance(self, stop: int, store: Any) -> Iterator[int]:
        """Run up to the step numbered `stop`, yielding each chunk's length once it is stored."""
        step, chains, _ = self.reached
        blocks, pending = self.blocks(self.draws_by(stop) - self.draws_by(step)), None
        while step < stop or pending:
            started = None
            if step < stop:
                end = min(
                    stop, step + self.pacer.steps, (step // self.thin + self.rows) * self.thin
                )
                # The next chunk computes while the host copies the last one.
                chains, events, block = self.program(
                    self.setup, chains, np.int32(step), np.int32(end), blocks.to_fill()
                )
                step, started = end, (Reached(end, chains, events), blocks.filled(block))
            if pending:
                length = pending[0].step - self.reached.step
                self._collect(*pending, blocks, store)
                self.pacer.finished(length)
                yield length
            pending = started

    def _collect(self, later: Reached, block: PyTree, blocks: packing.Blocks, store: Any) -> None:
        """Take in a chunk, whose events are its own alone."""
        start, stop = self.draws_by(self.reached.step), self.draws_by(later.step)
        if stop > start:
            store.write(start, jax.tree.map(lambda x: x[:, : stop - start], blocks.on_host(block)))
        blocks.give_back(block)
        events = tally.widened(self.layout.to_host(later.events))
        jax.block_until_ready(later.chains)
        self.reached = later._replace(events=tally.add(self.reached.events, events, np))

    def result(self, store: Any) -> Result:
        step, _, events = self.reached
        draws = self.draws_by(step)
        return Result._of(
            self.kernel,
            self.recording,
            self.layout.release(self.chains()),
            events,
            store.read(draws),
            step - self.first_step,
            draws,
        )


def _setup(
    phase: Phase,
    kernel: Kernel,
    recording: Recording,
    thin: int,
    first: Any,
    layout: Layout,
    rows: int,
) -> chunk.Setup:
    return chunk.Setup(
        phase=phase,
        kernel=kernel,
        recording=recording,
        thin=np.int32(thin),
        first_step=first.astype(np.int32) if is_traced(first) else np.int32(first),
        layout=layout,
        rows=rows,
    )


def _traced_run(
    phase: Phase,
    kernel: Kernel,
    states: PyTree,
    recording: Recording,
    steps: int,
    thin: int,
    first: Any,
    layout: Layout,
) -> Result:
    """The whole run as one chunk of the user's own program."""
    draws = (steps + (0 if is_traced(first) else first % thin)) // thin
    rows = draws + (thin > 1 or draws == 0)
    setup = _setup(phase, kernel, constant(recording), thin, first, layout, rows)
    chains = _start(kernel, setup.recording, states)
    limits = setup.first_step, setup.first_step + steps
    chains, events, block = _traced_advance(setup, chains, *limits, None)
    block = jax.tree.map(lambda rows: rows[:, :draws], block)
    return Result._of(kernel, recording, chains, events, block, steps, draws)


@one_call()
def run(
    key: Array,
    kernel: Any,
    states: PyTree,
    steps: int = 1000,
    thin: int = 1,
    record: Any = None,
    *,
    first_step: Any = 0,
    progress: bool | None = None,
    devices: Any = None,
) -> Result:
    """Take `steps` steps of every chain, and keep the state after each `thin`-th.

    It can be traced, inside `jax.jit` or `jax.vmap`. Its results are constants to `jax.grad`.

    Args:
        key: a JAX key. A chain's randomness depends on it, the chain's index and the step's alone.
        kernel: a jaxmc kernel, or a function `(key, position) -> position`.
        states: with a leading chain axis, as from `jax.vmap(kernel.init)(positions)`.
        steps: how many steps each chain takes.
        thin: keep the states after steps `thin`, `2·thin`, …, counted from step 0.
        record: a function `state -> pytree` of what to keep (by default the position), a streaming
            recorder, or a tuple or dict of recorders and at most one function.
        first_step: the steps already taken with this key, to continue from `result.state` exactly.
            When it is 0, cached densities are computed afresh, so the kernel's data may be new.
        progress: whether to show a bar; by default on a terminal or in a notebook.
        devices: the devices to spread the chains over; by default all.

    >>> import jax, jax.numpy as jnp, jaxmc
    >>> kernel = jaxmc.random_walk(lambda x: -0.5 * jnp.sum(x**2))
    >>> states = jax.vmap(kernel.init)(jnp.zeros((64, 3)))
    >>> jaxmc.run(jax.random.key(0), kernel, states, steps=100, thin=4).draws.shape
    (64, 25, 3)
    """
    steps, thin = check_count("steps", steps, 0), check_count("thin", thin)
    if not is_traced(first_step):
        first_step = check_count("first_step", first_step, 0)
        check_count("first_step + steps", first_step + steps, 0)
    elif thin > 1:
        raise TypeError("With thin above 1, first_step sets a shape and must be a Python integer.")
    recording = as_recording(record)
    fresh = is_traced(first_step) or first_step == 0
    kernel, states, layout = take_over(key, kernel, states, devices, refresh=fresh)
    phase = phase_of(key, Stream.RUN)
    if under_trace(key, kernel, states, recording, first_step):
        layout = Layout(chains=layout.chains)
        return _traced_run(phase, kernel, states, recording, steps, thin, first_step, layout)
    running = Run(phase, kernel, states, recording, thin, first_step, layout)
    store = DrawsInMemory(running.draw, layout.chains, running.draws_by(first_step + steps))
    with progress_bar(progress, "sampling", steps) as bar:
        for length in running.advance(first_step + steps, store):
            bar.update(length)
    return running.result(store)
