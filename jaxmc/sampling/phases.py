"""The two phases of `sample` as one object that can be paused, saved and restored."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmc.adaptation.warmup import Tuning, Warmup
from jaxmc.backend.layout import Layout
from jaxmc.backend.pytree import PyTree
from jaxmc.core.kernel import Kernel
from jaxmc.core.starts import phase_of
from jaxmc.random.bits import Stream
from jaxmc.results.result import Result
from jaxmc.sampling.driver import Run
from jaxmc.sampling.progress import Pacer
from jaxmc.sampling.recording import Recording
from jaxmc.sampling.warmup import Stepper


class Plan(NamedTuple):
    """All that decides the draws of a call to `sample`. Their number does not."""

    key: Array
    kernel: Kernel
    states: PyTree
    recording: Recording
    optimizer: Any
    warmup: int
    thin: int
    layout: Layout


class Phases:
    """A warmup and then a run. `running` is None until the warmup has ended."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.warming: Any = None
        self.running: Any = None
        # What the warmup leaves to the run and its summary.
        self._history: dict[str, Any] = {}
        if plan.warmup:
            key, kernel, states, recording, optimizer, steps, thin, layout = plan
            stepper = partial(Stepper, recording, thin)
            self.warming = Warmup(key, kernel, states, steps, optimizer, layout, stepper)
            self._history = {"halfway": states.position}
        else:
            self.running = self._run(plan.states)

    @property
    def place(self) -> tuple[str, int]:
        """The phase, and the steps taken in it."""
        if self.running is None:
            return "warmup", self.warming.done
        return "sampling", self.running.reached.step

    def _run(self, states: PyTree, values: Any = None) -> Run:
        plan = self.plan
        kernel = plan.kernel if values is None else plan.kernel.tuned(values)
        phase = phase_of(plan.key, Stream.RUN)
        return Run(phase, kernel, states, plan.recording, plan.thin, 0, plan.layout)

    def warm_up(self) -> Iterator[int]:
        """Go on with the warmup, yielding the length of each chunk."""
        warming, pacer = self.warming, Pacer()
        # Tuning changes no shape, so the run's program can compile while the warmup's does.
        self._run(self.plan.states, warming.values()).compile_ahead()
        middle = warming.steps // 2
        while (before := warming.done) < warming.steps:
            if before == middle:
                self._history["halfway"] = warming.layout.release(warming.chains.states.position)
            warming.advance(
                min(pacer.steps, (middle if before < middle else warming.steps) - before)
            )
            pacer.finished(warming.done - before)
            yield warming.done - before

    def _legacy(self, trace: Any) -> dict[str, Any]:
        chains = self.warming.chains
        failed, restarted = self.warming.layout.release((chains.failed, chains.restarted))
        found = {"trace": trace, "failed": failed, "restarted": restarted}
        return {**self._history, "tuned": self.warming.values(), **found}

    def end_warmup(self) -> None:
        history = self._legacy(self.warming.trace())
        states = self.warming.layout.release(self.warming.chains.states)
        self._history, self.running = history, self._run(states, history["tuned"])
        self.warming = None

    def snapshot(self) -> PyTree:
        """Everything that has changed since the start."""
        to_host = self.plan.layout.to_host
        if self.running is None:
            warmup = {**self._history, "tuner": self.warming.memory, "trace": self.warming.trace()}
            return {"chains": to_host(self.warming.chains), "warmup": warmup}
        chains, events = self.running.chains(), self.running.reached.events
        return {"chains": to_host(chains), "events": events, "warmup": self._history}

    def template(self, phase: str, step: int) -> PyTree:
        """Arrays like those of the snapshot at this place, made before any step is taken."""
        if self.warming is None:
            return self.snapshot()
        rows = step if phase == "warmup" else self.plan.warmup
        trace = jax.tree.map(
            lambda x: np.empty((rows, *x.shape[1:]), x.dtype), self.warming.trace()
        )
        if phase == "warmup":
            start = self.snapshot()
            return {**start, "warmup": {**start["warmup"], "trace": trace}}
        fresh = self._run(self.plan.states, self.warming.values())
        chains, events = self.plan.layout.to_host(fresh.chains()), fresh.reached.events
        return {"chains": chains, "events": events, "warmup": self._legacy(trace)}

    def restore(self, phase: str, step: int, snapshot: PyTree) -> None:
        layout = self.warming.layout if phase == "warmup" else self.plan.layout
        chains, history = layout.place(snapshot["chains"]), snapshot["warmup"]
        if phase == "warmup":
            self.warming.restore(step, history["tuner"], chains, history["trace"])
            self._history = {"halfway": history["halfway"]}
            return
        if self.warming is not None:
            self.running = self._run(self.plan.states, jax.device_put(history["tuned"]))
        self.running.go_on_from(step, chains, snapshot["events"])
        self._history, self.warming = history, None

    def peek(self) -> PyTree:
        """Arrays with a leading chain axis that show what the next step would do."""
        return (self.running or self.warming).peek()

    def result(self, store: Any) -> Result:
        result, history = self.running.result(store), self._history
        if not history:
            return result
        return result.replace(
            tuning=Tuning(*history["trace"]),
            _halfway=history["halfway"],
            _failed_in_warmup=history["failed"],
            _restarted=history["restarted"],
        )
