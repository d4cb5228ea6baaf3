"""A result from a checkpoint of chains."""

import itertools
import re
from collections import OrderedDict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.backend.pytree import PyTree
from jaxmc.loading import without_verdict
from jaxmc.loading.saved import of_contents
from jaxmc.results import saving, statistics
from jaxmc.results.result import Result
from jaxmc.results.summary.table import listed
from jaxmc.sampling.checkpoint import Checkpoint
from jaxmc.sampling.checkpoint.draws import DrawsOnDisk
from jaxmc.sampling.checkpoint.saves import Save
from jaxmc.storage import files, trees

_ENTRY = re.compile(r"(.*?): (\w+)\[([\d, ]*)\](?:, |$)", re.DOTALL)


def entries_of(run: dict[str, Any]) -> dict[str, jax.ShapeDtypeStruct]:
    """The shape and type of each recorded entry, by its name, in the order of the leaves."""
    return {
        name: jax.ShapeDtypeStruct(tuple(map(int, re.findall(r"\d+", shape))), jnp.dtype(dtype))
        for name, dtype, shape in _ENTRY.findall(run["arguments"]["the recorded draw"])
    }


def _nesting(facts: dict[str, Any], save: Save, names: Sequence[str]) -> PyTree:
    """The structure of a draw, with the number of its entry for each leaf.

    Formats 1 and 2 do not say it, but a save among the draws has one draw's arrays under `probe`.
    """
    if "draw" in facts:
        return trees.decoded(facts["draw"], [])
    paths = [x for x in save.outline if f"{x}/".startswith("probe/draw/")]
    if len(paths) != len(names):
        return {name: number for number, name in enumerate(names)} or None
    return without_verdict.nested({x: number for number, x in enumerate(paths)}, "probe/draw")


def _draws(checkpoint: Checkpoint, facts: dict[str, Any], save: Save) -> PyTree:
    entries, count = entries_of(facts["run"]), save.facts["draws"]
    chains, rows = facts["run"]["arguments"]["chains"], facts["chunk_draws"]
    store = DrawsOnDisk(checkpoint.path / "draws", OrderedDict(entries), chains, rows, count)
    if count:
        store.reopen(count)
    arrays = list(store.view(count).values())
    store.close()
    return jax.tree.map(arrays.__getitem__, _nesting(facts, save, list(entries)))


def of_checkpoint(checkpoint: Checkpoint) -> Result:
    """The draws up to its last save, with the verdict of the call if that ended there."""
    facts, save = checkpoint.facts(), checkpoint.newest()
    if facts is None or save is None:
        raise ValueError(
            f"The checkpoint {checkpoint.path} has no save yet. Repeat its call to go on."
        )
    draws, rows = _draws(checkpoint, facts, save), None
    if isinstance(draws, dict) and "" in draws and draws.keys() <= {"", "sample_stats"}:
        draws, rows = statistics.apart({"sample_stats": None} | draws)
    contents = without_verdict.contents_of(save, rows, draws)
    if (path := save.path / saving.IN_CHECKPOINT).exists():
        inferred, contents = contents["known"], saving.read(path)
        unstored = {x: inferred[x] for x in ("recorded", "sample_stats") if x in inferred}
        contents["known"] = unstored | contents["known"]
        draws = draws | contents["drawn_back"] if "drawn_back" in contents else draws
        if large := contents["known"].get("unsummarised"):
            contents["notes"] += (
                f"A checkpoint has no draws of {listed(large)}. For those, call "
                "with_model(target.summed_out(), key).",
            )
    return of_contents(contents | ({} if draws is None else {"draws": draws}))


def attempts_in(folder: Path) -> list[Checkpoint]:
    """The checkpoint of each attempt of `fit` that has begun."""
    paths = (folder / f"attempt-{number}" for number in itertools.count(1))
    found = list(map(Checkpoint, itertools.takewhile(Path.is_dir, paths)))
    if len(found) < len([x for x in folder.glob("attempt-*") if x.name[8:].isdigit()]):
        raise files.Damaged(folder / f"attempt-{len(found) + 1}", "it is missing")
    return list(itertools.takewhile(Checkpoint.facts, found))


def latest_result(attempts: Sequence[Checkpoint]) -> Result:
    """That of the last attempt with draws, or else of the last with a save."""
    saves = [(save, x) for x in attempts[::-1] if (save := x.newest())]
    with_draws = [x for save, x in saves if save.facts["draws"]]
    return of_checkpoint((with_draws or [x for _, x in saves] or attempts)[0])
