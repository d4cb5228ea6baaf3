"""What the arrays of a save tell by themselves, where no call has left its verdict beside them:
the run was killed, or is from a release that stored none."""

from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np

from jaxmc.adaptation import rescue
from jaxmc.adaptation.tuner import Tuning
from jaxmc.backend.pytree import PyTree, rows, same_structure
from jaxmc.core.kernel import Events
from jaxmc.kernels.gradient.base import divergence_concerns
from jaxmc.results import concerns, statistics
from jaxmc.results.summary import Streamed
from jaxmc.sampling.checkpoint.saves import Save
from jaxmc.sampling.recorders import sums
from jaxmc.sampling.recorders.moments import Memory, RecordedMoments

_NO_VERDICT = (
    "This checkpoint holds no verdict, so only its draws and counts were checked, and not its "
    "density. Repeat its call for the other checks."
)

# The counts that can be judged without their kernel.
_COMMON_EVENTS = {"accepted", "proposed", "invalid", "diverged", "leapfrogs", "parts"}


def nested(leaves: Mapping[str, Any], prefix: str) -> PyTree:
    """The leaves at or below this path, in dicts; or in a tuple where the names are 0, 1, …"""
    if prefix in leaves:
        return leaves[prefix]
    below = {k: x for k, x in leaves.items() if k.startswith(f"{prefix}/")}
    names = list(dict.fromkeys(k[len(prefix) + 1 :].partition("/")[0] for k in below))
    children = {name: nested(below, f"{prefix}/{name}") for name in names}
    is_sequence = names == list(map(str, range(len(names))))
    return (tuple(children.values()) if is_sequence else children) or None


def _by_part(events: Events, path: str = "") -> Iterator[tuple[str, Events]]:
    yield path, events
    for name, counts in events.get("parts", {}).items():
        yield from _by_part(counts, f"{path}/{name}" if path else name)


def _from_events(events: Events, chains: int) -> dict[str, Any]:
    faults, rates, pooled, totals = [], {}, {}, {}
    for path, counts in _by_part(events):
        where, prefix = f" of {path}" if path else "", statistics.prefix_of(path)
        faults += concerns.invalid(counts, where)
        if "proposed" in counts and (proposed := counts["proposed"]).any():
            faults += concerns.stuck(counts["accepted"], proposed, where)
            faults += divergence_concerns(counts) if "diverged" in counts else []
            rates[path] = np.where(proposed, counts["accepted"] / np.maximum(proposed, 1), np.nan)
            pooled[path] = float(counts["accepted"].sum() / proposed.sum())
            totals[f"{prefix}mean_acceptance_rate"] = ("chain",), rates[path]
        each = {k: x for k, x in counts.items() if getattr(x, "ndim", None) == 1}
        totals |= {f"{prefix}total_{kind}": (("chain",), x) for kind, x in each.items()}
        if others := sorted(counts.keys() - _COMMON_EVENTS):
            faults.append(
                f"The counts{where} such as {others[0]!r} cannot be judged without their kernel. "
                "Repeat the call that made this checkpoint, which reads it."
            )
    acceptance = rates if rates.keys() - {""} else rates.get("", np.ones(chains))
    return {
        "faults": faults,
        "acceptance": acceptance,
        "pooled_acceptance": pooled,
        "totals": totals,
    }


def _as_state(tree: PyTree) -> Any:
    """With attributes for keys, as far down as a kernel's own statistics may be."""
    if not isinstance(tree, dict):
        return None
    parts = {name: _as_state(x) for name, x in (tree.get("parts") or {}).items()}
    inner = {"inner": _as_state(tree["inner"])} if "inner" in tree else {}
    return SimpleNamespace(**tree | inner | {"parts": parts})


def _sample_stats(states: PyTree, events: Events, kept: Any) -> dict[str, np.ndarray]:
    names = statistics.names_in(_as_state(rows(states, 0)), rows(events, 0))
    if len(names) != kept.shape[-1]:
        names = [f"statistic_{number}" for number in range(kept.shape[-1])]
    return statistics.columns(names, kept)


def _as_sums(tree: PyTree) -> PyTree:
    if isinstance(tree, dict) and tuple(tree) == sums.Sums._fields:
        return sums.Sums(**tree)
    if isinstance(tree, dict):
        return {name: _as_sums(x) for name, x in tree.items()}
    return tuple(map(_as_sums, tree)) if isinstance(tree, tuple) else tree


def _from_recorders(memories: PyTree, count: int) -> dict[str, Any]:
    """Those of `Moments` are read. Any other recorder's memory is given as it was saved."""
    recorded, streamed = [], {}
    for memory in map(_as_sums, memories.values() if isinstance(memories, dict) else memories):
        if isinstance(memory, dict) and "entries" in memory and memory.keys() <= {*Memory._fields}:
            memory = RecordedMoments(Memory(memory["entries"], memory.get("joint")), count)
            for name, kept in memory.sums_by_name().items():
                name += "'" * (name in streamed)
                streamed[name] = Streamed(sums.batches(kept, count), kept.centre.dtype)
        recorded.append(memory)
    return {
        "recorded": recorded[0] if len(recorded) == 1 else tuple(recorded),
        "streamed": streamed,
    }


def contents_of(save: Save, statistics: Any, draws: PyTree) -> dict[str, Any]:
    """As `saving.read` gives them, given the save's `draws` and their `statistics`, if any."""
    states, count = nested(save.arrays, "state/chains/states"), save.facts["draws"]
    own = states
    while "position" not in own and "inner" in own:  # a user's own kind of state
        own = own["inner"]
    position, events = own.get("position", own), nested(save.arrays, "state/events") or {}
    known = _from_events(events, len(jax.tree.leaves(position)[0]))
    failed = save.under("state/warmup/failed"), save.under("state/chains/failed")
    known["faults"] += concerns.non_finite(*failed)
    known["remarks"] = rescue.in_words(save.arrays.get("state/warmup/restarted"))
    if count and (memories := nested(save.arrays, "state/chains/memories")):
        known |= _from_recorders(memories, count)
    if count and isinstance(statistics, np.ndarray):
        known["sample_stats"] = _sample_stats(states, events, statistics)
    if count and same_structure(draws, position):
        last = [x[:, -1] for x in jax.tree.leaves(draws)]
        if all(map(np.array_equal, last, jax.tree.leaves(position))):
            known["earlier"] = nested(save.arrays, "state/warmup/halfway")
    trace = [save.under(f"state/warmup/trace/{name}") for name in Tuning._fields]
    return {
        "fields": {
            "events": events,
            "tuning": Tuning(*trace) if save.under("state/warmup") else None,  # type: ignore[arg-type]
            "steps": save.step if save.phase == "sampling" else 0,
            "stopped_by": "unknown",
        },
        "count": count,
        "position": position,
        "notes": (_NO_VERDICT,),
        "warnings": (),
        "keeps_statistics": "sample_stats" in known,
        "known": known,
    }
