"""When `fit` samples through a transport map, learns that again, and gives it up."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxmc.automatic.diagnosis import Outcome, maps_in
from jaxmc.automatic.model import Model, floats_in, noncentred, refusals_of
from jaxmc.automatic.modes import from_starts
from jaxmc.automatic.strategy import LONG_TRAJECTORY, SMALL, Choice, first_choice, transport_choice
from jaxmc.backend.pytree import is_float, rows
from jaxmc.core.types import Key
from jaxmc.geometry import learning
from jaxmc.geometry.curvature import LARGEST_DENSE
from jaxmc.geometry.optimum import from_optimum
from jaxmc.geometry.paths import within_reach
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
_DRAWS_FOR_CENTRING, _CLIMBS = 32, 8

# The gradients for an effective draw that are expected with no map, until an attempt shows them.
_PLAIN_COST = 8 * LONG_TRAJECTORY


def _learned(model: Model, result: Result, last: Outcome) -> Choice | None:
    """A map is worth its compilation if it follows a scale. With none it is a dense metric, which
    in many dimensions is slow to learn from moves."""
    positions, size = positions_of(result, learning.MOST_DRAWS, model.example), floats_in(model)
    too_few = result.shape[0] * result.shape[1] < learning.FEWEST_DRAWS
    if positions is None or too_few or model.density.space.angles:
        return None
    needs_scale = last.reason not in ("slow", "costly") or not SMALL < size <= LARGEST_DENSE
    try:
        probe = Probe(model.density, positions, learning.CALLS)
        scales, transport = learning.transport_at(probe, needs_scale)
    except refusals_of(model):
        return None
    if transport is None:
        return None
    starts = rows(draws_like(result, model.example), np.s_[:, -1])
    probe = Probe(model.density, starts)
    if (points := within_reach(probe, transport, [scale.column for scale in scales])) is None:
        return None
    if not np.array_equal(points, probe.points):
        starts = probe.positions(points, np.arange(len(points)))
    return transport_choice(transport, result.shape[0])._replace(positions=starts)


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

    probe, rng = Probe(model.density, drawn, learning.CALLS), np.random.default_rng(as_numpy(key))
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
    return transport_choice(found[0], chains)._replace(positions=probe.positions(found[1], 0))


def centring_of(model: Model, result: Result) -> Model | None:
    """A NumPyro model with the centring that its draws ask for, once. Unlike a map, that also
    serves effects that are not normal, or that have a scale each."""
    too_few = result.shape[0] * result.shape[1] < _DRAWS_FOR_CENTRING
    if model.target is None or model.centring == "learned" or too_few:
        return None
    return noncentred(model, jax.tree.map(np.asarray, result.draws))


def other_coordinates(
    as_given: Model, result: Result, history: Sequence[Outcome]
) -> tuple[Model, Choice] | None:
    """What follows an attempt that went badly; None to go on in the same coordinates."""
    *earlier, last = history
    if last.is_near:
        return None
    if last.choice.transport is None:
        choice = None if maps_in(history) else _learned(as_given, result, last)
        return choice and (as_given, choice)
    is_new = not earlier or last.choice.transport is not earlier[-1].choice.transport
    is_best = is_new and all(_GAIN * last.cost <= x.cost for x in earlier)
    most = MOST_MAPS - (last.cost == np.inf)  # one that shows nothing gets a single second chance
    if is_best and maps_in(history) < most and (choice := _learned(as_given, result, last)):
        return as_given, choice
    plain = [x for x in earlier if x.choice.transport is None]
    if not is_new or _GAIN * last.cost < min((x.cost for x in plain), default=_PLAIN_COST):
        return None
    choice = plain[-1].choice if plain else first_choice(as_given, result.shape[0])
    return centring_of(as_given, result) or as_given, choice.longer()
