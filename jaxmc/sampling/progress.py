"""How far a run is: at the start of each phase, between chunks, and as a result."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.adaptation import tuner
from jaxmc.adaptation.tuner import Memory
from jaxmc.backend.batching import map_chains
from jaxmc.backend.compiling import called_once, compiled, shapes_from
from jaxmc.backend.layout import map_numbers
from jaxmc.backend.memory import check_room
from jaxmc.backend.pytree import PyTree, is_traced, one_chain, size_of
from jaxmc.core import tally, traits
from jaxmc.core.kernel import Events, Kernel, Tree
from jaxmc.core.starts import unwatched
from jaxmc.core.types import KernelState
from jaxmc.results import assembly
from jaxmc.results.result import Result
from jaxmc.results.run import Chains
from jaxmc.sampling.loop import Settings
from jaxmc.sampling.recording import Recording


class Progress(NamedTuple):
    """How far the chains are: all that a checkpoint saves.

    Attributes:
        phase: "warmup" or "sampling".
        step: the number of the next step in that phase.
        chains: fetches the chains, with a leading chain axis. In warmup their `memories` are the
            tuner's.
        events: while sampling, each chain's summed events.
        tuner: in warmup, what is pooled over the chains.
        warmup: what the warmup leaves to the run and its summary: the `trace`, the positions
            `halfway`, which chains were `restarted`, and at its end the `tuned` values and which
            chains `failed`.
    """

    phase: str
    step: Any
    chains: Callable[[], Chains]
    events: Events | None = None
    tuner: Memory | None = None
    warmup: dict[str, PyTree] | None = None


@called_once
def _start_tuner(settings: Settings, states: KernelState) -> tuple[tuner.Memory, PyTree]:
    state = jax.tree.map(lambda x: x[0], states)
    return tuner.start(settings.kernel, state, settings.optimizer)  # type: ignore[arg-type]


def _start_recorders(kernel: Kernel, recording: Recording, states: KernelState) -> PyTree:
    chains = len(jax.tree.leaves(states)[0])
    return map_chains(lambda state: recording.init(kernel, state, chains), states)


def _no_events(kernel: Kernel, state: KernelState) -> Events:
    return tally.nothing(kernel.events(state))


def zeros(shapes: PyTree, *leading: int) -> PyTree:
    return jax.tree.map(lambda x: np.zeros((*leading, *x.shape), x.dtype), shapes)


def start_warmup(settings: Settings, states: KernelState) -> Progress:
    kernel, count = settings.kernel, settings.layout.chains
    memory, own = _start_tuner(settings.replace(recording=None), jax.tree.map(_first, states))
    chains = Chains(states, zeros(own, count), unwatched(kernel, states))
    restarts = traits.offers_restarts(kernel) and not is_traced((memory, states))
    history = {
        "trace": zeros(tuner.trace_shapes(memory), 0),
        "halfway": states.position,
        "restarted": np.zeros(count, bool) if restarts else None,
    }
    return Progress("warmup", 0, lambda: chains, tuner=memory, warmup=history)


def _first(leaf: Any) -> Any:
    return leaf[:1] if is_traced(leaf) else map_numbers(lambda x: np.asarray(x)[:1], leaf)


def start_sampling(settings: Settings, states: KernelState, history: Any = None) -> Progress:
    kernel, recording, count = (
        tuned_kernel(settings, history),
        settings.recording,
        settings.layout.chains,
    )
    memories = ()
    if recording is not None and recording.recorders:
        check_room(
            4 * size_of(shapes_from(_start_recorders, kernel, recording, states)),
            f"The recorders of {count:,} chains",
            "Give them a function that returns fewer numbers, or use fewer chains.",
        )
        memories = compiled(_start_recorders)(kernel, recording, states)
    chains = Chains(states, memories, unwatched(kernel, states))
    events = tally.widened(zeros(shapes_from(_no_events, kernel, one_chain(states)), count))
    return Progress("sampling", settings.first_step, lambda: chains, events, warmup=history)


def start_run(settings: Settings, states: KernelState) -> Progress:
    return (start_warmup if settings.warmup else start_sampling)(settings, states)


def end_warmup(settings: Settings, progress: Progress) -> Progress:
    """The start of sampling, with the kernel frozen as it stands."""
    states, _, failed = progress.chains()
    history = {**(progress.warmup or {}), "tuned": tuned_values(progress), "failed": failed}
    return start_sampling(settings, states, history)


def tuned_values(progress: Progress) -> Tree:
    """The values of the kernel's tunables, as they stand in a warmup."""
    assert progress.tuner is not None
    values = progress.tuner.frozen_values
    return values if is_traced(values) else jax.device_put(jax.tree.map(np.asarray, values))


def tuned_kernel(settings: Settings, history: dict[str, PyTree] | None) -> Kernel:
    return settings.kernel.tuned(history["tuned"]) if history else settings.kernel


def draw_shapes(settings: Settings, states: KernelState) -> PyTree:
    """The shapes and types of one draw of one chain."""
    return shapes_from(Recording.draw, settings.recording, settings.kernel, one_chain(states))


def result_of(
    settings: Settings,
    progress: Progress,
    draws: Callable[[int], PyTree],
    starts: PyTree = None,
    is_final: bool = True,
) -> Result:
    """One that is only looked at, between chunks, leaves the chains on the host."""
    assert settings.recording is not None
    assert progress.events is not None
    thin, first, history = settings.thin, settings.first_step, progress.warmup
    count, kernel = progress.step // thin - first // thin, tuned_kernel(settings, history)
    chains = jax.device_put(progress.chains()) if is_final else progress.chains()
    run = chains, progress.events, draws(count), progress.step - first, count
    return assembly.of_chains(kernel, settings.recording, *run, history, starts)
