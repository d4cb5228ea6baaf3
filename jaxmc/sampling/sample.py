"""`sample`: initialise, warm up and run."""

import contextlib
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmc.adaptation.schedule import chosen_optimizer
from jaxmc.backend.batching import map_chains
from jaxmc.backend.compiling import called_once, one_call, returned_orders, shapes_from, under_trace
from jaxmc.backend.function import dict_orders, with_orders
from jaxmc.backend.layout import Layout
from jaxmc.backend.pytree import PyTree, named_leaves, one_chain, scalar_names, size_of
from jaxmc.core import traits
from jaxmc.core.checks import SamplingWarning, check_count
from jaxmc.core.function import Function, hold
from jaxmc.core.kernel import Kernel
from jaxmc.core.plain import as_kernel
from jaxmc.core.position import Position, as_position
from jaxmc.core.starts import check_caches, check_positions
from jaxmc.random.bits import Stream, check_key, step_key
from jaxmc.results.result import Result
from jaxmc.sampling.checkpoint import Checkpoint
from jaxmc.sampling.course import Course
from jaxmc.sampling.driver import draw_shapes
from jaxmc.sampling.phases import Plan
from jaxmc.sampling.recording import as_recording
from jaxmc.sampling.stopping import Stopping
from jaxmc.sampling.storage import check_room

_KEY = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))


def _position(key: Array, init: Any, index: Any) -> Position:
    if not isinstance(init, Function):
        return init
    return as_position(init(step_key(key, np.uint32(Stream.START), index, 0)))


@called_once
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
    size = 4 * size_of(shapes_from(_position, key, init, 0)) + 64
    check_room(size * chains, f"The states of {chains:,} chains", "Ask for fewer with chains=.")
    positions, states = _initialise(key, kernel, init, Layout(chains=chains))
    check_positions(kernel, positions)
    check_caches(states)
    return states


def _warn_of_idle_entries(kernel: Kernel, position: Position) -> None:
    updated = traits.updated_entries(kernel)
    if updated is not None and isinstance(position, Mapping):
        for name in (name for name in position if name not in updated):
            message = f"No kernel updates the entry {name!r}, so it keeps its starting value."
            warnings.warn(message, SamplingWarning, stacklevel=3)


def _recorded_names(plan: Plan) -> set[str]:
    """The names of the scalars that a summary will have."""
    shapes = [draw_shapes(plan.kernel, plan.recording, plan.states)]
    shapes += jax.eval_shape(partial(plan.recording.averaged, plan.kernel), one_chain(plan.states))
    entries = (entry for tree in shapes for entry in named_leaves(tree).items())
    return {label for name, leaf in entries for label in scalar_names(name, leaf.shape)}


@one_call()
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
    target_ess: Any = None,
    target_mcse: Any = None,
    max_seconds: float | None = None,
    checkpoint: Any = None,
    checkpoint_seconds: float = 60,
    progress: bool | None = None,
    devices: Any = None,
) -> Result:
    """Start `chains` chains, tune the kernel on them, and keep `draws` draws of each.

    Faults that are seen while sampling raise a `SamplingWarning`. `result.summary()` repeats
    them, and adds the convergence checks. Ctrl-C returns the draws so far; with a checkpoint it
    saves them and ends the program.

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
        target_ess: stop before `draws` once every scalar has this bulk ESS; or a dict by name.
        target_mcse: likewise for the standard error of each mean. If both are given, both count.
        max_seconds: stop after about this long. `result.stopped_by` says what ended the run.
        checkpoint: a directory to save to. The same call resumes, with the draws of an unbroken
            run, and a call with more `draws` extends it.
        checkpoint_seconds: the time between saves.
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
    check_count("draws * thin", draws * thin, 0)
    kernel, recording = as_kernel(kernel), as_recording(record)
    optimizer = chosen_optimizer(optimizer)
    stopping = Stopping(target_ess, target_mcse, max_seconds)
    keeper = None if checkpoint is None else Checkpoint(checkpoint, checkpoint_seconds)
    if under_trace(key, kernel, init):
        raise TypeError(
            "sample checks values and reports progress, so it cannot be traced. "
            "Inside jax.jit or jax.vmap, call jaxmc.warmup and jaxmc.run."
        )
    orders = returned_orders(hold(init), _KEY) if _is_function(init) else dict_orders(init)
    kernel, recording = with_orders((kernel, recording), orders)
    layout = Layout.over_devices(chains, devices)
    states = first_states(key, kernel, init, chains)
    plan = Plan(key, kernel, states, recording, optimizer, warmup, thin, layout)
    if stopping.targets:
        stopping.check_names(_recorded_names(plan))
    _warn_of_idle_entries(kernel, states.position)
    with keeper or contextlib.nullcontext():
        result = Course(plan, draws, stopping, keeper, progress).follow()
    shortfall = stopping.shortfall(result.stopped_by, result.steps // thin, draws)
    for message in (*result._concerns(), *shortfall):
        warnings.warn(message, SamplingWarning, stacklevel=2)
    return result
