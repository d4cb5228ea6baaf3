"""The checkpoint of a run of chains: resume from what it holds, and save to it."""

import shutil
from pathlib import Path
from typing import Any

import jax

from jaxmc.backend.pytree import size_of
from jaxmc.core.extras import require
from jaxmc.core.types import KernelState, Position
from jaxmc.results import assembly
from jaxmc.results.result import Result
from jaxmc.sampling.checkpoint import description, identity, saves, snapshot
from jaxmc.sampling.checkpoint.draws import DrawsOnDisk, rows_of_chunk
from jaxmc.sampling.checkpoint.folder import Folder
from jaxmc.sampling.checkpoint.identity import Facts
from jaxmc.sampling.checkpoint.saves import Save
from jaxmc.sampling.hosts import together
from jaxmc.sampling.initialise import states_at
from jaxmc.sampling.loop import Settings
from jaxmc.sampling.progress import Progress, draw_shapes, end_warmup, start_run
from jaxmc.storage import files, trees, zarr_files

FORMAT = 3

_NOT_COMPARED = (
    "Another release stored this run, and its log density could not be compared with today's. Its "
    "arguments and the arrays that it named are the same."
)


class Checkpoint(Folder):
    """A Zarr directory of the draws and of saved states. Its `notes` are for the summary."""

    def __init__(self, path: Any, seconds: Any = 60) -> None:
        super().__init__(path, seconds)
        require("zarr", "checkpoint")
        self.notes: tuple[str, ...] = ()
        self._kept: list[Path] = []
        self._unwritten: Facts | None = None
        self._place: tuple[str, int] | None = None
        self._of_other_kernel: Save | None = None

    def facts(self) -> Facts | None:
        try:
            facts = zarr_files.read_group(self.path)
        except files.Damaged:
            marks = [(self.path / x).exists() for x in ("draws", "saves", zarr_files.METADATA)]
            if all(marks[:2]) or (marks[2] and (self.path / "jaxmc.lock").exists()):
                raise
            return None
        if facts is not None:
            files.check_format(self.path, facts["format"], FORMAT)
        return facts

    def run(self) -> Facts | None:
        return (self.facts() or {}).get("run")

    def newest(self) -> Save | None:
        return saves.newest(self.path / "saves")

    def positions_in(self, save: Save, like: Position) -> Position | None:
        """The chains' saved positions, if they are `like` these."""
        path = "state/chains/states/position"
        return None if save.misfits(path, like) else save.filled(path, like)

    def check_density(self, save: Save, settings: Settings, states: KernelState) -> None:
        """Formats 1 and 2 have only the log densities that the states had cached."""
        is_same, are_cached = None, save.facts.get("format", 1) < 3
        if (positions := self.positions_in(save, states.position)) is not None:
            then = save.under("state/chains/states" if are_cached else "densities")
            now = description.densities_at(settings.kernel, states, positions)
            is_same = description.has_same_density(then, now, are_cached)
        with together():
            self.refuse([identity.OTHER_DENSITY] * (is_same is False))
        self.notes = (_NOT_COMPARED,) * (is_same is None and not identity.is_current(save.facts))

    def resume(
        self, settings: Settings, start: Progress, draws: int, takes_all: bool
    ) -> tuple[Progress, DrawsOnDisk]:
        """The progress as last saved, or else `start`; and the store that takes the draws."""
        states, chains, thin = start.chains().states, settings.layout.chains, settings.thin
        draw, run = draw_shapes(settings, states), description.describe(settings, states)
        with together():
            if facts := self.facts():
                self.refuse(identity.differences(facts["run"], run))
            save = self.newest()
        rows = facts["chunk_draws"] if facts else rows_of_chunk(draw, chains, draws)
        self._store = DrawsOnDisk(self.path / "draws", draw, chains, rows, draws)
        self._held.callback(self._store.close)
        if facts is None or not identity.is_current(facts["run"]):
            structure: Any = jax.tree.structure(draw)
            nesting = trees.encoded(structure.unflatten(range(structure.num_leaves)), [])
            self._unwritten = {"format": FORMAT, "chunk_draws": rows, "draw": nesting, "run": run}
        step = save.step if save and save.phase == "sampling" else 0
        with together():
            if step > draws * thin:
                raise ValueError(
                    f"The checkpoint {self.path} is already past {draws:,} draws. Ask for at least "
                    f"{-(-step // thin):,}, and slice result.draws."
                )
        if facts and save:
            self.check_density(save, settings, states)
            start = self._restored(save, facts["run"], run, settings, start, step == draws * thin)
        with together():
            self._check_disk(size_of(draw) * chains * (draws - step // thin) * takes_all)
            if step // thin:
                self._store.reopen(step // thin)
            elif self.writes:
                if save is None:
                    self._write_facts()
                zarr_files.write_group(self.path / "saves")
                self._store.create()
        return start, self._store

    def _restored(
        self, save: Save, then: Facts, now: Facts, settings: Settings, start: Progress, done: bool
    ) -> Progress:
        """As saved; or if the kernel has changed, a new start at the saved positions."""
        self._kept, self._place = [save.path], (save.phase, save.step)
        self.saved_at(f"{save.phase} step {save.step:,}")
        template = snapshot.template(settings, start, save.phase, save.step)
        misfits = save.misfits("state", template)
        # After an upgrade, `then` describes the newer saves and no longer this one.
        is_described = not identity.is_current(then) and identity.has_same_kernel(then, now)
        if not misfits and (identity.is_current(save.facts) or is_described):
            return snapshot.restored(save.phase, save.step, save.filled("state", template))
        positions = self.positions_in(save, start.chains().states.position)
        if positions is None or identity.is_current(save.facts):
            self.refuse(misfits)
        start = start_run(settings, states_at(settings.kernel, positions))
        if save.phase == "warmup":
            self._place = None
            return start
        self._of_other_kernel = save
        if done:  # no step follows, so whatever fits of the old tuning will do
            history = save.filled("state/warmup", template["warmup"])
            start = end_warmup(settings, start)._replace(warmup=history) if history else start
        return start if start.phase == "warmup" else self.after_warmup(start)

    def after_warmup(self, progress: Progress) -> Progress:
        """The start of sampling; or where another kernel left off, with its counts and sums."""
        if (save := self._of_other_kernel) is None:
            return progress
        self._of_other_kernel, (_, memories, failed) = None, progress.chains()
        self.refuse(save.misfits("state/chains/memories", memories))
        chains = progress.chains()._replace(
            memories=save.filled("state/chains/memories", memories),
            failed=save.filled("state/chains/failed", failed),
        )
        events = save.filled("state/events", progress.events)
        return progress._replace(step=save.step, chains=lambda: chains, events=events)

    def _write_facts(self) -> None:
        if self._unwritten:
            zarr_files.write_group(self.path, self._unwritten)
            self._unwritten = None

    def _check_disk(self, needed: int) -> None:
        if needed > (free := shutil.disk_usage(self.path).free):
            raise ValueError(
                f"The draws would take {needed / 1e9:,.1f} GB, and the disk of {self.path} has "
                f"{free / 1e9:,.1f} GB free. Keep fewer with thin=, or use a streaming recorder "
                "such as record=jaxmc.Moments()."
            )

    def save(self, settings: Settings, progress: Progress) -> None:
        """Draws first, so that a save never counts a draw that is not on disk.

        The warmup of a changed kernel is not saved, since that would hide the draws before it.
        """
        phase, step = progress.phase, progress.step
        if (phase, step) == self._place or self._of_other_kernel:
            return
        state = snapshot.arrays_of(progress)
        states = state["chains"].states
        densities = description.densities_at(settings.kernel, states, states.position)
        self._store.flush()
        facts = {"format": FORMAT, "releases": identity.releases(), "phase": phase, "step": step}
        facts["draws"] = step // settings.thin if phase == "sampling" else 0
        with together():
            if self.writes:
                tree = {"state": state, "densities": densities}
                self._kept = [saves.write(self.path / "saves", tree, facts), *self._kept[:1]]
                self._write_facts()
                saves.keep_only(self.path / "saves", self._kept)
        self._place = phase, step
        self.saved_at(f"{phase} step {step:,}")

    def save_verdict(self, result: Result) -> None:
        """Beside the last save, what `jaxmc.load` could not work out without the kernel. A run
        that this release has only read is left as it is."""
        if self.writes and not self._unwritten and self._place == ("sampling", result.steps):
            assembly.store(result, self._kept[0], with_draws=False)
