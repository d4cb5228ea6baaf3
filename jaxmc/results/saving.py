"""A result as one file of arrays and JSON (see docs/saving.md)."""

import contextlib
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from jaxmc.backend.pytree import named_leaves, scalar_names
from jaxmc.results.info import Info, are_in_memory
from jaxmc.results.model import Labels
from jaxmc.storage import archive, files, trees

if TYPE_CHECKING:
    from jaxmc.results.result import Result

FORMAT = 1
IN_CHECKPOINT = "result.npz"

_FIELDS = ("events", "tuning", "steps", "stopped_by", "evaluations")
_INFO = ("acceptance", "pooled_acceptance", "totals", "faults", "remarks", "advice")
_FOR_SUMMARY = ("unsummarised", "presence", "earlier", "streamed", "unmoved")


def _constant_integers(result: "Result") -> list[str]:
    """The scalars of the position that may be integers which never changed."""
    draws, names = named_leaves(result._draws), []
    for name, last in named_leaves(result._chains.states.position).items():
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


def _recorded(result: "Result", is_asked_for: bool) -> dict[str, Any]:
    """A recorder of the user's runs only if they asked for the file."""
    has_recorders = result._chains.memories or "recorded" in (result._known or {})
    if not has_recorders or not (is_asked_for or result._recording.is_built_in):
        return {}
    try:
        trees.encoded(recorded := result.recorded, [])
    except TypeError as error:
        warnings.warn(f"result.recorded is left out of the file. {error}", stacklevel=7)
        return {}
    return {"recorded": recorded}


def _known(result: "Result", with_draws: bool) -> dict[str, Any]:
    info = result._info
    dims, coords, *data = info.labels
    arrays = [{name: np.asarray(x) for name, x in each.items()} for each in data]
    labels = {name: np.fromiter(cast(Iterable[Any], x), "O") for name, x in coords.items()}
    known = {name: getattr(info, name) for name in _INFO}
    known |= {"reports": _reports(info), "labels": Labels(dims, labels, *arrays)}
    if are_in_memory(result._statistics):
        known["sample_stats"] = info.sample_stats
    if result.shape[1]:
        known |= {name: getattr(info, name) for name in _FOR_SUMMARY}
        known |= {"untried": info.untried_among(_constant_integers(result))}
        known |= _recorded(result, with_draws)
    return known


def _contents(result: "Result", with_draws: bool) -> dict[str, Any]:
    info, recording = result._info, result._recording
    contents = {
        "fields": {name: getattr(result, name) for name in _FIELDS},
        "count": result.shape[1],
        "position": result._chains.states.position,
        "notes": result._notes,
        "warnings": result._warnings,
        "keeps_statistics": recording.keeps_statistics,
        "known": _known(result, with_draws),
    }
    if with_draws and recording.keeps_draws:
        contents["draws"] = result.draws if result.shape[1] else result._draws
    elif result.shape[1] and (small := info.summed_sizes.keys() - info.unsummarised):
        contents["drawn_back"] = {name: result.draws[name] for name in sorted(small)}
    return contents


def write(result: "Result", path: Path, with_draws: bool = True) -> None:
    """In a checkpoint that has the draws already, it goes without them."""
    arrays: list[np.ndarray] = []
    with result._precision():
        facts = {"result": trees.encoded(_contents(result, with_draws), arrays)}
    archive.write(path, FORMAT, facts, {str(number): x for number, x in enumerate(arrays)})


def read(path: Path) -> dict[str, Any]:
    """What `write` wrote."""
    facts, arrays = archive.read(path, FORMAT)
    try:
        return trees.decoded(facts["result"], [arrays[str(x)] for x in range(len(arrays))])
    except (LookupError, TypeError, ValueError) as error:
        raise files.Damaged(path, repr(error)) from None


def save(result: "Result", given: Any) -> None:
    path = files.as_path("path", given)
    if path.is_dir():
        raise ValueError(f"{path} is a directory. Give the path of a file, such as result.npz.")
    if path.exists() and path.stat().st_size and not archive.holds_facts(path):
        raise ValueError(
            f"{path} exists, and is not a saved result. It was not touched. Give another path, or "
            "remove it first."
        )
    if not are_in_memory(result._draws):
        raise ValueError(
            "These draws are too many for memory, and are in their checkpoint already. jaxmc.load "
            "opens that; to save fewer, use result.thinned(...)."
        )
    write(result, path)
