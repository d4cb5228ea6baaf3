"""Faults that show in a run's events and final states, put into words."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxmc.backend.pytree import PyTree, is_float
from jaxmc.core import traits
from jaxmc.core.kernel import Events, Kernel
from jaxmc.core.starts import NEVER
from jaxmc.results.summary.table import listed

# A chain that accepts nothing in fewer proposals than this may just be unlucky.
_FEWEST_PROPOSALS = 20


def proposals(kernel: Kernel, events: Events) -> dict[str, tuple[jax.Array | None, ...]]:
    """Each chain's accepted and proposed moves, by part; None for a part that never rejects."""
    return {
        path: (counts.get("accepted"), counts.get("proposed"))
        for path, part, counts in traits.walk(kernel, events)
        if "proposed" in counts or not traits.parts(part)
    }


def pooled_acceptance(kernel: Kernel, events: Events) -> dict[str, float]:
    return {
        path: float(np.sum(np.asarray(accepted), dtype=float) / total)
        for path, (accepted, proposed) in proposals(kernel, events).items()
        if proposed is not None and (total := np.sum(np.asarray(proposed), dtype=float))
    }


def non_finite(in_warmup: Mapping[str, Any], in_run: Mapping[str, Any]) -> list[str]:
    for phase, failed in (("warmup", in_warmup), ("sampling", in_run)):
        if not failed:
            continue
        steps = np.stack(list(failed.values()))
        first = steps.min(axis=0)
        if (count := np.count_nonzero(first < NEVER)) == 0:
            continue
        chain = int(first.argmin())
        names = [
            name for name, step in zip(failed, steps[:, chain], strict=True) if step == first[chain]
        ]
        return [
            f"{count:,} of {len(first):,} chains became NaN or infinite, first chain {chain} in "
            f"{listed(names)} at {phase} step {first[chain]:,}. Check that the parameters of the "
            "draw that updates it are valid there."
        ]
    return []


def stuck(accepted: np.ndarray, proposed: np.ndarray, where: str) -> list[str]:
    total = proposed.sum(dtype=float)
    if total >= _FEWEST_PROPOSALS and not accepted.any():
        return [
            f"The chains did not move: every proposal{where} was rejected. Check that the log "
            "density is finite near the start, and try a longer warmup or a smaller step."
        ]
    # Rejections come in runs, so only ten times the wait that the others' rate implies counts.
    rate = accepted.sum(dtype=float) / max(total, 1)
    chains = np.flatnonzero((accepted == 0) & (proposed * rate > 10 * np.log(100 * len(proposed))))
    if len(chains):
        return [
            f"{len(chains):,} of {len(proposed):,} chains did not move: every proposal{where} was "
            f"rejected in chain {listed(chains)}. They are stranded where the step does not fit "
            "the target, and bias the estimates. Start nearer the bulk, or reparameterise."
        ]
    return []


def invalid(counts: Events, where: str) -> list[str]:
    total = int(np.sum(counts.get("invalid", 0)))
    return [
        f"{total:,} proposals{where} were rejected because the log density or the proposal was NaN "
        "or +inf. That is harmless only if all were outside the support: make the log density "
        "-inf there."
    ] * bool(total)


def _settled(part: Kernel, starts: PyTree, positions: PyTree) -> bool:
    """Whether the part updates integers only, on which chains from several starts came to agree."""
    if starts is None:
        return False
    names = traits.updated_entries(part)
    if names is not None and isinstance(positions, Mapping) and names <= positions.keys():
        starts, positions = ([x[name] for name in names] for x in (starts, positions))

    def agree(tree: PyTree) -> bool:
        return all(np.all(x == x[0]) for x in map(np.asarray, jax.tree.leaves(tree)))

    discrete = not any(map(is_float, jax.tree.leaves(positions)))
    return discrete and agree(positions) and not agree(starts)


def from_events(
    kernel: Kernel, events: Events, steps: int, starts: PyTree, positions: PyTree
) -> list[str]:
    """The faults in a run's counts. `positions` are its last, and `starts`, if known, its first."""
    found = []
    for path, part, counts in traits.walk(kernel, jax.tree.map(np.asarray, events)):
        where = f" of {path}" if path else ""
        if "proposed" in counts and (
            unmoving := stuck(counts["accepted"], counts["proposed"], where)
        ):
            found += [] if _settled(part, starts, positions) else unmoving
        found += invalid(counts, where)
        if steps:
            found += [
                f"In {path}: {text}" if path else text for text in traits.concerns(part, counts)
            ]
    return found


def remarks(kernel: Kernel, events: Events, steps: int) -> list[str]:
    """What the kernels have to say that is no reason for distrust."""
    parts = traits.walk(kernel, jax.tree.map(np.asarray, events)) if steps else ()
    return [
        f"In {path}: {text}" if path else text
        for path, part, counts in parts
        for text in traits.remarks(part, counts)
    ]
