"""How an attempt of `fit` went, in a few numbers; and from those alone, what is wrong."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import jax
import numpy as np

from jaxmc.automatic.strategy import LONG_TRAJECTORY, Choice
from jaxmc.backend.pytree import is_float
from jaxmc.geometry.learning import GAIN
from jaxmc.results.result import Result

# Besides the attempts that try a new map. The first map may come from chains that are on their way,
# and the second from ones that have not yet been down every neck.
MOST_ATTEMPTS, MOST_MAPS = 7, 3

# The chains of an improper posterior range further with every attempt: far further if the metric
# grows with them, which ends the fit at once, and otherwise as a diffusion does.
_RUNNING_AWAY, _DIFFUSING = 30.0, 2.0

_OF_CURVATURE = {"stalls", "stuck", "concerns"}

Diagnosis = Literal["improper", "incurable", "groups", "worse", "curvature", "slow", "unsettled"]


class Outcome(NamedTuple):
    """How an attempt went.

    Attributes:
        reason: why it ended; see `Monitor`.
        is_as_given: whether its model was the user's, and not the non-centred form of that.
        faults: the kinds of fault that its summary found, if it got that far.
        needed_steps: about how many steps it would have needed for the target.
        leapfrogs: the mean length of its trajectories.
        reach: how widely its draws ranged, on a log scale for each scalar.
        funnel: whether its log density varied as in a funnel, if that is known.
        cost: its gradients for each effective draw, with a penalty for divergences.
        was_patient: whether it could have run for as long as any attempt may.
    """

    choice: Choice
    words: str
    reason: str
    is_as_given: bool = True
    faults: frozenset[str] = frozenset()
    needed_steps: float = np.inf
    leapfrogs: float = 0.0
    reach: np.ndarray = np.zeros(0)
    funnel: bool | None = None
    cost: float = np.inf
    was_patient: bool = False

    @property
    def is_costly(self) -> bool:
        return self.leapfrogs >= LONG_TRAJECTORY

    @property
    def has_waited_in_vain(self) -> bool:
        """Whether it was slow for as long as any attempt may be, with no cause to remove."""
        has_cause = self.faults & {"groups", *_OF_CURVATURE}
        return self.was_patient and self.reason == "slow" and not has_cause

    @property
    def has_only_concerns(self) -> bool:
        """Whether its chains mixed, and a kernel with no trajectories still complained."""
        mixed = self.reason == "faults" and self.faults == {"concerns"}
        return mixed and not self.choice.takes_gradients


def reach_of(result: Result) -> np.ndarray:
    """The log of the median distance of each float from its median, at the end of the attempt."""
    leaves = [np.asarray(x, float) for x in jax.tree.leaves(result.state.position) if is_float(x)]
    values = np.hstack([np.zeros((result.shape[0], 0)), *(x.reshape(len(x), -1) for x in leaves)])
    with np.errstate(all="ignore"):
        return np.log(np.median(np.abs(values - np.median(values, axis=0)), axis=0))


def maps_in(history: Sequence[Outcome]) -> int:
    return len({id(x.choice.transport) for x in history if x.choice.transport})


def attempts_left(history: Sequence[Outcome]) -> int:
    """The count begins anew after one that had no fault, and only led to a search for modes."""
    passed = [number + 1 for number, x in enumerate(history) if x.reason == "unvisited"]
    return MOST_ATTEMPTS + maps_in(history) + sum(passed) - len(history)


def better_attempt(history: Sequence[Outcome]) -> Outcome | None:
    """The latest attempt with another kernel or map, if that mixed much faster than the last, and
    showed no funnel."""
    latest = {(x.choice.method, id(x.choice.transport), x.is_as_given): x for x in history}
    rivals = [x for x in latest.values() if x.choice.takes_gradients and not x.funnel]
    best = min(rivals, key=lambda x: x.cost, default=history[-1])
    return best if GAIN * best.cost < history[-1].cost else None


def _runs_away(outcomes: Sequence[Outcome], factor: float) -> bool:
    """Whether some scalar ranged `factor` times further in each of these attempts than before."""
    reaches = [outcome.reach for outcome in outcomes]
    if len(reaches) < 2 or len({reach.shape for reach in reaches}) > 1:
        return False
    with np.errstate(invalid="ignore"):
        return bool((np.diff(reaches, axis=0) > np.log(factor)).all(axis=0).any())


def diagnose(history: Sequence[Outcome]) -> Diagnosis:
    """What ails the last of these attempts."""
    last = history[-1]
    if len(history) >= 3 and _runs_away(history[-3:], _RUNNING_AWAY):
        return "improper"
    is_slow = last.reason in ("slow", "costly")
    if is_slow and attempts_left(history) > 0 and better_attempt(history):
        return "worse"
    # One long excursion can make an attempt look hopeless.
    has_waited = len(history) > 1 and all(x.has_waited_in_vain for x in history[-2:])
    is_unchanged = len(history) > 1 and all(x.has_only_concerns for x in history[-2:])
    is_frozen = "untried" in last.faults  # no warmup gives an integer a move that it lacks
    if has_waited or is_unchanged or is_frozen or attempts_left(history) <= 0:
        return "incurable"
    if "groups" in last.faults:
        return "groups"
    if not last.choice.takes_gradients:
        return "unsettled"
    # Long trajectories show chains that are still on their way, and those diverge too.
    is_curved = bool(last.faults & _OF_CURVATURE) and last.reason != "costly"
    if is_curved or last.reason in ("diverged", "funnel"):
        return "curvature"
    return "slow" if is_slow else "unsettled"


def advice(history: Sequence[Outcome], target: float) -> str:
    """Why `fit` gave up, and what the user can do."""
    last = history[-1]
    unmixed = last.faults & {"unmixed", "groups"} == {"unmixed"}
    is_smooth = all(outcome.reason != "diverged" for outcome in history)
    diffuses = unmixed and is_smooth and _runs_away([history[0], last], _DIFFUSING)
    if diffuses or diagnose(history) == "improper":
        return (
            "The chains range further with every warmup, so the posterior is probably improper. "
            "Give every parameter a proper prior, and check that the data can identify it."
        )
    if last.has_only_concerns:
        return "The chains mixed, but more warmup did not remove the other warnings."
    if "groups" in last.faults:
        return (
            "The posterior has several modes that may each hold real mass, and no chain crosses "
            "between them. Weigh them with jaxmc.evidence or jaxmc.tempering, or impose an "
            "ordering if they only relabel components."
        )
    return (
        f"fit gave up before a trustworthy ESS of {target:,.0f}. Reparameterise the parameters "
        "named here (a funnel needs the non-centred form), tighten vague priors, and declare "
        "bounds with constraints=. For several modes, use jaxmc.evidence."
    )
