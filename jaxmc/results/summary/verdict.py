"""Examine every entry that a run recorded, and put what was found into words."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.backend.pytree import PyTree, named_leaves, scalar_names
from jaxmc.diagnostics.batches import Batches
from jaxmc.diagnostics.groups import find_groups
from jaxmc.results.summary import from_batches, from_draws, from_particles
from jaxmc.results.summary.convergence import FEWEST_EFFECTIVE_DRAWS, RHAT_LIMIT, Finding
from jaxmc.results.summary.table import Row, Summary, listed
from jaxmc.storage.trees import storable

_WARNINGS = {
    "non-finite": "Some draws of {} are NaN or infinite.",
    "still": "{} did not move in any chain, so ESS and R-hat are NaN. Check that a kernel updates "
    "it, that proposals are accepted, and that its steps are not lost to rounding.",
    "untried": "{} did not move from a start that all chains shared, and may be stuck there. Start "
    "the chains at different values, as jaxmc.dispersed(..., integers=True) does, or add a move "
    "that changes several entries together.",
    "stuck": "Chain {chains} is stuck: it kept {} in one place for the whole run, while the others "
    "moved freely. That biases the estimates. Start nearer the bulk, or reparameterise.",
    "coarse": "{} varies by only a few steps of its float type, so rounding distorts it. Centre "
    "it, or enable float64.",
    "short": "There are too few draws to tell whether {} converged. Take more.",
    "drifts": "The distribution of {} is still changing from the first draws to the last, so the "
    "chains have not converged. Use a longer warmup. If that does not help, check that the density "
    "is proper.",
    "unmixed": f"R-hat is above {RHAT_LIMIT} for {{}}: the chains disagree and have not mixed. "
    "Run longer (raise warmup, draws or thin), or use a kernel that suits the target better.",
    "stalls": "The chains almost stop moving in a tail of {}, and may miss the mass beyond "
    "it. The step does not fit the target there: reparameterise (a funnel needs the non-centred "
    "form), or declare bounds with jaxmc.constrained.",
    "few": f"The effective sample size of {{}} is below {FEWEST_EFFECTIVE_DRAWS}, too small for "
    "its error to be reliable. Take more draws or more chains.",
    "copies": f"The effective sample size of {{}} is below {FEWEST_EFFECTIVE_DRAWS}: the runs "
    "disagree, as on modes' weights, or hold many copies. {advice}",
    "tails": f"R-hat is above {RHAT_LIMIT} for {{}}, and the tail ESS is small: the chains have "
    "not mixed in the tails, and may miss a part of them. Take more draws, or reparameterise.",
}


@storable("streamed")
class Streamed(NamedTuple):
    """An entry that `Moments` watched. It has `quantiles` if a `Histogram` watched it too."""

    batches: Batches
    dtype: np.dtype
    earlier: np.ndarray | None = None
    quantiles: list[np.ndarray] | None = None


def _group_warning(findings: dict[str, Finding], count: int) -> list[str]:
    means = np.transpose([finding.means for finding in findings.values()])
    variances = np.transpose([finding.variances for finding in findings.values()])
    labels, separating = find_groups(means, variances, count)
    sizes, names = np.bincount(labels), list(findings)
    if len(sizes) < 2:
        return []
    return [
        f"The chains settled in {len(sizes)} separate groups, of {listed(sizes)} chains, which "
        f"differ in {listed(names[index] for index in separating)}; the smallest holds chain "
        f"{listed(np.flatnonzero(labels == len(sizes) - 1), 3)}. Their sizes reflect the starts, "
        "not the target. Use jaxmc.tempering, or a move that crosses between them."
    ]


def _explain_rhat(findings: dict[str, Finding], correlated: list[str]) -> list[str]:
    """Why a run is trusted in spite of its R-hat."""
    if correlated:
        return [
            f"Each chain is too short to forget where {listed(correlated)} started, hence the "
            "R-hat. They are still moving, and together show no drift; but an error in the starts "
            "that is small against the sd would not show, and is not in the mcse."
        ]
    if any(finding.row.rhat > RHAT_LIMIT for finding in findings.values()):
        return [
            f"R-hat exceeds {RHAT_LIMIT} only because each chain is short, or by chance: together "
            "they are stationary, and each forgets where it was."
        ]
    return []


def _failed_to_move(
    constant: dict[str, Row], moving: Collection[str], unmoved: dict[str, float] | None
) -> list[str]:
    """The scalars to blame for the `constant` ones: none, if they are so by construction."""
    if unmoved is None or not moving:
        return list(constant)
    values = {row.mean for row in constant.values()}
    return [x for x, value in unmoved.items() if values and (x not in moving or value in values)]


class Records(NamedTuple):
    """What a run of `chains` chains kept of `length` draws each.

    `earlier` may hold one draw of each chain from long before `draws`. `presence` may hold, for
    the entries that can be padding, a mask of the draws that have them. `unmoved` may give the
    position's scalars that ought to vary and do not; without it, no scalar may be constant.
    `untried` may pick, from the constant scalars, the integers that might have other values.
    With `advice` on how to get better ones, the chains are independent runs of particles. The
    `leading` entries come first in the table.
    """

    chains: int
    length: int
    draws: PyTree = None
    earlier: PyTree = None
    presence: PyTree = None
    streamed: dict[str, Streamed] | None = None
    unmoved: Callable[[], dict[str, float]] | None = None
    untried: Callable[[Collection[str]], list[str]] | None = None
    advice: str | None = None
    leading: Sequence[str] = ()


def _host(array: Any) -> Any:
    return None if array is None else np.asarray(array)


def _examined(records: Records, exact: bool) -> Iterator[tuple[str, Row, list[Finding]]]:
    draws, before, masks = map(named_leaves, (records.draws, records.earlier, records.presence))
    streamed = records.streamed or {}
    tests = sum(math.prod(x.shape[2:]) for x in draws.values())
    tests += sum(math.prod(entry.batches.means.shape[2:]) for entry in streamed.values())
    for name, leaf in draws.items():
        earlier = _host(before.get(name))
        if records.advice:
            yield name, *from_particles.examine(np.asarray(leaf))
        elif isinstance(leaf, jax.Array | np.ndarray):
            present = _host(masks.get(name))
            yield name, *from_draws.examine(np.asarray(leaf), earlier, present, tests, exact)
        else:
            batches = from_batches.batches_of_stored(leaf)
            yield name, *from_batches.examine(batches, earlier, None, leaf.dtype, tests)
    for name, (batches, dtype, earlier, quantiles) in streamed.items():
        yield name, *from_batches.examine(batches, _host(earlier), quantiles, dtype, tests)


def without_draws(position: PyTree, concerns: list[str], remarks: Sequence[str]) -> Summary:
    """The summary of a run that was stopped before its first draw, at `position`."""
    rows = {
        name: Row(*[np.full(x.shape[1:], np.nan)[()]] * len(Row._fields))
        for name, x in named_leaves(position).items()
    }
    heading = f"{len(jax.tree.leaves(position)[0]):,} chains × 0 draws"
    stopped = "The run was stopped before its first draw, so nothing is known. Give it more time."
    return Summary(rows, heading, {}, [*concerns, stopped], list(remarks))


def _heading(records: Records, exact: bool) -> str:
    if records.advice:
        return f"{records.chains:,} runs × {records.length:,} draws"
    heading = f"{records.chains:,} chains × {records.length:,} draws"
    ranked = from_draws.ranked_chains(records.chains, records.length)
    in_memory = any(isinstance(x, jax.Array | np.ndarray) for x in jax.tree.leaves(records.draws))
    if in_memory and not exact and ranked < records.chains:
        heading += f" (ESS and R-hat estimated from {ranked:,} of the chains)"
    return heading


def summarise(
    records: Records,
    acceptance: dict[str, float],
    concerns: list[str],
    *,
    remarks: Sequence[str] = (),
    exact: bool = False,
) -> Summary:
    """The summary of `records`, with the `concerns` and `remarks` of the run's kernels."""
    rows: dict[str, Row] = {}
    findings: dict[str, Finding] = {}
    with np.errstate(all="ignore"):
        for name, row, found in _examined(records, exact):
            while name in rows:
                name += "'"
            rows[name] = row
            findings.update(zip(scalar_names(name, np.shape(row.mean)), found, strict=False))
    rows = {name: rows[name] for name in sorted(rows, key=lambda x: x not in records.leading)}
    having = defaultdict(list)
    for label, finding in findings.items():
        for kind in finding.faults:
            having[kind].append(label)
    constant = {label: findings.pop(label).row for label in having["constant"]}
    unmoved = records.unmoved() if constant and records.unmoved else None
    for label in _failed_to_move(constant, findings, unmoved):
        rounded = label in constant and constant.pop(label).sd > 0
        having["coarse" if rounded else "still"].append(label)
    for label in records.untried(constant) if constant and records.untried else ():
        having["untried"].append(label)
        del constant[label]
    stuck = {int(chain) for finding in findings.values() for chain in finding.stuck}
    groups = [] if records.advice else _group_warning(findings, records.length)
    warnings = [*concerns, *groups]
    warnings += [
        text.format(listed(having[kind]), chains=listed(sorted(stuck)), advice=records.advice)
        for kind, text in _WARNINGS.items()
        if having[kind]
    ]
    warnings, notes = list(dict.fromkeys(warnings)), list(remarks)
    if constant:
        notes.append(
            f"Constant up to rounding, and taken to be fixed by the model: {listed(constant)}. "
            "If one should vary, start the chains at different values of it."
        )
    notes += [] if warnings or records.advice else _explain_rhat(findings, having["correlated"])
    faults = {kind for kind in _WARNINGS if having[kind]} | ({"groups"} if groups else set())
    blamed = frozenset(label for kind in _WARNINGS for label in having[kind])
    return Summary(
        rows, _heading(records, exact), acceptance, warnings, notes, frozenset(faults), blamed
    )
