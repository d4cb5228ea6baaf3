"""The three verbs. `sample` is initialise, `warm_up` and `keep_draws`; `warmup` and `run` are
one of those phases each."""

import contextlib
import functools
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar, cast

import jax
import optax
from jax import Array

from jaxmc.adaptation import rescue
from jaxmc.adaptation.optimizer import as_optimizer
from jaxmc.adaptation.tuner import Tuning
from jaxmc.backend import precision
from jaxmc.backend.calls import one_call
from jaxmc.backend.function import with_orders
from jaxmc.backend.layout import Layout
from jaxmc.backend.machine import on_its_devices
from jaxmc.backend.pytree import PyTree, is_traced, under_trace
from jaxmc.core import traits
from jaxmc.core.checks import SamplingWarning, check_count
from jaxmc.core.kernel import Kernel, State
from jaxmc.core.plain import as_kernel, outer_kernel, outer_state
from jaxmc.core.starts import constant, take_over
from jaxmc.core.types import KernelLike, KernelState, Key, Position
from jaxmc.probes import draws as probes
from jaxmc.random.bits import check_key
from jaxmc.results import assembly
from jaxmc.results.positions import positions_of
from jaxmc.results.result import Result
from jaxmc.results.statistics import apart
from jaxmc.sampling import traced
from jaxmc.sampling.checkpoint import Checkpoint
from jaxmc.sampling.deadline import Deadline
from jaxmc.sampling.driver import keep_draws
from jaxmc.sampling.initialise import PerChain, first_states, key_orders
from jaxmc.sampling.loop import Settings
from jaxmc.sampling.pacing import shown
from jaxmc.sampling.progress import (
    Progress,
    draw_shapes,
    end_warmup,
    result_of,
    start_run,
    start_sampling,
    start_warmup,
    tuned_values,
)
from jaxmc.sampling.recording import as_recording
from jaxmc.sampling.stopping import Stopping, Target
from jaxmc.sampling.storage import DrawsInMemory, Store
from jaxmc.sampling.tuning import warm_up

_DEFAULT_CHAINS = 4096

Verb = TypeVar("Verb", bound=Callable[..., Any])


def warn(messages: Iterable[str], depth: int = 0) -> None:
    """From the user's line that called a public function."""
    for message in messages:
        warnings.warn(message, SamplingWarning, stacklevel=5 + depth)


def _idle_entries(kernel: Kernel, position: Position) -> list[str]:
    updated = traits.updated_entries(kernel)
    if updated is None or not isinstance(position, Mapping):
        return []
    idle = (name for name in position if name not in updated)
    return [
        f"No kernel updates the entry {name!r}, so it keeps its starting value." for name in idle
    ]


def _findings(result: Result) -> probes.Findings:
    """The checks of the density, unless the user will not wait for them."""
    if not result.shape[1]:
        return probes.Findings()
    if result.stopped_by not in ("seconds", "interrupt"):
        with contextlib.suppress(KeyboardInterrupt):  # the draws must not be lost
            positions = positions_of(result, probes.MOST_DRAWS)
            return probes.of_kernel(as_kernel(result.kernel), positions)
    return probes.Findings(notes=("The checks of the density did not run: the call was stopped.",))


@on_its_devices
@one_call()
def sample(
    key: Key,
    kernel: KernelLike,
    init: Position,
    chains: int | None = None,
    warmup: int = 1000,
    draws: int = 1000,
    thin: int = 1,
    record: PyTree = None,
    *,
    optimizer: optax.GradientTransformation | None = None,
    target_ess: Target = None,
    target_mcse: Target = None,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60,
    progress: bool | None = None,
    devices: Iterable[jax.Device] | None = None,
) -> Result:
    """Start `chains` chains, tune the kernel on them, and keep `draws` draws of each.

    Faults that are seen while sampling raise a `SamplingWarning`. `result.summary()` repeats
    them, and adds the convergence checks. Ctrl-C returns the draws so far; with a checkpoint it
    saves them and ends the program.

    Args:
        key: a JAX key, such as `jax.random.key(0)`.
        kernel: a jaxmc kernel, or a function `(key, position) -> position`.
        init: one position for all chains, a function `key -> position` for dispersed starts, or
            `jaxmc.per_chain(starts)`.
        chains: how many chains run side by side; by default 4,096, or as many as `per_chain` has.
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

    Returns:
        A `Result`, with the draws, the tuned kernel and a `summary()`.

    >>> import jax, jaxmc
    >>> kernel = jaxmc.random_walk(lambda x: -0.5 * (x - 3) ** 2)
    >>> result = jaxmc.sample(jax.random.key(0), kernel, 0.0, chains=256)
    >>> round(result.summary()["x"].mean, 1)
    3.0
    """
    check_key(key)
    chains, thin = (
        None if chains is None else check_count("chains", chains),
        check_count("thin", thin),
    )
    warmup, draws = check_count("warmup", warmup, 0), check_count("draws", draws, 0)
    check_count("draws * thin", draws * thin, 0)
    kernel, recording, held = as_kernel(kernel), as_recording(record), as_optimizer(optimizer)
    stopping = Stopping(target_ess, target_mcse, Deadline(max_seconds))
    saved = None if checkpoint is None else Checkpoint(checkpoint, checkpoint_seconds)
    if under_trace(key, kernel, init):
        raise TypeError(
            "sample checks values and reports progress, so it cannot be traced. "
            "Inside jax.jit or jax.vmap, call jaxmc.warmup and jaxmc.run."
        )
    chains = init.count_with(chains) if isinstance(init, PerChain) else chains or _DEFAULT_CHAINS
    kernel, recording = with_orders((kernel, recording), key_orders(init))
    settings = Settings(
        key=key,
        kernel=kernel,
        layout=Layout.over_devices(chains, devices),
        recording=recording,
        optimizer=held,
        warmup=warmup,
        thin=thin,
    )
    states = first_states(key, kernel, init, chains)
    stopping.check_names(settings, states)
    warn(_idle_entries(kernel, states.position))
    with saved or contextlib.nullcontext():
        result = sample_from(settings, states, draws, stopping, saved, progress)
        result = assembly.with_findings(result, _findings(result))
        if saved:
            saved.save_verdict(result)
    shortfall = stopping.shortfall(result.stopped_by, result.shape[1], draws)
    warn([*assembly.concerns_of(result), *shortfall])
    return result


def sample_from(
    settings: Settings,
    states: KernelState,
    draws: int,
    stopping: Stopping,
    checkpoint: Checkpoint | None,
    bar: bool | None,
) -> Result:
    """Warm up and keep draws. Between chunks: show progress, save, and ask whether to stop.

    The caller holds the `checkpoint`.
    """
    steps, stopped_by, now = draws * settings.thin, None, start_run(settings, states)
    store: Store

    def target_met() -> str | None:
        def so_far() -> Result:
            return result_of(settings, now, store.view, states.position, is_final=False)

        return stopping.target_met(now.step, settings.thin, steps, so_far)

    def save(if_due: bool = False) -> None:
        if checkpoint is not None and (checkpoint.is_due() or not if_due):
            checkpoint.save(settings, now)

    if checkpoint is None:
        shapes = draw_shapes(settings, states)
        store = DrawsInMemory(shapes, settings.layout.chains, draws, stopping.may_stop_early)
    else:
        now, store = checkpoint.resume(settings, now, draws, not stopping.may_stop_early)
    try:
        if now.phase == "warmup":
            for now in shown(warm_up(settings, now), bar, now, settings.warmup):  # noqa: B020
                save(if_due=True)
                if now.step < settings.warmup and stopping.deadline.is_past():
                    save()
                    stopped_by = "seconds"
                    break
            now = end_warmup(settings, now)
            now = checkpoint.after_warmup(now) if checkpoint else now
        if stopping.sums and (kept := now.step // settings.thin):
            stopping.sums.add_stored(apart(store.view(kept))[0], kept)
        if not stopped_by and not (stopped_by := target_met()):
            pauses = stopping.pauses(settings.thin)
            chunks = keep_draws(settings, now, steps, store, pauses, stopping.sums)
            for now in shown(chunks, bar, now, steps):  # noqa: B020
                save(if_due=True)
                stopped_by = target_met()
                if stopped_by or (now.step < steps and stopping.deadline.is_past()):
                    break
        if stopped_by != "seconds":  # a warmup that was cut short goes on at the next call
            save()
    except KeyboardInterrupt:
        if jax.process_count() > 1:
            raise  # the other processes may be anywhere, and would not join in a save
        save()
        if checkpoint is not None or now.phase == "warmup" or now.step < settings.thin:
            raise
        stopped_by = "interrupt"
    result = result_of(settings, now, store.read, states.position)
    result = result.replace(stopped_by=stopped_by or ("steps" if now.step == steps else "seconds"))
    notes = probes.Findings(notes=checkpoint.notes if checkpoint else ())
    return assembly.with_findings(result, notes)


def _last(first: Progress, chunks: Iterable[Progress]) -> Progress:
    for first in chunks:  # noqa: B007
        pass
    return first


def _continuing(function: Verb) -> Verb:
    """States that `fit` left in float64 go on in it, whatever JAX is set to."""

    @functools.wraps(function)
    def call(key: Key, kernel: KernelLike, states: KernelState, *args: Any, **kwargs: Any) -> Any:
        is_wide = isinstance(states, State) and precision.is_float64(states)
        if not is_wide or precision.has_64_bits() or under_trace(key, kernel, states):
            return function(key, kernel, states, *args, **kwargs)
        with precision.in_float64():
            return precision.for_user(
                function(key, *precision.widened((kernel, states)), *args, **kwargs)
            )

    return cast(Verb, call)


@on_its_devices
@one_call()
@_continuing
def warmup(
    key: Key,
    kernel: KernelLike,
    states: KernelState,
    steps: int = 1000,
    optimizer: optax.GradientTransformation | None = None,
    *,
    trace: bool = False,
    devices: Iterable[jax.Device] | None = None,
) -> tuple[PyTree, ...]:
    """Tune a kernel on all chains at once, and return it frozen with the chains' new states.

    The optimizer moves the logarithm of each scale, with the target minus the observed acceptance
    as its gradient, and the last iterates are averaged. Covariances and ladders are estimated
    alongside. The steps do not leave the target invariant, so none is kept.

    Args:
        key: a JAX key. `run` may be given the same one; it draws from another stream.
        kernel: any kernel. One with nothing to tune is simply run.
        states: with a leading chain axis, as from `jax.vmap(kernel.init)(positions)`.
        steps: how many steps each chain takes.
        optimizer: any optax optimizer; by default Adam with a decaying rate.
        trace: whether to return, as a third value, the `values` and `signals` of every step.
        devices: the devices to spread the chains over; by default all.

    Returns:
        The frozen kernel and the states, and with `trace` the path of the tuning.

    >>> import jax, jax.numpy as jnp, jaxmc, optax
    >>> kernel = jaxmc.random_walk(lambda x: -0.5 * x**2, scale=1e-3)
    >>> states = jax.vmap(kernel.init)(jnp.zeros(256))
    >>> kernel, states = jaxmc.warmup(jax.random.key(0), kernel, states, 1000, optax.adam(0.05))
    >>> round(float(kernel.scale), 1)
    2.4
    """
    steps, held = check_count("steps", steps, 0), as_optimizer(optimizer)
    inner, states, layout = take_over(key, kernel, states, devices, refresh=True)
    tuning = Tuning({}, {})
    if steps:
        settings = Settings(key=key, kernel=inner, layout=layout, optimizer=held, warmup=steps)
        start = start_warmup(settings, states)
        is_traced_run = under_trace(key, inner, states)
        end = (
            traced.warm_up(settings, start)
            if is_traced_run
            else _last(start, warm_up(settings, start))
        )
        assert end.warmup is not None
        inner, states, tuning = (
            inner.tuned(tuned_values(end)),
            end.chains().states,
            end.warmup["trace"],
        )
        warn(rescue.in_words(end.warmup["restarted"]), 1)
    returned = outer_kernel(inner), outer_state(inner, jax.device_put(states))
    return (*returned, tuning) if trace else returned


@on_its_devices
@one_call()
@_continuing
def run(
    key: Key,
    kernel: KernelLike,
    states: KernelState,
    steps: int = 1000,
    thin: int = 1,
    record: PyTree = None,
    *,
    first_step: int | Array = 0,
    progress: bool | None = None,
    devices: Iterable[jax.Device] | None = None,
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

    Returns:
        A `Result`, with the draws, the final states and the counts of what happened.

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
    recording, fresh = constant(as_recording(record)), is_traced(first_step) or first_step == 0
    inner, states, layout = take_over(key, kernel, states, devices, refresh=bool(fresh))
    settings = Settings(
        key=key, kernel=inner, layout=layout, recording=recording, thin=thin, first_step=first_step
    )
    start = start_sampling(settings, states)
    if under_trace(settings, states):
        return traced.run(settings.replace(layout=Layout(chains=layout.chains)), start, steps)
    stop = start.step + steps
    draws = stop // thin - start.step // thin
    store = DrawsInMemory(draw_shapes(settings, states), layout.chains, draws)
    chunks = shown(keep_draws(settings, start, stop, store), progress, start, steps, start.step)
    return result_of(settings, _last(start, chunks), store.read)
