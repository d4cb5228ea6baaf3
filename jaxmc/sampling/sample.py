"""`sample`: initialise, warm up and run."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmc.adaptation.warmup import Warmup, check_optimizer
from jaxmc.core.batching import map_chains
from jaxmc.core.checks import SamplingWarning, check_count
from jaxmc.core.compiling import compiled, under_trace
from jaxmc.core.function import Function, hold
from jaxmc.core.kernel import Kernel
from jaxmc.core.layout import Layout
from jaxmc.core.plain import as_kernel
from jaxmc.core.position import Position, as_position
from jaxmc.core.pytree import PyTree
from jaxmc.core.starts import check_caches, check_positions
from jaxmc.random.bits import Stream, check_key, step_key
from jaxmc.sampling.driver import Run, draw_shapes
from jaxmc.sampling.progress import Pacer, progress_bar
from jaxmc.sampling.recording import as_recording
from jaxmc.sampling.result import Result
from jaxmc.sampling.storage import DrawsInMemory, check_room, check_room_for_draws, size_of


def _position(key: Array, init: Any, index: Any) -> Position:
    if not isinstance(init, Function):
        return init
    return as_position(init(step_key(key, np.uint32(Stream.START), index, 0)))


@compiled
def _initialise(key: Array, kernel: Kernel, init: Any, layout: Layout) -> tuple[Position, PyTree]:
    def one_chain(index: Array) -> tuple[Position, PyTree]:
        position = kernel.prepare(_position(key, init, index))
        return position, kernel.init(position)

    return map_chains(one_chain, layout.indices())


def _is_function(init: Any) -> bool:
    """A callable that holds arrays, such as an Equinox module, is a position."""
    if isinstance(init, jax.tree_util.Partial):
        return True
    return callable(init) and jax.tree_util.treedef_is_leaf(jax.tree.structure(init))


def first_states(key: Array, kernel: Kernel, init: Any, chains: int) -> PyTree:
    init = hold(init) if _is_function(init) else as_position(init)
    # A step holds a few arrays the size of the position, and some scalars.
    size = 4 * size_of(jax.eval_shape(_position, key, init, 0)) + 64
    check_room(size * chains, f"The states of {chains:,} chains", "Ask for fewer with chains=.")
    positions, states = _initialise(key, kernel, init, Layout(chains=chains))
    check_positions(kernel, positions)
    check_caches(states)
    return states


def _warn_of_idle_entries(kernel: Kernel, position: Position) -> None:
    updated = kernel.entries()
    if updated is not None and isinstance(position, Mapping):
        for name in (name for name in position if name not in updated):
            message = f"No kernel updates the entry {name!r}, so it keeps its starting value."
            warnings.warn(message, SamplingWarning, stacklevel=3)


def _warm_up(phase: Warmup, progress: bool | None) -> Position:
    """Run the warmup to its end. Returns where the chains were halfway, for the summary."""
    pacer, halfway = Pacer(), None
    with progress_bar(progress, "warmup", phase.steps) as bar:
        for stop in (phase.steps // 2, phase.steps):
            halfway = phase.chains.states
            while (before := phase.done) < stop:
                phase.advance(min(pacer.steps, stop - before))
                pacer.finished(phase.done - before)
                bar.update(phase.done - before)
    return phase.layout.release(halfway).position


def sample(
    key: Array,
    kernel: Any,
    init: Any,
    chains: int = 4096,
    warmup: int = 1000,
    draws: int = 1000,
    thin: int = 1,
    record: Any = None,
    *,
    optimizer: Any = None,
    progress: bool | None = None,
    devices: Any = None,
) -> Result:
    """Start `chains` chains, tune the kernel on them, and keep `draws` draws of each.

    Faults that are seen while sampling raise a `SamplingWarning`. `result.summary()` repeats
    them, and adds the convergence checks.

    Args:
        key: a JAX key, such as `jax.random.key(0)`.
        kernel: a jaxmc kernel, or a function `(key, position) -> position`.
        init: one position for all chains, or a function `key -> position` for dispersed starts.
        chains: how many chains run side by side.
        warmup: the steps of tuning, none of which is kept.
        draws: the draws kept from each chain, which takes `draws * thin` steps.
        thin: the steps between kept draws.
        record: what to keep; see `run`.
        optimizer: the optax optimizer of the warmup; see `warmup`.
        progress: whether to show a bar; by default on a terminal or in a notebook.
        devices: the devices to spread the chains over; by default all.

    >>> import jax, jaxmc
    >>> kernel = jaxmc.random_walk(lambda x: -0.5 * (x - 3) ** 2)
    >>> result = jaxmc.sample(jax.random.key(0), kernel, 0.0, chains=256)
    >>> round(result.summary()["x"].mean, 1)
    3.0
    """
    check_key(key)
    chains, thin = check_count("chains", chains), check_count("thin", thin)
    warmup, draws = check_count("warmup", warmup, 0), check_count("draws", draws, 0)
    steps = check_count("draws * thin", draws * thin, 0)
    kernel, recording, optimizer = (
        as_kernel(kernel),
        as_recording(record),
        check_optimizer(optimizer),
    )
    if under_trace(key, kernel, init):
        raise TypeError(
            "sample checks values and reports progress, so it cannot be traced. "
            "Inside jax.jit or jax.vmap, call jaxmc.warmup and jaxmc.run."
        )
    layout = Layout.over_devices(chains, devices)
    states = first_states(key, kernel, init, chains)
    check_room_for_draws(draw_shapes(kernel, recording, states), chains, draws)
    _warn_of_idle_entries(kernel, states.position)

    history: dict[str, Any] = {}
    if warmup:
        phase = Warmup(key, kernel, states, warmup, optimizer, layout)
        halfway = _warm_up(phase, progress)
        kernel, states, tuning = phase.finish()
        history = {
            "tuning": tuning,
            "_halfway": halfway,
            "_failed_in_warmup": layout.release(phase.chains.failed),
        }

    running = Run(key, kernel, states, recording, thin, 0, layout)
    store = DrawsInMemory(running.draw, chains, draws)
    with progress_bar(progress, "sampling", steps) as bar:
        for length in running.advance(steps, store):
            bar.update(length)
    result = running.result(store).replace(**history)
    for message in result._concerns():
        warnings.warn(message, SamplingWarning, stacklevel=2)
    return result
