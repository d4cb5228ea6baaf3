"""The warmup, chunk by chunk. A chunk is a compiled loop of steps and tuning; or on a CPU, where
that is quicker, single steps of the sampling program with the tuning between them."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxmc.adaptation import rescue, tuner
from jaxmc.backend.calls import without_collections
from jaxmc.backend.compiling import program, shapes_from
from jaxmc.backend.executable import Program
from jaxmc.backend.layout import Layout
from jaxmc.backend.machine import on_one_blas_thread
from jaxmc.backend.pytree import one_chain, size_of
from jaxmc.core.kernel import Kernel, Tree
from jaxmc.core.starts import unwatched
from jaxmc.core.tunables import values_of
from jaxmc.core.types import KernelState, Position
from jaxmc.random.bits import Stream
from jaxmc.results.run import Chains
from jaxmc.sampling import devices, loop
from jaxmc.sampling.driver import Sampler, on_devices
from jaxmc.sampling.loop import Settings
from jaxmc.sampling.pacing import SECONDS_A_CHUNK, Pacer
from jaxmc.sampling.progress import Progress, tuned_values, zeros
from jaxmc.sampling.recording import as_recording
from jaxmc.sampling.restarts import restart_stranded

# The most warmup steps in a chunk, so that the trace's shape is the same for any warmup.
_LONGEST_WARMUP_CHUNK = 256

# A short warmup borrows the sampling program, and NumPy runs its tuner: a few hundred small
# operations, which XLA takes seconds to compile. These limits keep what a repeated call loses by
# it, having nothing to compile, under a second.
_SHORT_WARMUP_BYTES, _SECONDS_A_SHORT_STEP = 2**27, 2e-3

# Threads that take less than this for a group's step mostly wait for the interpreter's lock.
_SECONDS_IN_TURN = 1e-3


def _sampler_for_warmup(settings: Settings, values: Tree, chains: Chains) -> tuple[Sampler, bool]:
    """The sampler of the run that is likely to follow, since tuning changes no shape; and whether
    the warmup is short. Its program starts to compile, if either will need it."""
    steps, layout, recording = settings.warmup, settings.layout, settings.recording
    short = devices.on_cpu() and steps <= settings.short_warmup
    short &= steps * size_of(chains.states) <= _SHORT_WARMUP_BYTES
    following = settings.replace(
        kernel=settings.kernel.tuned(values),
        layout=Layout(chains=layout.chains) if short else layout,
        recording=as_recording(None) if recording is None or recording.recorders else recording,
    )
    sampler = Sampler(following, Stream.WARMUP, chains._replace(memories=()))
    is_needed = short or sampler.is_grouped or following.recording is recording
    if devices.on_cpu() and sampler.layout.mesh is None and is_needed:
        sampler.program(sampler.layout, None).compile_ahead()
    return sampler, short


def state_and_values(kernel: Kernel, position: Position) -> tuple[KernelState, Tree]:
    state = kernel.init(position)
    return state, values_of(kernel.tunables(state.position))


@without_collections()
def compile_ahead(settings: Settings, position: Position) -> None:
    """Have XLA start on the program of a warmup from positions like this one, so that the starts
    are drawn and checked while it works."""
    if devices.on_cpu():
        state, values = shapes_from(state_and_values, settings.kernel, position)
        count = settings.layout.chains
        states = jax.tree.map(lambda x: x.update(shape=(count, *x.shape)), state)
        chains = Chains(states, (), unwatched(settings.kernel, states))
        _sampler_for_warmup(settings, zeros(values), chains)


def _warmup_loop(settings: Settings, progress: Progress, chains: Chains) -> tuple[Layout, Any]:
    """The layout of a warmup, and its `(memory, groups, step, stop) -> (memory, groups, trace)`."""
    assert progress.tuner is not None
    sampler, short = _sampler_for_warmup(settings, tuned_values(progress), chains)
    steps = settings.warmup
    layout = Layout(chains=settings.layout.chains) if short else settings.layout
    settings = settings.for_loop(Stream.WARMUP, layout=layout, recording=None)

    if short or sampler.is_grouped:
        last = jax.tree.map(lambda x: x.update(shape=(*x.shape, layout.chains)), one_chain(chains))
        alone = settings.replace(layout=Layout(chains=layout.chains))
        learn = program(loop.learn, alone, progress.tuner, last, np.int32(0))
        seconds = _SECONDS_A_SHORT_STEP * settings.short_warmup / steps
        seconds *= 20 if sampler.is_grouped else 1  # its steps are slow anyway
        if (by_numpy := learn.by_numpy(seconds)) or sampler.is_grouped:
            return sampler.layout, functools.partial(
                _by_steps, sampler, by_numpy or learn.__call__, alone
            )

    settings = layout.replicate(settings)
    programs: dict[tuple[int, int] | None, Program] = {}

    def in_one_program(memory: tuner.Memory, groups: list[Chains], step: int, stop: int) -> Any:
        trips = devices.warmup_trips(step, stop) if settings.fixes_trips else None
        stop = step + trips[1] if trips else min(stop, step + _LONGEST_WARMUP_CHUNK)
        trace = zeros(tuner.trace_shapes(memory), _LONGEST_WARMUP_CHUNK)
        limits = np.int32(step), np.int32(stop)
        args = settings.replace(trips=trips), *limits, layout.replicate(memory), groups[0], trace
        if trips not in programs:
            programs[trips] = on_devices(layout, program(loop.warmup_chunk, *args))
        (memory, trace), chains = programs[trips](*args)
        return memory, [chains], jax.tree.map(lambda x: np.asarray(x)[: stop - step], trace), stop

    return layout, in_one_program


def _by_steps(
    sampler: Sampler,
    learn: Callable[..., Any],
    settings: Settings,
    memory: tuner.Memory,
    groups: list[Chains],
    step: int,
    stop: int,
) -> Any:
    """A chunk of warmup in which the sampling program takes each step, and the host then learns."""
    layout, rows = sampler.layout, []
    own = layout.joined([chains.memories for chains in groups])
    groups = [chains._replace(memories=()) for chains in groups]
    in_turn, first = False, time.perf_counter()
    for number in range(step, stop):
        kernel, began = settings.kernel.tuned(memory.values), time.perf_counter()
        _, results = sampler.chunk(groups, number, number + 1, in_turn, kernel=kernel)
        groups = [chains for chains, _, _ in results]
        for _, _, block in results:
            sampler.blocks.give_back(block)
        chains = layout.joined(groups)._replace(memories=own)
        in_turn = time.perf_counter() - began < _SECONDS_IN_TURN * layout.groups
        with on_one_blas_thread():
            memory, own, row = learn(settings, memory, chains, np.int32(number))
        rows.append(row)
        # Steps can grow many times longer within a chunk, as trajectories do.
        if time.perf_counter() - first > SECONDS_A_CHUNK and jax.process_count() == 1:
            break
    own = layout.split(jax.tree.map(lambda x: np.moveaxis(np.asarray(x), -1, 0), own))
    groups = [chains._replace(memories=x) for chains, x in zip(groups, own, strict=True)]
    return memory, groups, jax.tree.map(lambda *each: np.stack(each), *rows), step + len(rows)


def warm_up(settings: Settings, progress: Progress) -> Iterator[Progress]:
    """Tune the kernel, up to the last step of the warmup."""
    steps, history, memory = settings.warmup, dict(progress.warmup or {}), progress.tuner
    restarts = [] if history["restarted"] is None else rescue.steps_of(steps)
    layout, advance = _warmup_loop(settings, progress, chains := progress.chains())
    groups, pacer = layout.place(chains), Pacer()
    while (step := progress.step) < steps:
        if step == steps // 2:
            history["halfway"] = progress.chains().states.position
        stop = min(x for x in (*restarts, steps // 2, steps, step + pacer.steps) if x > step)
        memory, groups, trace, stop = advance(memory, groups, step, stop)
        history["trace"] = jax.tree.map(lambda *x: np.concatenate(x), history["trace"], trace)
        if stop in restarts:
            kernel = settings.kernel.tuned(memory.values)
            chains, stranded = restart_stranded(kernel, layout.gather(groups), 2 * stop >= steps)
            history["restarted"] = history["restarted"] | stranded
            groups = layout.place(chains)
        fetch = functools.partial(layout.gather, jax.block_until_ready(groups))
        pacer.lap()
        yield (progress := Progress("warmup", stop, fetch, tuner=memory, warmup=dict(history)))
        pacer.finished(stop - step)
