"""What `fit` tries next when an attempt goes badly, and what it says when it gives up."""

from collections.abc import Sequence

import numpy as np

from jaxmc.adaptation.rescue import NEGLIGIBLE
from jaxmc.adaptation.tuner import Tuning
from jaxmc.automatic.coordinates import centring_of, maps_in, other_coordinates
from jaxmc.automatic.model import Model, floats_in
from jaxmc.automatic.modes import Modes, weigh_modes
from jaxmc.automatic.outcome import Outcome
from jaxmc.automatic.probes import has_jumps, has_walls
from jaxmc.automatic.strategy import (
    LONG_WARMUP,
    Choice,
    Rescaling,
    funnel_warmup,
)
from jaxmc.kernels.gradient.multiscale import multiscale_hmc
from jaxmc.kernels.slice.sampler import slice_sampler
from jaxmc.results.result import Result

MOST_ATTEMPTS = 7  # besides those that try a new map

# A slice sampler visits every coordinate in turn, which is too slow beyond this many.
_MOST_FOR_SLICES, _FEW_DIMENSIONS = 100, 3
_HIGH_ACCEPTANCE = 0.93

# If under this share of the steps diverge, the tuning is sound, and its steps need only be shorter.
_FEW_DIVERGENCES, _SHORTER = 0.02, 0.75

_COMMON_MODE = 0.25  # the share of the chains that have found it

_SETTLED = 1.3  # the largest ratio between two values of a scale that are about the same

_CURVATURE = {"stalls", "stuck", "concerns"}

# If this share of the steps diverge, warmup never found the typical set.
_LOST = 0.2

# The chains of an improper posterior range further with every attempt: far further if the metric
# grows with them, which ends the fit at once, and otherwise as a diffusion does.
_RUNNING_AWAY, _DIFFUSING = 30.0, 2.0


def runs_away(outcomes: Sequence[Outcome], factor: float) -> bool:
    """Whether some scalar ranged `factor` times further in each of these attempts than before."""
    reaches = [outcome.reach for outcome in outcomes]
    if len(reaches) < 2 or len({reach.shape for reach in reaches}) > 1:
        return False
    with np.errstate(invalid="ignore"):
        return bool((np.diff(reaches, axis=0) > np.log(factor)).all(axis=0).any())


def explodes(history: Sequence[Outcome]) -> bool:
    return len(history) >= 3 and runs_away(history[-3:], _RUNNING_AWAY)


def has_settled(tuning: Tuning | None, setting: str = "") -> bool:
    """Whether every scale, or each whose name ends in `setting`, was about the same in the two
    halves of the warmup's last third."""
    for name, path in () if tuning is None else tuning.values.items():
        earlier, later = np.array_split(np.log(path[2 * len(path) // 3 :]), 2)
        change = np.median(np.abs(earlier.mean(axis=0) - later.mean(axis=0)))
        if name.endswith(setting) and change > np.log(_SETTLED):
            return False
    return True


def has_stopped_improving(history: Sequence[Outcome]) -> bool:
    """Whether more warmup has stopped making the chains faster."""
    needs = [x.needed_steps for x in history[-3:] if x.reason == "slow"]
    return len(needs) == 3 and needs[2] > needs[0] / 2


def _is_hopeless(history: Sequence[Outcome]) -> bool:
    waited = history[-1].choice.patient and history[-1].reason == "slow"
    unchanged = len(history) > 1 and all(outcome.has_only_concerns for outcome in history[-2:])
    is_frozen = "untried" in history[-1].faults  # no warmup gives an integer a move that it lacks
    is_over = len(history) - maps_in(history) >= MOST_ATTEMPTS
    return is_frozen or is_over or explodes(history) or waited or unchanged


def _for_groups(same: Choice, modes: Modes | None, history: Sequence[Outcome]) -> Choice | None:
    """Where there are minor modes, there may be a better one than any chain has found. So their
    chains start anew, and join the others only once that has found none."""
    same = same._replace(patient=False)
    known = [x.choice.modes.log_mass for x in history if x.choice.modes]
    if sum("groups" in outcome.faults for outcome in history[-3:]) == 3 and not (modes and known):
        return None
    if modes is None:
        return _warmed_for(same, 2 * same.warmup)
    is_best = bool(known) and modes.log_mass < known[-1] + NEGLIGIBLE
    is_common = np.sum(~modes.minor) >= max(2, _COMMON_MODE * len(modes.minor))
    return same._replace(modes=modes, from_start=not (is_best and is_common))


def _warmed_for(choice: Choice, steps: int) -> Choice:
    return choice._replace(warmup=max(choice.warmup, steps))


def _for_slow_mixing(same: Choice, result: Result, history: Sequence[Outcome]) -> Choice:
    last = history[-1]
    is_tuned = last.choice.rescaling or (len(history) > 1 and history[-2].stretch)
    if last.stretch and (is_tuned or has_settled(result.tuning, "scale")):
        return same._replace(rescaling=Rescaling(1.0, last.stretch))
    return _warmed_for(same, 2 * same.warmup)


def _for_curvature(same: Choice, size: int, chains: int, last: Outcome) -> Choice:
    # The metric carries over, so the warmup can be short.
    careful = same._replace(target_acceptance=_HIGH_ACCEPTANCE, warmup=LONG_WARMUP // 2)
    if same.method is multiscale_hmc:
        if last.is_costly and size <= _FEW_DIMENSIONS:  # a sweep costs less than a trajectory
            return same._replace(method=slice_sampler)
        longer = same._replace(warmup=2 * same.warmup, strict=False)
        return longer if same.target_acceptance else careful
    # The funnel's kernel would make long trajectories longer still, and is slow with no funnel.
    has_no_funnel = same.transport is not None and not last.funnel
    may_shorten = (last.is_costly or has_no_funnel) and last.reason == "diverged"
    if may_shorten and last.divergences < _FEW_DIVERGENCES:
        return same._replace(rescaling=Rescaling(_SHORTER, 1 / _SHORTER))
    if (may_shorten or last.funnel is False) and not same.target_acceptance:
        return careful
    longer = _warmed_for(same, funnel_warmup(chains))
    return longer._replace(method=multiscale_hmc, target_acceptance=None)


def next_attempt(
    model: Model, as_given: Model, result: Result, history: Sequence[Outcome]
) -> tuple[Model, Choice] | None:
    """The model, perhaps in other coordinates, and the kernel to try; None to give up. The draws
    are positions of the model `as_given`."""
    if _is_hopeless(history):
        return None
    last, size, positions = history[-1], floats_in(model), result.state.position
    is_last = len(history) - maps_in(history) + 1 == MOST_ATTEMPTS
    same = last.choice._replace(
        from_start=False,
        rescaling=None,
        modes=None,
        starts=None,
        positions=None,
        is_brief=last.choice.is_brief and not last.is_costly,
        strict=last.choice.strict and not is_last,
        patient=is_last or has_stopped_improving(history),
    )
    slow = last.reason in ("slow", "costly")
    # Chains that are still on their way also diverge.
    is_curved = bool(last.faults & _CURVATURE) and last.reason != "costly"
    curved = last.reason in ("diverged", "funnel") or is_curved
    may_slice = same.takes_gradients and size <= _MOST_FOR_SLICES
    if may_slice and last.is_costly and slow and has_jumps(model, positions):
        return model, same._replace(method=slice_sampler)
    # Chains that are spread along a ridge look like groups too.
    is_misshapen = same.takes_gradients and (curved or slow or "groups" in last.faults)
    if is_misshapen and (following := other_coordinates(as_given, result, history)):
        return following
    if "groups" in last.faults:
        choice = _for_groups(same, weigh_modes(as_given, result), history)
        return choice and (model, choice)
    if not same.takes_gradients or not (curved or slow):
        return model, _warmed_for(same, 2 * same.warmup)
    if may_slice and curved and has_walls(model, positions):
        return model, same._replace(method=slice_sampler)
    if last.divergences > _LOST and same.metric == "dense":
        # Correlations learned far from the typical set can trap the chains there.
        anew = same._replace(metric="diagonal", from_start=True)
        return model, _warmed_for(anew, LONG_WARMUP)
    if same.transport is None and (other := centring_of(model, result)):
        return other, _warmed_for(same, LONG_WARMUP // 2)
    # A first warmup that ended unsettled had chains on their way, which show no funnel yet.
    if curved and (len(history) > 1 or same.metric != "low_rank" or has_settled(result.tuning)):
        return model, _for_curvature(same, size, result.shape[0], last)
    return model, _for_slow_mixing(same, result, history)


def advice(history: Sequence[Outcome], target: float) -> str:
    """Why `fit` gave up, and what the user can do."""
    last = history[-1]
    unmixed = last.faults & {"unmixed", "groups"} == {"unmixed"}
    is_smooth = all(outcome.reason != "diverged" for outcome in history)
    diffuses = unmixed and is_smooth and runs_away([history[0], last], _DIFFUSING)
    if diffuses or explodes(history):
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
