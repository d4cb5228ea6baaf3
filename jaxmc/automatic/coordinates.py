"""When `fit` samples through a transport map, learns that again, and gives it up."""

from collections.abc import Sequence, Set

import jax
import numpy as np

from jaxmc.automatic.diagnosis import Outcome, maps_in
from jaxmc.automatic.model import Model, floats_in, host_functions_of, noncentred, refusals_of
from jaxmc.automatic.modes import from_starts
from jaxmc.automatic.strategy import SMALL, Choice, first_choice, transport_choice
from jaxmc.backend.pytree import is_float, rows
from jaxmc.core.types import Key, Position
from jaxmc.geometry import learning
from jaxmc.geometry.curvature import LARGEST_DENSE
from jaxmc.geometry.optimum import from_optimum
from jaxmc.geometry.paths import within_reach
from jaxmc.kernels.group_transport import GroupTransport
from jaxmc.kernels.transport import Transport
from jaxmc.probes.density import Probe
from jaxmc.results.positions import draws_like, positions_of
from jaxmc.results.result import Result
from jaxmc.sampling.deadline import Deadline, OutOfTime
from jaxmc.sampling.initialise import is_start_function
from jaxmc.storage.trees import as_numpy

# The first map may come from chains that are on their way, and the second from ones that have not
# yet been down every neck.
MOST_MAPS = 3

_GAIN = 2  # that a map must show in gradients, since it can double the cost of each
_CLIMBS = 8

Mapped = tuple[Transport, Position]  # with a start for each chain


def _by_terms(probe: Probe, model: Model, starts: Position, last: Outcome) -> Mapped | None:
    """A map is worth its compilation if it follows a scale. With none it is a dense metric, which
    in many dimensions is slow to learn from moves."""
    is_slow = last.reason in ("slow", "costly") and SMALL < floats_in(model) <= LARGEST_DENSE
    scales, transport = learning.transport_at(probe, needs_scale=not is_slow)
    if transport is None:
        return None
    probe = Probe(model.density, starts)
    if (points := within_reach(probe, transport, [scale.column for scale in scales])) is None:
        return None
    if not np.array_equal(points, probe.points):
        starts = probe.positions(points, np.arange(len(points)))
    return transport, starts


def _learned(model: Model, result: Result, last: Outcome, failed: Set[type]) -> Choice | None:
    """A map of a kind that has not `failed`. One by terms takes fewer gradients and compiles
    sooner, but cannot follow how the members of a group depend on each other."""
    positions = positions_of(result, learning.MOST_DRAWS, model.example)
    too_few = result.shape[0] * result.shape[1] < learning.FEWEST_DRAWS
    if positions is None or too_few or model.density.space.angles:
        return None
    starts, found = rows(draws_like(result, model.example), np.s_[:, -1]), None
    try:
        probe = learning.probe_at(model.density, positions)
        may_group = floats_in(model) > SMALL and not host_functions_of(model)
        groups = learning.groups_at(probe) if may_group and GroupTransport not in failed else None
        if Transport not in failed and not (groups and len(groups.members) > 1):
            found = _by_terms(probe, model, starts, last)
    except refusals_of(model):
        return None
    transport, starts = found or (groups, starts)
    return transport_choice(transport, result.shape[0], starts) if transport else None


def first_map(key: Key, model: Model, chains: int, deadline: Deadline) -> Choice | None:
    """A map from no draws, with the starts of its chains, if the model is a hierarchy."""
    are_floats = all(map(is_float, jax.tree.leaves(model.example)))
    if floats_in(model) <= SMALL or not are_floats or model.density.space.angles:
        return None
    if (drawn := from_starts(key, model, 2 * _CLIMBS)) is None:
        return None
    if not (is_drawn := is_start_function(model.init)):
        drawn = jax.tree.map(lambda x, rest: np.concatenate([[x], rest]), model.init, drawn)

    def check() -> None:
        if deadline.is_past():
            raise OutOfTime(None)

    probe, rng = learning.probe_at(model.density, drawn), np.random.default_rng(as_numpy(key))
    centre = np.median(probe.points, axis=0) if is_drawn else probe.points[0]
    try:
        found = from_optimum(
            learning.density_of(probe, check), centre, probe.points[:_CLIMBS], chains, rng
        )
    except OutOfTime:
        return None
    except refusals_of(model):
        return None
    if found is None:
        return None
    return transport_choice(found[0], chains, probe.positions(found[1], 0))


def centring_of(model: Model, result: Result) -> Model | None:
    """A NumPyro model with the centring that its draws ask for, once. Unlike a map, that also
    serves effects that are not normal, or that have a scale each."""
    too_few = result.shape[0] * result.shape[1] < 2 * learning.FEWEST_DRAWS
    if model.target is None or model.centring == "learned" or too_few:
        return None
    return noncentred(model, jax.tree.map(np.asarray, result.draws))


def _next_map(model: Model, result: Result, history: Sequence[Outcome]) -> Choice | None:
    """A map that was much better than all before is learned again, since its chains have news. Else
    its kind has failed. One that showed no cost may only have met chains on their way, so its kind
    just loses a turn."""
    last = history[-1]
    failed = {
        type(x.choice.transport)
        for i, x in enumerate(history)
        if any(_GAIN * x.cost > before.cost for before in history[:i])
    }
    loses_turn = last.choice.transport and last.cost == np.inf
    turns = (failed | {type(last.choice.transport)}, failed) if loses_turn else (failed,)
    return next(filter(None, (_learned(model, result, last, x) for x in turns)), None)


def other_coordinates(
    as_given: Model, result: Result, history: Sequence[Outcome]
) -> tuple[Model, Choice] | None:
    """What follows an attempt that went badly: a new map, or else coordinates that did much better
    before. None to go on in the same ones."""
    *earlier, last = history
    transport, maps = last.choice.transport, maps_in(history)
    if maps and maps == maps_in(earlier):  # these were kept on purpose
        return None
    if maps < MOST_MAPS and (choice := _next_map(as_given, result, history)):
        return as_given, choice
    if transport is None:
        return None
    plain = [x for x in earlier if x.choice.transport is None]
    mapped = [x for x in earlier if x.choice.transport and _GAIN * x.cost < last.cost]
    best = min([last, *mapped], key=lambda x: x.cost)
    # Chains that had not mixed show only a lower bound on their cost.
    to_beat = [x.cost / (1 if "unmixed" in x.faults else _GAIN) for x in plain]
    if best.cost < min(to_beat, default=np.inf):
        again = best.choice._replace(warmup=2 * best.choice.warmup)
        return None if best is last else (as_given, again)
    choice = plain[-1].choice if plain else first_choice(as_given, result.shape[0])
    return centring_of(as_given, result) or as_given, choice.longer()
