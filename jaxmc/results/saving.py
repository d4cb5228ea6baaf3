"""A result as one file of arrays and JSON (see docs/saving.md)."""

import contextlib
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, cast

import numpy as np

from jaxmc.backend.pytree import named_leaves, scalar_names
from jaxmc.results.info import Info, are_in_memory
from jaxmc.results.model import Labels
from jaxmc.results.run import Run
from jaxmc.storage import archive, files, trees

FORMAT = 1
IN_CHECKPOINT = "result.npz"

_FIELDS = ("events", "tuning", "steps", "stopped_by", "evaluations")
_INFO = (
    "acceptance",
    "pooled_acceptance",
    "totals",
    "faults",
    "remarks",
    "advice",
    "hidden",
    "deferred",
    "kept",
    "parameters",
)
_FOR_SUMMARY = ("unsummarised", "presence", "earlier", "streamed", "unmoved")


def _constant_integers(run: Run) -> list[str]:
    """The scalars of the position that may be integers which never changed."""
    draws, names = named_leaves(run._draws), []
    for name, last in named_leaves(run._chains.states.position).items():
        if isinstance(last.dtype, np.dtype) and last.dtype.kind in "biu":
            is_drawn = name in draws and draws[name].shape[2:] == last.shape[1:]
            seen = np.asarray(draws[name] if is_drawn and are_in_memory(draws) else last[None])
            is_constant = np.all(seen == seen[0, 0], axis=(0, 1))
            names += np.array(scalar_names(name, last.shape[1:]))[np.ravel(is_constant)].tolist()
    return names


def _reports(info: Info) -> dict[str, Any]:
    found = {}
    for method in ("ladder", "log_evidence", "models"):
        with contextlib.suppress(ValueError):  # the kernel has no such report
            found[method] = info.report(method)
    return found


def _recorded(info: Info, is_asked_for: bool) -> dict[str, Any]:
    """A recorder of the user's runs only if they asked for the file."""
    run = info.run
    has_recorders = run._chains.memories or "recorded" in (run._known or {})
    if not has_recorders or not (is_asked_for or run._recording.is_built_in):
        return {}
    try:
        trees.encoded(recorded := info.recorded, [])
    except TypeError as error:
        warnings.warn(f"result.recorded is left out of the file. {error}", stacklevel=7)
        return {}
    return {"recorded": recorded}


def _known(info: Info, with_draws: bool) -> dict[str, Any]:
    run = info.run
    dims, coords, *data, sites = info.labels
    arrays = [{name: np.asarray(x) for name, x in each.items()} for each in data]
    labels = {name: np.fromiter(cast(Iterable[Any], x), "O") for name, x in coords.items()}
    known = {name: getattr(info, name) for name in _INFO}
    known |= {
        "reports": _reports(info),
        "labels": Labels(dims, labels, arrays[0], arrays[1], sites),
    }
    if are_in_memory(run._statistics):
        known["sample_stats"] = info.sample_stats
    if run.shape[1]:
        known |= {name: getattr(info, name) for name in _FOR_SUMMARY}
        known |= {"untried": info.untried_among(_constant_integers(run))}
        known |= _recorded(info, with_draws)
    return known


def _contents(info: Info, with_draws: bool) -> dict[str, Any]:
    run, recording = info.run, info.run._recording
    contents = {
        "fields": {name: getattr(run, name) for name in _FIELDS},
        "count": run.shape[1],
        "position": run._chains.states.position,
        "notes": run._notes,
        "warnings": run._warnings,
        "keeps_statistics": recording.keeps_statistics,
        "known": _known(info, with_draws),
    }
    if run._modes:
        contents["modes"] = [(x._share, _contents(Info(x), True)) for x in run._modes]
    if with_draws and recording.keeps_draws:
        contents["draws"] = info.with_deferred(info.draws) if run.shape[1] else run._draws
    elif run.shape[1] and (small := info.summed_sizes.keys() - info.unsummarised):
        contents["drawn_back"] = {name: info.draws_for_summary[name] for name in sorted(small)}
    return contents


def write(info: Info, path: Path, with_draws: bool = True) -> None:
    """In a checkpoint that has the draws already, it goes without them."""
    arrays: list[np.ndarray] = []
    with info.run._precision():
        facts = {"result": trees.encoded(_contents(info, with_draws), arrays)}
    archive.write(path, FORMAT, facts, {str(number): x for number, x in enumerate(arrays)})


def read(path: Path) -> dict[str, Any]:
    """What `write` wrote."""
    facts, arrays = archive.read(path, FORMAT)
    try:
        return trees.decoded(facts["result"], [arrays[str(x)] for x in range(len(arrays))])
    except (LookupError, TypeError, ValueError) as error:
        raise files.Damaged(path, repr(error)) from None


def save(info: Info, given: Any) -> None:
    path = files.as_path("path", given)
    if path.is_dir():
        raise ValueError(f"{path} is a directory. Give the path of a file, such as result.npz.")
    if path.exists() and path.stat().st_size and not archive.holds_facts(path):
        raise ValueError(
            f"{path} exists, and is not a saved result. It was not touched. Give another path, or "
            "remove it first."
        )
    if not are_in_memory(info.run._draws):
        raise ValueError(
            "These draws are too many for memory, and are in their checkpoint already. jaxmc.load "
            "opens that; to save fewer, use result.thinned(...)."
        )
    write(info, path)
