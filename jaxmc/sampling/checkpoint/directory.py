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

from jaxmc.backend.pytree import PyTree, size_of
from jaxmc.core.checks import check_scalar, check_values, describe
from jaxmc.core.extras import require
from jaxmc.sampling.checkpoint import files, format_1, identity, saves, snapshot
from jaxmc.sampling.checkpoint.draws import DrawsOnDisk, rows_of_chunk
from jaxmc.sampling.driver import peek
from jaxmc.sampling.hosts import agreed, together
from jaxmc.sampling.loop import Settings
from jaxmc.sampling.progress import Progress, draw_shapes

FORMAT = 2
_LOCK = "jaxmc.lock"


class Checkpoint:
    """As a context, it holds the directory. Every process reads it, and the first alone writes.

    `own_starts` says that jaxmc drew the starts, so that another release may have drawn others.
    """

    def __init__(self, path: Any, seconds: Any, own_starts: bool = False) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a directory's path, but it is {describe(path)}.")
        if not str(path) or "://" in str(path):
            raise ValueError(f"checkpoint must be a path on a mounted file system, not {path!r}.")
        seconds = check_values("checkpoint_seconds", seconds, "0 or more", lambda x: x >= 0)
        self.seconds = float(check_scalar("checkpoint_seconds", seconds))
        require("zarr", "checkpoint")
        self.path, self.writes = Path(path).expanduser().resolve(), jax.process_index() == 0
        self._held, self._own_starts = contextlib.ExitStack(), own_starts
        self._kept: list[Path] = []
        self._unwritten: dict[str, Any] | None = None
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
        if facts["format"] > FORMAT:
            raise ValueError(
                f"The checkpoint {self.path} has format {facts['format']}, and this jaxmc reads "
                f"formats up to {FORMAT}. Upgrade jaxmc, or use a new path."
            )
        return facts

    def holds_float32(self) -> bool:
        """Whether it has a run whose position is in float32."""
        facts = self._facts()
        return facts is not None and ": float32[" in facts["run"]["arguments"]["the position"]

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

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        with self._held, self.writing():
            if isinstance(error, OSError) and not str(error.strerror).startswith("The checkpoint"):
                raise error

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

    def resume(
        self, settings: Settings, start: Progress, draws: int, takes_all: bool
    ) -> tuple[Progress, DrawsOnDisk]:
        """The progress as last saved, or else `start`; and the store that takes the draws."""
        states, chains, thin = start.chains().states, settings.layout.chains, settings.thin
        draw, run = draw_shapes(settings, states), identity.describe(settings, states)
        with together():
            facts = self._facts()
            if facts is not None:
                then = format_1.run_now(facts["run"], run) if facts["format"] == 1 else facts["run"]
                if self._own_starts and then["releases"] != run["releases"]:
                    then = {**then, "starts": {}}
                self._refuse(identity.differences(then, run))
        rows = facts["chunk_draws"] if facts else rows_of_chunk(draw, chains, draws)
        self._store = DrawsOnDisk(self.path / "draws", draw, chains, rows, draws)
        self._held.callback(self._store.close)
        progress, self._since = self._restored(settings, start), time.monotonic()
        step = progress.step if progress.phase == "sampling" else 0
        if facts is None or facts["format"] < FORMAT:
            self._unwritten = {"format": FORMAT, "chunk_draws": rows, "run": run}
        with together():
            if step > draws * thin:
                raise ValueError(
                    f"The checkpoint {self.path} is already past {draws:,} draws. Ask for at least "
                    f"{-(-step // thin):,}, and slice result.draws."
                )
            self._check_disk(size_of(draw) * chains * (draws - step // thin) * takes_all)
            if step // thin:
                self._store.reopen(step // thin)
            elif self.writes:
                self._write_facts()
                files.write_group(self.path / "saves")
                self._store.create()
        return progress, self._store

    def _write_facts(self) -> None:
        if self._unwritten:
            files.write_group(self.path, self._unwritten)
            self._unwritten = None

    def _check_disk(self, needed: int) -> None:
        if needed > (free := shutil.disk_usage(self.path).free):
            raise ValueError(
                f"The draws would take {needed / 1e9:,.1f} GB, and the disk of {self.path} has "
                f"{free / 1e9:,.1f} GB free. Keep fewer with thin=, or use a streaming recorder "
                "such as record=jaxmc.Moments()."
            )

    def _restored(self, settings: Settings, start: Progress) -> Progress:
        damage = None
        for save in saves.complete(self.path / "saves"):
            try:
                progress = self._restored_from(save, settings, start)
            except files.Damaged as error:
                damage = damage or error
                continue
            if damage:
                message = f"The newest save in {self.path} is damaged, so an earlier one is used."
                warnings.warn(f"{message} The draws will be the same.", stacklevel=6)
            self._kept, self._saved = [save], (progress.phase, progress.step)
            return progress
        if damage:
            raise damage
        return start

    def _restored_from(self, save: Path, settings: Settings, start: Progress) -> Progress:
        if (facts := files.read_group(save)) is None:
            raise files.Damaged(save, "it has lost its attributes")

        def read(name: str, template: PyTree) -> PyTree:
            now, leaves = saves.outline({name: template}), facts["leaves"]
            if "format" not in facts:
                leaves = [(format_1.path_now(path, now), x) for path, x in leaves]
            then = {path: x for path, x in leaves if path.startswith(f"{name}/")}
            if "format" not in facts:
                then = {k: x for k, x in now.items() if k.split("/")[-1] in format_1.ADDED} | then
            absent = dict.fromkeys(sorted(then.keys() ^ now.keys()), "absent")
            self._refuse(identity.changes({**absent, **then}, {**absent, **now}))
            return saves.read(save, leaves, {name: template})[name]

        place = facts["phase"], facts["step"]
        if start.warmup and not any(path.endswith("/restarted") for path, _ in facts["leaves"]):
            # In format 1 some combinators restarted no chains, and their runs go on that way.
            start = start._replace(warmup={**start.warmup, "restarted": None})
        arrays = read("state", snapshot.template(settings, start, *place))
        progress = snapshot.restored(*place, arrays)
        probe = identity.probe_of(peek(settings, progress))
        with together():
            self._refuse(identity.probe_differences(read("probe", probe), probe))
        return progress

    def due(self) -> bool:
        return bool(agreed(time.monotonic() - self._since >= self.seconds))

    def save(self, settings: Settings, progress: Progress) -> None:
        """Draws first, so that a save never counts a draw that is not on disk."""
        phase, step = progress.phase, progress.step
        if (phase, step) == self._saved:
            return
        probe = identity.probe_of(peek(settings, progress))
        tree = {"state": snapshot.arrays_of(progress), "probe": probe}
        self._store.flush()
        draws = step // settings.thin if phase == "sampling" else 0
        with together():
            if self.writes:
                self._write_facts()
                facts = {"format": FORMAT, "phase": phase, "step": step, "draws": draws}
                self._kept = [saves.write(self.path / "saves", tree, facts), *self._kept[:1]]
                saves.keep_only(self.path / "saves", self._kept)
        self._saved, self._since = (phase, step), time.monotonic()
