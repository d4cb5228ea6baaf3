"""What `fit` tries next: for each diagnosis, the first of a few remedies that applies."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxmc.adaptation.rescue import NEGLIGIBLE
from jaxmc.automatic.coordinates import next_map
from jaxmc.automatic.diagnosis import (
    MOST_MAPS,
    Diagnosis,
    Outcome,
    attempts_left,
    better_attempt,
    diagnose,
    maps_in,
)
from jaxmc.automatic.model import Model, floats_in, noncentred
from jaxmc.automatic.modes import Modes, weigh_modes
from jaxmc.automatic.probes import has_jumps, has_walls
from jaxmc.automatic.strategy import LARGE, LONG_WARMUP, SHORT_WARMUP, Choice
from jaxmc.automatic.strays import WarmUp, led_back
from jaxmc.automatic.symmetry import aligned
from jaxmc.backend.pytree import rows
from jaxmc.kernels.gradient.multiscale import multiscale_hmc
from jaxmc.kernels.slice.sampler import slice_sampler
from jaxmc.results.result import Result

_MOST_CAUTION = 3  # which asks for an acceptance of about 0.99
_STEPS_A_DRAW, _MOST_LENGTHENING = 4, 3  # what longer trajectories aim for, and by what factor
_COMMON_MODE = 0.25  # the share of the chains that have found it

Plan = tuple[Model, Choice]


class Case(NamedTuple):
    """The last attempt's `model` and `result`, whose draws are positions of the model `as_given`.
    `same` is the choice that goes on as that attempt did, and `warm_up` runs its kernel's
    warmup, for longer after more attempts."""

    model: Model
    as_given: Model
    result: Result
    history: Sequence[Outcome]
    same: Choice
    warm_up: WarmUp

    @property
    def last(self) -> Outcome:
        return self.history[-1]

    @property
    def may_slice(self) -> bool:
        """A slice sampler visits every coordinate in turn."""
        return self.same.takes_gradients and floats_in(self.model) <= LARGE

    def changed(self, **changes: object) -> Plan:
        return self.model, self.same._replace(**changes)  # type: ignore[arg-type]

    def warmup(self, fewest: int) -> int:
        return max(self.same.warmup, fewest)


def longer_warmup(case: Case) -> Plan:
    return case.changed(warmup=2 * case.same.warmup)


def longer_trajectories(case: Case) -> Plan | None:
    """A chain diffuses along a direction that is far wider than its trajectories are long. Making
    them s times as long then saves s² steps. In a funnel it is the energy that moves slowly, and a
    map leaves no wide direction."""
    last, same = case.last, case.same
    if same.method is multiscale_hmc or same.transport or same.fewest_leapfrogs > 1:
        return None
    steps_a_draw = last.cost / last.leapfrogs if last.reason == "slow" and last.leapfrogs else 0
    room = same.max_leapfrogs / 1.5 / max(last.leapfrogs, 1)
    factor = min(np.sqrt(steps_a_draw / _STEPS_A_DRAW), _MOST_LENGTHENING, room)
    if not factor >= _MOST_LENGTHENING / 2:
        return None
    mean = max(x[-1] for name, x in case.result.tuning.values.items() if name.endswith("leapfrogs"))
    return case.changed(fewest_leapfrogs=float(factor * mean), warmup=SHORT_WARMUP)


def slices_across_jumps(case: Case) -> Plan | None:
    is_slow = case.last.is_costly and case.last.reason in ("slow", "costly")
    if case.may_slice and is_slow and has_jumps(case.model, case.result.state.position):
        return case.changed(method=slice_sampler)
    return None


def slices_at_walls(case: Case) -> Plan | None:
    if case.may_slice and has_walls(case.model, case.result.state.position):
        return case.changed(method=slice_sampler)
    return None


def transport_map(case: Case) -> Plan | None:
    if not case.same.takes_gradients or maps_in(case.history) >= MOST_MAPS:
        return None
    choice = next_map(case.as_given, case.result, case.history)
    return choice and (case.as_given, choice)


def warmup_for_strays(case: Case) -> Plan | None:
    positions = led_back(case.result, case.warm_up)
    return None if positions is None else case.changed(positions=positions)


def earlier_kernel(case: Case) -> Plan | None:
    """With a longer warmup, and shorter steps if it diverged."""
    if (best := better_attempt(case.history)) is None:
        return None
    model: Model | None = case.model
    if best.is_as_given != case.last.is_as_given:
        model = case.as_given if best.is_as_given else noncentred(case.as_given)
    choice = best.choice.going_on()._replace(strict=case.same.strict, is_brief=False)
    choice = choice.more_careful() if best.reason == "diverged" else choice
    return model and (model, choice._replace(warmup=2 * choice.warmup))


def shorter_steps(case: Case) -> Plan | None:
    """The kernel for funnels is slow with no funnel. It comes after one such try if it would make
    long trajectories longer still, or if a map has removed most of the funnel."""
    last, same = case.last, case.same
    is_moot = (last.is_costly or same.transport) and last.reason == "diverged" and not same.caution
    has_tried = any(x.choice.method is multiscale_hmc for x in case.history)
    if not (is_moot or has_tried or (last.funnel is False and same.caution < _MOST_CAUTION)):
        return None
    return case.model, same.more_careful()._replace(warmup=case.warmup(LONG_WARMUP // 2))


def steps_of_many_sizes(case: Case) -> Plan:
    return case.changed(method=multiscale_hmc, caution=0, warmup=case.warmup(LONG_WARMUP))


def _log_masses(history: Sequence[Outcome]) -> list[float]:
    return [x.choice.log_mass for x in history if x.choice.log_mass is not None]


def restarts_of_minor_modes(case: Case) -> Plan | None:
    """Groups that outlast two more attempts are modes that may each matter."""
    modes, has_lasted = weigh_modes(case.as_given, case.result), len(case.history) >= 3
    has_lasted &= all("groups" in x.faults for x in case.history[-3:])
    if has_lasted and not (modes and _log_masses(case.history)):
        return None
    if modes is None:
        return case.changed(warmup=2 * case.same.warmup)
    return _without_minor(case, modes)


def _without_minor(case: Case, modes: Modes) -> Plan:
    """Where there are minor modes, there may be a better one than any chain has found. So their
    chains start anew, and join the others only once that has found none."""
    (minor, log_mass), known = modes, _log_masses(case.history)
    is_best = bool(known) and log_mass < known[-1] + NEGLIGIBLE
    if not is_best or np.sum(~minor) < max(2, _COMMON_MODE * len(minor)):
        return case.changed(log_mass=log_mass, restarts=minor)
    donors = np.where(minor, np.resize(np.flatnonzero(~minor), len(minor)), np.arange(len(minor)))
    positions = rows(
        case.same.positions if case.same.is_aligned else case.result.state.position, donors
    )
    return case.changed(log_mass=log_mass, positions=positions)


def alignment(case: Case) -> Plan | None:
    """Chains in modes that only relabel or reflect each other all go on in one of them."""
    if (positions := aligned(case.as_given, case.result)) is None:
        return None
    same = case.same._replace(positions=positions, is_aligned=True)
    case = case._replace(model=case.as_given, same=same)
    modes = weigh_modes(case.as_given, case.result)
    return _without_minor(case, modes) if modes else case.changed()


REMEDIES: dict[Diagnosis, tuple[Callable[[Case], Plan | None], ...]] = {
    "improper": (),
    "incurable": (),
    # Chains that are spread along a ridge look like groups too.
    "groups": (
        alignment,
        slices_across_jumps,
        transport_map,
        warmup_for_strays,
        restarts_of_minor_modes,
    ),
    "worse": (alignment, transport_map, warmup_for_strays, earlier_kernel),
    "curvature": (
        alignment,
        slices_across_jumps,
        transport_map,
        warmup_for_strays,
        slices_at_walls,
        shorter_steps,
        steps_of_many_sizes,
    ),
    "slow": (
        alignment,
        slices_across_jumps,
        transport_map,
        warmup_for_strays,
        longer_trajectories,
        longer_warmup,
    ),
    "unsettled": (
        alignment,
        warmup_for_strays,
        longer_warmup,
    ),
}


def next_attempt(
    model: Model, as_given: Model, result: Result, history: Sequence[Outcome], warm_up: WarmUp
) -> Plan | None:
    """The model, perhaps in other coordinates, and the kernel to try; None to give up."""
    last, is_last = history[-1], attempts_left(history) == 1
    same = last.choice.going_on()._replace(
        is_brief=last.choice.is_brief and not last.is_costly,
        strict=last.choice.strict and not is_last,
    )
    case = Case(model, as_given, result, history, same, warm_up)
    return next(filter(None, (remedy(case) for remedy in REMEDIES[diagnose(history)])), None)
