"""Claim a directory, resume from what it holds, and save to it."""

import contextlib
import os
import shutil
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from jaxmc.backend.pytree import size_of
from jaxmc.core.checks import check_scalar, check_values, describe
from jaxmc.core.extras import require
from jaxmc.sampling.checkpoint import files, identity, saves
from jaxmc.sampling.checkpoint.draws import DrawsOnDisk, rows_of_chunk
from jaxmc.sampling.driver import draw_shapes
from jaxmc.sampling.hosts import agreed, together
from jaxmc.sampling.phases import Phases, Plan

FORMAT = 1
_LOCK = "jaxmc.lock"


class Checkpoint:
    """As a context, it holds the directory. Every process reads it, and the first alone writes."""

    def __init__(self, path: Any, seconds: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a directory's path, but it is {describe(path)}.")
        if not str(path) or "://" in str(path):
            raise ValueError(f"checkpoint must be a path on a mounted file system, not {path!r}.")
        seconds = check_values("checkpoint_seconds", seconds, "0 or more", lambda x: x >= 0)
        self.seconds = float(check_scalar("checkpoint_seconds", seconds))
        require("zarr", "checkpoint")
        self.path, self.writes = Path(path).expanduser().resolve(), jax.process_index() == 0
        self._held = contextlib.ExitStack()
        self._kept: list[Path] = []
        self._saved: tuple[str, int] | None = None

    def _facts(self) -> dict[str, Any] | None:
        """What the directory says of its run; None if there is none yet."""
        if not self.path.exists():
            return None
        if not self.path.is_dir():
            raise ValueError(f"checkpoint must be a directory, but {self.path} is a file.")
        names = set(os.listdir(self.path))
        if names <= {_LOCK, files.METADATA + files.PARTIAL}:
            return None
        try:
            facts = files.read_group(self.path)
        except files.Damaged:
            if _LOCK in names or {"draws", "saves"} <= names:
                raise
            facts = None
        if facts is None:
            raise ValueError(
                f"{self.path} is not a jaxmc checkpoint: it holds other files, such as "
                f"{min(names)!r}. They were not touched. Give a new or empty directory."
            )
        if facts["format"] != FORMAT:
            raise ValueError(
                f"The checkpoint {self.path} has format {facts['format']}, and this jaxmc reads "
                f"format {FORMAT}. Upgrade jaxmc, or use a new path."
            )
        return facts

    def __enter__(self) -> "Checkpoint":
        with contextlib.ExitStack() as held:
            with together():
                if self.writes:
                    self._facts()  # before the lock, which would leave a file among someone's own
                    with self.writing():
                        self.path.mkdir(parents=True, exist_ok=True)
                        held.enter_context(files.lock(self.path / _LOCK))
            self._held = held.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._held.close()

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Say what a failed write means for the run."""
        try:
            yield
        except OSError as error:
            if self._saved is None:
                outlook = "No step was lost."
            else:
                outlook = "Its last save, at {} step {:,}, is intact.".format(*self._saved)
            raise OSError(
                error.errno,
                f"The checkpoint {self.path} could not be written: {error.strerror or error}. "
                f"{outlook} Mend the cause, then repeat the call to go on",
            ) from error

    def _refuse(self, differences: list[str]) -> None:
        if differences:
            raise ValueError(
                f"The checkpoint {self.path} is from another run: {'; '.join(differences[:3])}. "
                "It was not changed. Repeat that call to resume, or use a new path."
            )

    def resume(self, plan: Plan, draws: int, takes_all: bool) -> Phases:
        """The phases as last saved, or at their start. Sets `store`, which takes the draws."""
        draw, chains = draw_shapes(plan.kernel, plan.recording, plan.states), plan.layout.chains
        run = identity.describe(plan)
        with together():
            facts = self._facts()
            if facts is not None:
                self._refuse(identity.differences(facts["run"], run))
        rows = facts["chunk_draws"] if facts else rows_of_chunk(draw, chains, draws)
        self.store = DrawsOnDisk(self.path / "draws", draw, chains, rows)
        phases, self._since = self._restored(plan), time.monotonic()
        phase, step = phases.place
        stored = step // plan.thin if phase == "sampling" else 0
        with together():
            if phase == "sampling" and step > draws * plan.thin:
                raise ValueError(
                    f"The checkpoint {self.path} is already past {draws:,} draws. Ask for at least "
                    f"{-(-step // plan.thin):,}, and slice result.draws."
                )
            self._check_disk(size_of(draw) * chains * (draws - stored) * takes_all)
            if stored:
                self.store.reopen(stored)
            elif self.writes:
                with self.writing():
                    if facts is None:
                        fresh = {"format": FORMAT, "chunk_draws": rows, "run": run}
                        files.write_group(self.path, fresh)
                    files.write_group(self.path / "saves")
                    self.store.create()
        return phases

    def _check_disk(self, needed: int) -> None:
        if needed > (free := shutil.disk_usage(self.path).free):
            raise ValueError(
                f"The draws would take {needed / 1e9:,.1f} GB, and the disk of {self.path} has "
                f"{free / 1e9:,.1f} GB free. Keep fewer with thin=, or use a streaming recorder "
                "such as record=jaxmc.Moments()."
            )

    def _restored(self, plan: Plan) -> Phases:
        damage = None
        for save in saves.complete(self.path / "saves"):
            try:
                phases = self._restored_from(save, Phases(plan))
            except files.Damaged as error:
                damage = damage or error
                continue
            if damage:
                message = f"The newest save in {self.path} is damaged, so an earlier one is used."
                warnings.warn(f"{message} The draws will be the same.", stacklevel=5)
            self._kept, self._saved = [save], phases.place
            return phases
        if damage:
            raise damage
        return Phases(plan)

    def _restored_from(self, save: Path, phases: Phases) -> Phases:
        if (facts := files.read_group(save)) is None:
            raise files.Damaged(save, "it has lost its attributes")

        def read(name: str, template: Any) -> Any:
            then = {path: x for path, x in facts["leaves"] if path.startswith(f"{name}/")}
            now = saves.outline({name: template})
            absent = dict.fromkeys(sorted(then.keys() ^ now.keys()), "absent")
            self._refuse(identity.changes({**absent, **then}, {**absent, **now}))
            return saves.read(save, facts["leaves"], {name: template})[name]

        place = facts["phase"], facts["step"]
        phases.restore(*place, read("state", phases.template(*place)))
        probe = identity.probe_of(phases.peek())
        with together():
            self._refuse(identity.probe_differences(read("probe", probe), probe))
        return phases

    def due(self) -> bool:
        return bool(agreed(time.monotonic() - self._since >= self.seconds))

    def save(self, phases: Phases) -> None:
        """Draws first, so that a save never counts a draw that is not on disk."""
        phase, step = phases.place
        if (phase, step) == self._saved:
            return
        self.store.flush()
        tree = {"state": phases.snapshot(), "probe": identity.probe_of(phases.peek())}
        draws = step // phases.plan.thin if phase == "sampling" else 0
        with together():
            if self.writes:
                facts = {"phase": phase, "step": step, "draws": draws}
                self._kept = [saves.write(self.path / "saves", tree, facts), *self._kept[:1]]
                saves.keep_only(self.path / "saves", self._kept)
        self._saved, self._since = (phase, step), time.monotonic()
