"""An upper bound on total variation from lagged couplings (Biswas, Jacob and Vanetti 2019)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmc.backend.calls import one_call
from jaxmc.bounds.pairs import LONGEST, MAX_STEPS, Pairs
from jaxmc.bounds.report import some_steps
from jaxmc.core.checks import check_count, check_fraction
from jaxmc.core.position import Position
from jaxmc.core.types import KernelLike, Key


@dataclass(frozen=True)
class CouplingReport:
    """An estimated upper bound on the total variation sup_A |P(A) − π(A)| at each step.

    Attributes:
        meeting_times: for each pair, the steps that the trailing chain took before they met.
        lag: how far the leading chain was ahead.
        bound: the mean of ⌈(meeting time − t)⁺ / lag⌉, at most 1, from t = 0 to the last meeting.
        error: its standard error.
    """

    meeting_times: np.ndarray
    lag: int
    bound: np.ndarray
    error: np.ndarray

    def steps_needed(self, distance: float = 0.01) -> int:
        """A measured burn-in: the step from which the bound is confidently within `distance`.

        That is the bound plus two standard errors plus 3/pairs, for meetings too rare to be seen.
        """
        distance, unseen = float(check_fraction("distance", distance)), 3 / len(self.meeting_times)
        if distance < unseen:
            raise ValueError(
                f"{len(self.meeting_times):,} pairs cannot show a distance of {distance:g}. "
                f"Use at least chains={int(np.ceil(3 / distance)):,}."
            )
        above = np.flatnonzero(self.bound + 2 * self.error + unseen > distance)
        return int(above[-1]) + 1 if len(above) else 0

    def __str__(self) -> str:
        times = self.meeting_times
        lines = [
            f"{len(times):,} pairs at lag {self.lag:,} met after {times.mean():.1f} steps on "
            f"average, and {times.max():,} at most.",
            "Estimated upper bound on total variation, sup |P(A) − π(A)|:",
            "    step     bound     error",
        ]
        lines += [
            f"{t:8d}{self.bound[t]:10.4f}{self.error[t]:10.4f}" for t in some_steps(times.max())
        ]
        return "\n".join(lines)


def report_from(times: np.ndarray, lag: int) -> CouplingReport:
    # The count J = ⌈(τ − t)⁺ / lag⌉ exceeds j when τ > t + j·lag. Sum that over j, a row each.
    last = int(times.max())
    apart = 1 - np.cumsum(np.bincount(times)) / len(times)
    table = np.pad(apart, (0, -len(apart) % lag)).reshape(-1, lag)
    means = np.cumsum(table[::-1], axis=0)
    squares = 2 * np.cumsum(means, axis=0) - means  # J² = Σ (2j + 1) over j < J
    mean, square = (each[::-1].ravel()[: last + 1] for each in (means, squares))
    error = np.sqrt(np.maximum(square - mean**2, 0) / (len(times) - 1))
    return CouplingReport(times, lag, np.minimum(mean, 1), error)


@one_call()
def lagged_coupling(
    key: Key,
    kernel: KernelLike,
    init: Position,
    *,
    chains: int = 4096,
    lag: int | None = None,
    max_steps: int = MAX_STEPS,
    logdensity: Callable[[Position], Any] | None = None,
    logtransition: Any = None,
) -> CouplingReport:
    """Bound the distance from the target at every step, by how soon coupled chains meet.

    Two chains start from `init`, and one takes `lag` steps alone. Then they step together, each
    by the kernel's own law, until they are equal after τ steps. The distance at step t is at most
    E⌈(τ − t)⁺ / lag⌉. The inequality is a theorem, and its mean is estimated, so a mode that no
    chain finds is not seen: disperse `init`.

    Args:
        key: a JAX key.
        kernel: a kernel, already tuned, or a function `(key, position) -> position`.
        init: one position, or a function `key -> position`.
        chains: the number of pairs.
        lag: a longer one gives a tighter bound. By default a pilot run picks one.
        max_steps: pairs still apart after this many steps raise `RuntimeError`.
        logdensity: the joint log density, with which `conditional` steps can meet. Without it
            they share a key, and meet only if that brings them within rounding of each other.
        logtransition: `(new, old) -> log density` of one step, up to a factor that depends on
            `old`, for a plain function or a collapsed conditional. For parts of a combinator, a
            dict of these by name.

    Returns:
        A report with the meeting times, and the bound at each step.

    Reference:
        Biswas, Jacob and Vanetti (2019).

    >>> import jax, jaxmc
    >>> kernel = jaxmc.random_walk(lambda x: -0.5 * x**2, scale=2.4)
    >>> report = jaxmc.bounds.lagged_coupling(jax.random.key(0), kernel, 10.0)
    >>> 20 < report.steps_needed(0.01) < 60
    True
    """
    lag = None if lag is None else check_count("lag", lag, maximum=LONGEST)
    pairs = Pairs(key, kernel, init, None, chains, max_steps, logdensity, logtransition)
    lag = lag or 2 * pairs.pilot()
    return report_from(np.asarray(pairs.run(lag).met), lag)
