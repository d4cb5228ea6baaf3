"""What runs of particles show to be wrong, apart from their draws."""

import numpy as np

from jaxmc.core.estimate import Estimate
from jaxmc.particles.nested import Nested
from jaxmc.particles.search import Search
from jaxmc.particles.tempered import Tempered

FOR_EVIDENCE = (
    "Reparameterise so that each mode is nearer to a Gaussian, and declare bounds in constraints=."
)
FOR_SMC = "Use more particles or steps, a kernel that suits the target better, or jaxmc.evidence."

# The two methods disagree if they are this many errors apart, and a little more.
_APART, _SLACK = 4.0, 0.1

# Beyond this deviation of log Z between runs, their mean hangs on the largest.
_MOST_SCATTER = 1.0


def of_runs(runs: Tempered) -> list[str]:
    found, drift = [], runs.drift
    if not (scatter := runs.log_evidences.std(ddof=1)) < _MOST_SCATTER:
        found.append(
            f"The runs disagree on the log evidence, with a deviation of {scatter:.2g}, so even "
            "its error is unreliable."
        )
    if abs(drift.mean()) > 0.05 + 5 * drift.std(ddof=1) / np.sqrt(len(drift)):
        found.append(
            "The particles kept drifting when they were moved, so either they lag behind the "
            "tempered densities or the moves do not preserve those."
        )
    return found


def of_invalid(count: int) -> list[str]:
    return [
        f"The log density was NaN or +inf at {count:,} points where the reference is finite, and "
        "was taken to be -inf. If that is right, make it -inf there."
    ] * bool(count)


def _are_apart(first: Estimate, second: Estimate, lost: float = 0.0) -> bool:
    limit = _APART * np.hypot(first.error, second.error) + _SLACK
    return not -limit - 2 * lost < first.value - second.value < limit


def disagree(nested: Nested, search: Search, runs: Tempered) -> bool:
    """Nested sampling may be the lower, by what it is known to have lost."""
    return _are_apart(nested.log_evidence(), runs.log_evidence(), search.gained)


def _of_error(runs: Tempered, target_error: float) -> list[str]:
    error = runs.log_evidence().error
    text = f"The error is {error:.2g}, above the target_error of {target_error:g}."
    return [] if error <= target_error else [text]


def of_large_evidence(check: Estimate, runs: Tempered, target_error: float) -> list[str]:
    """`check` is from the draws of chains."""
    found = of_runs(runs) + _of_error(runs, target_error)
    if _are_apart(check, runs.log_evidence()):
        found.append(
            "Bridge sampling and tempered SMC disagree on the log evidence: "
            f"{check} against {runs.log_evidence()}. One of them missed some mass."
        )
    return [*found[:-1], f"{found[-1]} {FOR_EVIDENCE}"] if found else []


def of_evidence(nested: Nested, search: Search, runs: Tempered, target_error: float) -> list[str]:
    found = of_runs(runs)
    if disagree(nested, search, runs):
        found.append(
            "Nested sampling and tempered SMC disagree on the log evidence: "
            f"{nested.log_evidence()} against {runs.log_evidence()}. One of them missed some mass."
        )
    found += _of_error(runs, target_error)
    if found:
        found[-1] += f" {FOR_EVIDENCE}"
    if len(search.peaks.base):
        found.append(
            "Climbing found more narrow modes than could be explored, so some are missing. Narrow "
            "the reference, or remove the symmetry that repeats them."
        )
    return found
