"""A whole warmup or run as a part of the user's own program, inside `jax.jit` or `jax.vmap`."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.adaptation import tuner
from jaxmc.backend.compiling import compiled
from jaxmc.backend.machine import on_cpu
from jaxmc.backend.pytree import PyTree, is_traced
from jaxmc.core import tally
from jaxmc.random.bits import Stream
from jaxmc.results import assembly
from jaxmc.results.result import Result
from jaxmc.sampling import loop
from jaxmc.sampling.loop import Settings
from jaxmc.sampling.progress import Progress, draw_shapes


def _moved(tree: PyTree, source: int, destination: int) -> PyTree:
    return jax.tree.map(lambda x: jnp.moveaxis(x, source, destination), tree)


def _room(shapes: PyTree, rows: int, *chains: int) -> PyTree:
    return jax.tree.map(lambda x: jnp.zeros((rows, *x.shape, *chains), x.dtype), shapes)


def warm_up(settings: Settings, progress: Progress) -> Progress:
    assert progress.tuner is not None
    steps, chains = settings.warmup, _moved(progress.chains(), 0, -1)
    settings = settings.for_loop(Stream.WARMUP, trips=None if on_cpu() else (1, steps))
    trace = _room(tuner.trace_shapes(progress.tuner), steps)
    (memory, trace), chains = compiled(loop.warmup_chunk)(
        settings, np.int32(0), np.int32(steps), progress.tuner, chains, trace
    )
    history = {"trace": trace, "restarted": None}
    return Progress("warmup", steps, lambda: _moved(chains, -1, 0), tuner=memory, warmup=history)


def run(settings: Settings, progress: Progress, steps: int) -> Result:
    assert settings.recording is not None
    thin, looped, chains = settings.thin, settings.for_loop(Stream.RUN), progress.chains()
    draw, chains = draw_shapes(settings, chains.states), _moved(chains, 0, -1)
    offset = 0 if is_traced(settings.first_step) else settings.first_step % thin
    count, head = (offset + steps) // thin, min(-offset % thin, steps)
    pieces: list[tuple[int, int, tuple[int, int] | None]]
    pieces = [(count + (thin > 1 or count == 0), steps, None)]
    if steps and not on_cpu():  # the steps to the first draw, whole draws, and what is left over
        trips = (1, head), ((steps - head) // thin, thin), (1, (steps - head) % thin)
        pieces = [(rows, rows * length, (rows, length)) for rows, length in trips if rows * length]
    first, events, blocks = looped.first_step, None, []
    for rows, length, trips_of_piece in pieces:
        chains, more, block = compiled(loop.sampling_chunk)(
            _room(draw, rows, settings.layout.chains),
            looped.replace(trips=trips_of_piece),
            *(first, first + length, np.uint32(0), chains),
        )
        first, events = first + length, more if events is None else tally.add(events, more)
        blocks.append(block)
    draws = jax.tree.map(lambda *rows: jnp.concatenate(rows)[:count], *blocks)
    chains, events, draws = _moved((chains, events, draws), -1, 0)
    return assembly.of_chains(
        settings.kernel, settings.recording, chains, events, draws, steps, count
    )
