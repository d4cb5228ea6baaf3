"""`fit`'s checkpoint: a directory with a checkpoint of chains for each attempt.

The same release takes the same attempts again, and finds them done. Another might choose others, so
it leaves the stored ones as they are, and adds its own.
"""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmc.automatic.model import Model
from jaxmc.automatic.preparation import Attempt, Request, first_attempt
from jaxmc.automatic.strategy import Choice, transport_choice
from jaxmc.backend.pytree import rows
from jaxmc.core.extras import require
from jaxmc.kernels.transport import blank, kind_of
from jaxmc.loading.chains import attempts_in, entries_of, latest_result
from jaxmc.results import assembly
from jaxmc.results.positions import draws_like
from jaxmc.results.result import Result
from jaxmc.sampling.checkpoint import Checkpoint, Folder, description, identity
from jaxmc.sampling.checkpoint.identity import Facts
from jaxmc.sampling.deadline import Deadline
from jaxmc.sampling.hosts import together
from jaxmc.sampling.initialise import PerChain
from jaxmc.sampling.sample import sample_from
from jaxmc.sampling.stopping import Stopping
from jaxmc.storage import archive

_MAP_FORMAT = 1
_CHOSEN_BY_FIT = ("warmup", "thin", "the position", "the recorded draw")


def _differences(then: Facts, now: Facts) -> list[str]:
    """A later release may sum out more sites, and so record fewer."""
    given = {k: x for k, x in then["arguments"].items() if k not in _CHOSEN_BY_FIT}
    stored, recorded = entries_of(then), entries_of(now)
    if any(stored.get(name) != x for name, x in recorded.items() if name != "sample_stats"):
        given["the recorded draw"] = then["arguments"]["the recorded draw"]
    return identity.differences(then | {"arguments": given}, now)


def _meets(result: Result, target: float) -> bool:
    if not result.shape[1] or not (summary := result.summary()).trustworthy:
        return False
    return not any(np.any(row.ess_bulk < target) for row in summary.values())


class FitCheckpoint(Folder):
    """Its `notes` are for the summary."""

    def __init__(self, path: Any) -> None:
        super().__init__(path)
        require("zarr", "checkpoint")
        self.notes: tuple[str, ...] = ()
        self._skipped = 0

    def run(self) -> Facts | None:
        return next((attempt.run() for attempt in attempts_in(self.path)), None)

    def _is_leftover(self, name: str) -> bool:
        return name == "attempt-1" or super()._is_leftover(name)

    def attempt(self, number: int) -> Checkpoint:
        """That of this call's attempt, counted from 0."""
        return Checkpoint(self.path / f"attempt-{self._skipped + number + 1}")

    def _map_path(self, number: int) -> Path:
        return self.attempt(number).path.with_suffix(".map.npz")

    def store_map(self, number: int, choice: Choice) -> None:
        """With the starts of its chains. Another machine would learn them with other rounding, and
        take the attempt for another run."""
        assert choice.transport is not None
        leaves = jax.tree.leaves((choice.transport, choice.positions))
        facts = {"kind": kind_of(choice.transport)}
        with together(), self.writing():
            if self.writes:
                arrays = {str(i): x for i, x in enumerate(leaves)}
                archive.write(self._map_path(number), _MAP_FORMAT, facts, arrays)

    def stored_map(self, number: int, model: Model, chains: int) -> Choice | None:
        """The choice that an attempt began with, if it has begun under a map."""
        if not (self.attempt(number).run() and self._map_path(number).exists()):
            return None
        facts, arrays = archive.read(self._map_path(number), _MAP_FORMAT)
        structure = jax.tree.structure((blank(facts["kind"]), model.example))
        transport, positions = jax.tree.unflatten(structure, list(arrays.values()))
        return transport_choice(jax.tree.map(jax.numpy.asarray, transport), chains, positions)

    def resume(
        self, request: Request, as_given: Model, first: Attempt
    ) -> tuple[Result | None, Attempt]:
        """The result of a fit that another release finished, if any; and the first attempt."""
        stored = attempts_in(self.path)
        while stored and identity.is_current(stored[-1].run() or {}):
            stored.pop()
        if not stored:
            return None, first
        *_, settings, states = first
        then, now = stored[0].run() or {}, description.describe(settings, states)
        with together():
            self.refuse(_differences(then, now))
        if save := stored[0].newest():
            stored[0].check_density(save, settings, states)
        result = latest_result(stored) if save else None
        is_finished = result is not None and _meets(result, request.target)
        now["arguments"]["thin"] = thin = then["arguments"]["thin"]
        is_ours = identity.has_same_kernel(then, now) and not identity.differences(then, now)
        if len(stored) == 1 and is_ours:  # so its chains can go on, and its kernel is at hand
            if result is None or not is_finished:
                return None, first
            to_its_end = result.shape[1], Stopping(None, None, Deadline(None)), stored[0], False
            with stored[0]:
                return sample_from(settings.replace(thin=thin), states, *to_its_end), first
        self._skipped, self.notes = len(stored), stored[0].notes
        if result is None or is_finished:
            return (result and assembly.without_notes(result)), first
        return None, _from_positions(request, as_given, first, stored[-1], result)


def _from_positions(
    request: Request, as_given: Model, first: Attempt, last: Checkpoint, result: Result
) -> Attempt:
    """An attempt from where the stored chains were, in whichever coordinates that is known."""
    model, positions = as_given, None
    if (draws := draws_like(result, as_given.example)) is not None:
        positions = rows(draws, np.s_[:, -1])
    elif save := last.newest():
        model, positions = first.model, last.positions_in(save, first.states.position)
    if positions is None:
        return first
    return first_attempt(request, model._replace(init=PerChain(positions, ())), False)
