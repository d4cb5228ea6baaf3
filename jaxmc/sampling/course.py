"""The course of a call to `sample`: both phases, with saves, early stops and Ctrl-C."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

from jaxmc.results.result import Result
from jaxmc.sampling.checkpoint import Checkpoint
from jaxmc.sampling.driver import draw_shapes
from jaxmc.sampling.phases import Phases, Plan
from jaxmc.sampling.progress import progress_bar
from jaxmc.sampling.stopping import Stopping
from jaxmc.sampling.storage import DrawsInMemory


class Course:
    def __init__(
        self,
        plan: Plan,
        draws: int,
        stopping: Stopping,
        checkpoint: Checkpoint | None,
        progress: bool | None,
    ) -> None:
        self.plan, self.draws, self.stopping = plan, draws, stopping
        self.checkpoint, self.progress = checkpoint, progress
        self.store: Any
        if checkpoint is None:
            draw = draw_shapes(plan.kernel, plan.recording, plan.states)
            self.phases, self.store = Phases(plan), DrawsInMemory(draw, plan.layout.chains, draws)
        else:
            self.phases = checkpoint.resume(plan, draws, takes_all=not stopping.may_stop_early)
            self.store = checkpoint.store

    def _save(self) -> None:
        if self.checkpoint is not None:
            self.checkpoint.save(self.phases)

    def _in_time(self, chunks: Iterator[int], bar: Any) -> bool:
        """Work through `chunks`, unless the time runs out first."""
        for length in chunks:
            bar.update(length)
            if self.checkpoint is not None and self.checkpoint.due():
                self._save()
            if self.stopping.out_of_time():
                return False
        return True

    def _warm_up(self) -> bool:
        """Whether the warmup is complete."""
        phase, done = self.phases.place
        if phase == "warmup":
            with progress_bar(self.progress, "warmup", self.plan.warmup, done) as bar:
                self._in_time(self.phases.warm_up(), bar)
            if self.phases.place[1] < self.plan.warmup:
                return False
            self.phases.end_warmup()
        return True

    def _sample(self) -> Result:
        running, thin, stopping = self.phases.running, self.plan.thin, self.stopping
        step, steps = running.reached.step, self.draws * thin
        with progress_bar(self.progress, "sampling", steps, step) as bar:
            while True:
                stop = int(min(stopping.next_look(-(-step // thin)) * thin, steps))
                in_time = self._in_time(running.advance(stop, self.store), bar)
                result, step = self.phases.result(self.store), stop + 1
                if running.reached.step < stop:
                    return result.replace(stopped_by="seconds")
                if stopping.targets and stop and (target := stopping.met(result.summary())):
                    return result.replace(stopped_by=target)
                if stop == steps or not in_time:
                    return result.replace(stopped_by="steps" if stop == steps else "seconds")
                del result  # its copy of the draws would outlive its use

    def _interrupted(self, interrupt: KeyboardInterrupt) -> Result:
        """With a checkpoint, save and let the program end. Without, hand back what there is."""
        if jax.process_count() > 1:
            raise interrupt  # the other processes may be anywhere, and would not join in a save
        if self.checkpoint is not None:
            self._save()
            interrupt.add_note(f"Saved to {self.checkpoint.path}. The same call resumes.")
            raise interrupt
        phase, step = self.phases.place
        if phase == "warmup" or step < self.plan.thin:
            raise interrupt
        return self.phases.result(self.store).replace(stopped_by="interrupt")

    def follow(self) -> Result:
        with self.checkpoint.writing() if self.checkpoint else contextlib.nullcontext():
            try:
                result = self._sample() if self._warm_up() else None
                self._save()
            except KeyboardInterrupt as interrupt:
                return self._interrupted(interrupt)
        if result is not None:
            return result
        self.phases.end_warmup()
        return self.phases.result(self.store).replace(stopped_by="seconds")
