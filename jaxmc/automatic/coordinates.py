"""The transport maps that `fit` samples through: the first from no draws, and later ones."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxmc.automatic.diagnosis import Outcome
from jaxmc.automatic.model import Model, floats_in, refusals_of
from jaxmc.automatic.modes import from_starts
from jaxmc.automatic.strategy import SMALL, Choice, transport_choice
from jaxmc.backend.pytree import is_float, rows
from jaxmc.core.types import Key
from jaxmc.geometry import learning
from jaxmc.geometry.optimum import from_optimum
from jaxmc.geometry.paths import within_reach
from jaxmc.kernels.differentiable import is_differentiable
from jaxmc.kernels.transport import Transport
from jaxmc.probes.density import Probe
from jaxmc.results.positions import draws_like, positions_of
from jaxmc.results.result import Result
from jaxmc.sampling.deadline import Deadline, OutOfTime
from jaxmc.sampling.initialise import PerChain, is_start_function
from jaxmc.storage.trees import as_numpy

_CLIMBS = 8


def first_map(key: Key, model: Model, chains: int, deadline: Deadline) -> Choice | None:
    """A map from no draws, with the starts of its chains, if the model is a hierarchy."""
    are_floats = all(map(is_float, jax.tree.leaves(model.example)))
    if floats_in(model) <= SMALL or not are_floats or model.density.space.angles:
        return None
    if isinstance(model.init, PerChain) or not is_differentiable(model.logdensity, model.example):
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


def next_map(model: Model, result: Result, history: Sequence[Outcome]) -> Choice | None:
    """A map that suits the last attempt's draws much better than its own coordinates do. Where
    those were another model's, which cannot be compared, it is the best one."""
    last, maps = history[-1], [outcome.choice.transport for outcome in history]
    positions = positions_of(result, learning.draws_for(floats_in(model)), model.example)
    if positions is None or model.density.space.angles:
        return None
    scales = max((len(x.typical) for x in maps if isinstance(x, Transport)), default=0)
    starts = rows(draws_like(result, model.example), np.s_[:, -1])
    try:
        probe = learning.probe_at(model.density, positions)
        transport, columns = learning.best_map(probe, maps[-1:] * last.is_as_given, scales)
        if transport is None:
            return None
        points = within_reach(probe := Probe(model.density, starts), transport, columns)
    except refusals_of(model):
        return None
    if points is None:
        return None
    if not np.array_equal(points, probe.points):
        starts = probe.positions(points, np.arange(len(points)))
    return transport_choice(transport, len(points), starts)
