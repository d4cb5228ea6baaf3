"""Take an algorithm through its stages, with a progress bar, a deadline and a checkpoint."""

import contextlib
import io
import json
import os
import time
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Protocol, Self, TypeVar

import jax
import numpy as np

from jaxmc.backend import precision
from jaxmc.backend.pytree import PyTree
from jaxmc.core.types import Key
from jaxmc.particles.population import Generator
from jaxmc.sampling.checkpoint import files
from jaxmc.sampling.checkpoint.identity import changes, data_of
from jaxmc.sampling.checkpoint.saves import as_numpy
from jaxmc.sampling.deadline import Deadline, OutOfTime
from jaxmc.sampling.pacing import is_wanted

_FILE, _LOCK, _FORMAT = "particles.npz", "lock", 1
_SECONDS_BETWEEN_SAVES = 60.0
_WIDENED = "the use of float64"


def read(folder: Path) -> dict[str, np.ndarray]:
    """The arrays of a checkpoint. Its `facts` are JSON."""
    try:
        with open(folder / _FILE, "rb") as file:
            saved = dict(np.load(file))
        number = json.loads(str(saved["facts"]))["the format"]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise files.Damaged(folder / _FILE, error) from None
    if number > _FORMAT:
        raise ValueError(
            f"The checkpoint {folder} has format {number}, and this jaxmc reads formats up to "
            f"{_FORMAT}. Upgrade jaxmc, or use a new path."
        )
    return saved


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


@contextlib.contextmanager
def _bar(name: str, wanted: bool, first: int) -> Iterator[Callable[[str], None]]:
    if not wanted:
        yield lambda status: None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets tqdm warns, then draws a text bar
        from tqdm.auto import tqdm
    with tqdm(desc=name, unit=" stages", initial=first, dynamic_ncols=True) as bar:

        def show(status: str) -> None:
            bar.set_postfix_str(status, refresh=False)
            bar.update()

        yield show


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
        self._next_save = time.monotonic() + _SECONDS_BETWEEN_SAVES
        self._seed, self._shows = as_numpy(key).ravel().tolist(), is_wanted(progress)
        self._folder = None if checkpoint is None else Path(checkpoint).expanduser()
        self._arrays: dict[str, np.ndarray] = {}
        self.out_of_time = False
        self.counts = np.zeros(2, np.int64)  # evaluations of the log density, and invalid ones

    def generator(self, name: str, stage: int = 0) -> Generator:
        return Generator(np.random.SFC64([*self._seed, zlib.crc32(name.encode()), stage]))

    def holds_narrow_run(self) -> bool:
        """Whether the checkpoint has a run that was not widened to float64."""
        if self._folder is None or not (self._folder / _FILE).is_file():
            return False
        return not json.loads(str(read(self._folder)["facts"])).get(_WIDENED)

    @contextlib.contextmanager
    def resumed(
        self, facts: dict[str, object], probe: Callable[[], np.ndarray], functions: PyTree
    ) -> Iterator[None]:
        """Hold the checkpoint, whose call must have had these `facts`, the same `probe()`, and
        `functions` that read the same arrays."""
        with contextlib.ExitStack() as held:
            held.enter_context(np.errstate(all="ignore"))  # −inf is an ordinary log density
            if (folder := self._folder) is not None:
                own = {_FILE, _FILE + files.PARTIAL, _LOCK}
                if folder.is_file() or any(x.name not in own for x in folder.glob("*")):
                    raise ValueError(
                        f"{folder} is not a checkpoint of this function: it holds other files. "
                        "They were not touched. Give a new or empty directory."
                    )
                if jax.process_index() == 0:
                    folder.mkdir(parents=True, exist_ok=True)
                    held.enter_context(files.lock(folder / _LOCK))
                facts = {**facts, **data_of(functions), _WIDENED: precision.is_widening()}
                self._load(folder, {"the format": _FORMAT, "the key": self._seed, **facts}, probe())
            try:
                yield
            except KeyboardInterrupt as interrupt:
                if folder is not None:
                    interrupt.add_note(f"Saved to {folder}. The same call resumes.")
                raise
            finally:
                self._save()

    def _load(self, folder: Path, facts: dict[str, object], probe: np.ndarray) -> None:
        self._arrays = {"facts": np.array(json.dumps(facts)), "probe": probe, "counts": self.counts}
        if not (folder / _FILE).exists():
            self._save()  # an unwritable path should fail now, not in a minute
            return
        saved = read(folder)
        found, was = changes(json.loads(str(saved["facts"])), facts), saved["probe"]
        if not found and not (
            was.shape == probe.shape and np.allclose(was, probe, 1e-5, 1e-5, True)
        ):
            found = ["the log density, its data or the reference changed"]
        if found:
            raise ValueError(
                f"The checkpoint {folder} is from another run: {'; '.join(found)}. It was not "
                "changed. Repeat that call to resume, or use a new path."
            )
        self._arrays, self.counts[:] = saved, saved["counts"]

    def _save(self) -> None:
        if self._folder is not None and jax.process_index() == 0:
            content = io.BytesIO()
            np.savez(content, allow_pickle=False, **self._arrays)
            files.write_atomically(self._folder / _FILE, content.getbuffer())
        self._next_save = time.monotonic() + _SECONDS_BETWEEN_SAVES

    def _restored(self, name: str, start: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(start)
        saved = (self._arrays.get(f"{name}/{number}", x) for number, x in enumerate(leaves))
        return jax.tree.unflatten(structure, [np.asarray(x)[()] for x in saved])

    def run(
        self, name: str, advance: Callable[[Generator, State], State], start: State, least: int = 1
    ) -> State:
        """Advance until it is done, or until the time is up and it has taken `least` stages.

        What follows a cut is not saved, so the same call with more time goes on from the cut.
        """
        state = start if self.out_of_time else self._restored(name, start)
        with _bar(name, self._shows and not state.done, state.stage) as show:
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
                show(state.status)
                if self._folder is not None and not self.out_of_time:
                    leaves = enumerate(map(np.asarray, jax.tree.leaves(state)))
                    self._arrays |= {f"{name}/{number}": x for number, x in leaves} | {
                        "counts": self.counts.copy()
                    }
                    if time.monotonic() > self._next_save:
                        self._save()
        return state
