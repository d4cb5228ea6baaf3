"""How the algorithms make a result, and add to it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax

from jaxmc.backend.pytree import PyTree
from jaxmc.core.estimate import Estimate
from jaxmc.core.kernel import Events, Kernel, State
from jaxmc.core.types import Position
from jaxmc.probes.draws import Findings
from jaxmc.results import saving, statistics
from jaxmc.results.result import Result
from jaxmc.results.run import Chains, Recording
from jaxmc.results.summary import Summary
from jaxmc.results.summary.table import amended


def of_chains(
    kernel: Kernel,
    recording: Recording,
    chains: Chains,
    events: Events,
    draws: PyTree,
    steps: int,
    count: int,
    warmup: Mapping[str, PyTree] | None = None,
    starts: Position = None,
) -> Result:
    """Of `count` draws in `steps` steps. `warmup` is what a warmup left; see `Progress`."""
    draws, kept = statistics.apart(draws) if recording.keeps_statistics else (draws, None)
    warmup = warmup or {}
    return Result(
        events=events,
        tuning=warmup.get("trace"),
        steps=steps,
        _kernel=kernel,
        _recording=recording,
        _chains=chains,
        _draws=draws,
        _statistics=kept,
        _starts=starts,
        _halfway=warmup.get("halfway"),
        _failed_in_warmup=warmup.get("failed"),
        _restarted=warmup.get("restarted"),
        _count=count,
        _rank=jax.tree.leaves(chains.states)[0].ndim,
    )


def without_kernel(
    recording: Recording,
    position: Position,
    draws: PyTree,
    count: int,
    known: dict[str, Any],
    **fields: Any,
) -> Result:
    """Of particles, or of a file. What is `known` stands in for the attributes of its `Info`."""
    return Result(
        _kernel=Kernel(),
        _recording=recording,
        _chains=Chains(State(position=position), (), {}),
        _draws=draws,
        _known=known,
        _count=count,
        _rank=jax.tree.leaves(position)[0].ndim,
        **fields,
    )


def had_restarts(result: Result) -> bool:
    return result._restarted is not None and bool(result._restarted.any())


def with_share(mode: Result, share: Estimate) -> Result:
    return mode.replace(_share=tuple(share))


def with_modes(result: Result, modes: Sequence[Result], is_aligned: bool) -> Result:
    return result.replace(_modes=tuple(modes), _is_aligned=is_aligned)


def is_aligned(result: Result) -> bool:
    """Whether its draws stand for relabelled or reflected copies too."""
    return result._is_aligned


def with_deferred(result: Result, names: tuple[str, ...]) -> Result:
    return result.replace(_deferred=tuple(name for name in names if name not in result._draws))


def with_only(result: Result, names: tuple[str, ...]) -> Result:
    """With the draws of these entries alone, and still the verdict on all."""
    draws = {name: result._info.draws[name] for name in names} if result.shape[1] else {}
    warnings = [x for x in result.summary().warnings if x not in result._info.faults]
    kept = result.replace(_draws=draws, _kept=names, _deferred=(), _key=None)
    modes = tuple(with_only(mode, names) for mode in result.modes if mode is not result)
    return kept.replace(_warnings=tuple(warnings), _halfway=None, _modes=modes)


def summarised_draws(result: Result) -> PyTree:
    return result._info.records().draws


def without_notes(result: Result) -> Result:
    return result.replace(_notes=())


def with_findings(result: Result, findings: Findings, summary: Summary | None = None) -> Result:
    """Given a `summary` of its draws from before any findings, they are not examined again."""
    warnings, notes = result._warnings + findings.warnings, result._notes + findings.notes
    result = result.replace(_warnings=warnings, _notes=notes)
    if summary is not None:
        result._summaries[False] = amended(summary, warnings, notes)
    return result


def store(result: Result, folder: Path, with_draws: bool) -> None:
    """Write it into a checkpoint's `folder`."""
    saving.write(result._info, folder / saving.IN_CHECKPOINT, with_draws)


def concerns_of(result: Result) -> list[str]:
    """What is known to be wrong without looking at the draws."""
    return result._concerns()
