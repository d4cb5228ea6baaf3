"""Take an algorithm through its stages, with a progress bar, a deadline and a checkpoint."""

import contextlib
import os
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from jaxmc.backend.function import arrays_of
from jaxmc.backend.pytree import PyTree
from jaxmc.core.types import Key
from jaxmc.particles.checkpoint import ParticleCheckpoint
from jaxmc.particles.population import Generator
from jaxmc.results.result import Result
from jaxmc.sampling.checkpoint import identity
from jaxmc.sampling.deadline import Deadline, OutOfTime
from jaxmc.sampling.pacing import bar
from jaxmc.storage.trees import as_numpy


class Staged(Protocol):
    """A named tuple of arrays and numbers, whose structure never changes."""

    @property
    def stage(self) -> int: ...

    @property
    def done(self) -> bool: ...

    @property
    def status(self) -> str: ...

    def _replace(self, *, stage: int) -> Self: ...


State = TypeVar("State", bound=Staged)


class Stages:
    """A stage's random numbers depend on the key, its algorithm's name and its own number alone.

    So the latest state of each algorithm is all that a checkpoint needs, besides the `counts`.
    """

    def __init__(
        self,
        key: Key,
        max_seconds: float | None,
        checkpoint: str | os.PathLike[str] | None,
        progress: bool | None,
    ) -> None:
        self.deadline = Deadline(max_seconds)
        self._seed, self.progress = as_numpy(key).ravel().tolist(), progress
        self._checkpoint = None if checkpoint is None else ParticleCheckpoint(checkpoint)
        self.out_of_time = False
        self.counts = np.zeros(2, np.int64)  # evaluations of the log density, and invalid ones

    def generator(self, name: str, stage: int = 0) -> Generator:
        return Generator(np.random.SFC64([*self._seed, zlib.crc32(name.encode()), stage]))

    def may_widen(self) -> bool:
        return self._checkpoint is None or self._checkpoint.may_widen()

    def has_density(
        self, draw_points: Callable[[], PyTree], probe: Callable[[PyTree], np.ndarray]
    ) -> bool:
        """Whether any stored run has the same `probe` of the points that it drew."""
        if self._checkpoint is None or self._checkpoint.run() is None:
            return True
        with np.errstate(all="ignore"):
            return self._checkpoint.has_density(draw_points(), probe)

    @contextlib.contextmanager
    def resumed(
        self,
        arguments: Mapping[str, Any],
        functions: PyTree,
        draw_points: Callable[[], PyTree],
        probe: Callable[[PyTree], np.ndarray],
        starts: Mapping[str, np.ndarray] = {},
    ) -> Iterator[None]:
        """Hold the checkpoint, whose call must have had these `arguments` and `starts`, `functions`
        that read the same arrays, and the same `probe` of the points that it drew."""
        checkpoint = self._checkpoint
        # −inf is an ordinary log density.
        with np.errstate(all="ignore"), checkpoint or contextlib.nullcontext():
            if checkpoint is None:
                yield
                return
            digests = {name: identity.digest(x) for name, x in starts.items()}
            arrays = dict(arrays_of(functions))
            run = identity.of_run({"the key": self._seed, **arguments}, arrays, traced=digests)
            checkpoint.resume(run, draw_points(), probe)
            self.counts[:] = checkpoint.arrays.get("counts", self.counts)
            try:
                yield
            finally:
                checkpoint.save()

    def has_begun(self, name: str) -> bool:
        return self._checkpoint is not None and f"{name}/0" in self._checkpoint.arrays

    def save_result(self, result: Result) -> None:
        if self._checkpoint is not None:
            self._checkpoint.save_result(result)

    def run(
        self, name: str, advance: Callable[[Generator, State], State], start: State, least: int = 1
    ) -> State:
        """Advance until it is done, or until the time is up and it has taken `least` stages.

        What follows a cut is not saved, so the same call with more time goes on from the cut.
        """
        checkpoint = None if self.out_of_time else self._checkpoint
        state: State = checkpoint.restored(name, start) if checkpoint else start
        wanted = False if state.done else self.progress
        with bar(name, wanted, unit=" stages", initial=state.stage) as show:
            while not state.done:
                self.out_of_time |= self.deadline.is_past()
                if self.out_of_time and state.stage >= least:
                    break
                try:
                    state = advance(self.generator(name, state.stage), state)
                except OutOfTime:
                    self.out_of_time = True
                    break
                self.out_of_time |= self.deadline.has_cut
                state = state._replace(stage=state.stage + 1)
                show(state.stage, state.status)
                if checkpoint and not self.out_of_time:
                    checkpoint.keep(name, state, self.counts)
        return state
