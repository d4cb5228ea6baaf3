"""Learn a transport map from a density and some of its draws."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxmc.backend.calls import one_call
from jaxmc.backend.precision import most_precisely
from jaxmc.backend.pytree import PyTree, is_float, rows
from jaxmc.core.checks import check_choice, describe
from jaxmc.core.function import as_function
from jaxmc.core.types import LogDensity, Position
from jaxmc.geometry.approximation import approximation, first_units
from jaxmc.geometry.curvature import LARGEST_DENSE, typical_place
from jaxmc.geometry.fisher import divergence
from jaxmc.geometry.groups import group_transport
from jaxmc.geometry.necks import for_necks
from jaxmc.geometry.scales import find_scales
from jaxmc.geometry.tails import with_normal_priors
from jaxmc.geometry.terms import (
    Density,
    Scale,
    at_typical,
    central_first,
    central_half,
    centred,
    columns_of,
    deviations,
    given_scales,
)
from jaxmc.geometry.training import MOST_COUPLED, coupling_transport
from jaxmc.kernels.differentiable import is_differentiable
from jaxmc.kernels.space import Constraints, FreeDensity, as_space
from jaxmc.kernels.transport import Map, Transport, in_type
from jaxmc.probes.density import Probe

FEWEST_DRAWS, DRAWS_FOR_STRUCTURE, _MOST_DRAWS, _MOST_NUMBERS = 16, 64, 512, 2**21
_BATCH, _CALLS = 8, 500  # about how many batches of gradients a map takes

# A map makes each gradient dearer, and must be compiled. So it has to divide the Fisher divergence
# by this much; and no other kind is tried after one that leaves less than this.
GAIN, _NEARLY_NORMAL = 2, 0.1


class Learned(NamedTuple):
    """`scales` are the coordinates that a map by terms follows into any depth of their necks."""

    transport: Map | None
    scales: tuple[int, ...] = ()


def draws_for(size: int) -> int:
    """How many positions of this size a map is learned from."""
    return int(np.clip(_MOST_NUMBERS // size, DRAWS_FOR_STRUCTURE, _MOST_DRAWS))


def probe_at(density: FreeDensity, positions: Position) -> Probe:
    return Probe(density, positions, _CALLS, _BATCH)


def density_of(probe: Probe, check: Callable[[], None] = lambda: None) -> Density:
    """Any integers are the first position's. `check` is called before each batch of points."""

    def with_gradients(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        check()
        values, found = probe.with_gradients(points, 0)
        found[~np.isfinite(values)] = np.nan
        return values, found

    values, gradients = (lambda x: with_gradients(x)[0]), (lambda x: with_gradients(x)[1])
    return Density(values, with_gradients, gradients, probe.dtype)


def _fitted_transport(
    density: Density, points: np.ndarray, scales: list[Scale]
) -> Transport | None:
    """The map that makes the other coordinates standard normal given the scales, if they are
    normal. It is None if the `points` do not differ, or if they lead to no `typical_place`."""
    size, columns = points.shape[1], columns_of(scales)
    if not np.all((spreads := deviations(points)) > 0) or len(columns) == size:
        return None
    of_latent, points = given_scales(scales, density.gradients), centred(scales, points)
    if np.count_nonzero(units := first_units(of_latent, points, scales)) != size - len(columns):
        return None
    points = at_typical(scales, central_half(points))
    centre = points.mean(axis=0)
    if (place := typical_place(of_latent, centre, units, density.precision)) is None:
        return None
    points = points if place.centre is centre else place.centre[None]
    if (law := approximation(place, scales, points)) is None:
        return None
    # For a log scale, a deviation over 1 is likely to be a lost chain.
    return for_necks(density, law, points).transport(np.diag(np.minimum(spreads[columns], 1)))


@np.errstate(all="ignore")
def by_terms(probe: Probe) -> Learned:
    density, points = density_of(probe), probe.points[:DRAWS_FOR_STRUCTURE]
    gradients = with_normal_priors(density.gradients, central_first(points))
    scales = find_scales(gradients, points)
    transport = _fitted_transport(density._replace(gradients=gradients), points, scales)
    return Learned(transport, tuple(scale.column for scale in scales))


def _by_groups(probe: Probe) -> Learned:
    """If JAX has the density's second derivatives."""
    points = probe.points[:DRAWS_FOR_STRUCTURE]
    transport = group_transport(density_of(probe).gradients, points, probe.dtype)
    is_usable = transport and is_differentiable(probe.function(0), points[0].astype(probe.dtype), 2)
    return Learned(transport if is_usable else None)


def _by_coupling(probe: Probe) -> Learned:
    return Learned(coupling_transport(density_of(probe).gradients, probe.points))


_LEARNERS = {"terms": by_terms, "groups": _by_groups, "coupling": _by_coupling}
_OBSTACLES = {
    "terms": f"over {LARGEST_DENSE:,} parameters have a dense precision",
    "groups": "most parameters are in no small group, or JAX has no second derivatives",
    "coupling": f"no parameter is a scale, or there are over {MOST_COUPLED:,}",
}


@np.errstate(all="ignore")
def best_map(probe: Probe, rivals: Sequence[Map | None], scales: int = 0) -> Learned:
    """The cheapest map that is much better than the `rivals` at the probe's positions, if any. A
    rival that is None stands for no map.

    Most of a neck lies where no draws have been. So a map that follows over so many `scales` needs
    only to be little worse.
    """
    gradients = density_of(probe).gradients(probe.points)
    usable = np.isfinite(gradients).all(axis=1)
    if usable.sum() < FEWEST_DRAWS:
        return Learned(None)

    def left_by(transport: Map | None) -> float:
        transport = in_type(transport, probe.dtype, np.asarray)
        return divergence(transport, probe.function(0), probe.points[usable], gradients[usable])

    plain, best, is_helped = left_by(None), Learned(None), False
    least = min((left_by(x) if x else plain for x in rivals), default=np.inf)
    for learn in _LEARNERS.values():
        # A coupling layer takes seconds to train, and cannot do what a measured map has done.
        if (learn is _by_coupling and is_helped) or (found := learn(probe)).transport is None:
            continue
        left = left_by(found.transport)
        is_helped |= left < plain / GAIN
        if left < least * (GAIN**0.5 if len(found.scales) > scales else 1 / GAIN):
            best, least = found, min(left, least)
            if left < _NEARLY_NORMAL:
                break
    return best


@one_call()
def learn_transport(
    logdensity: LogDensity,
    draws: PyTree,
    constraints: Constraints = None,
    *,
    kind: str = "auto",
) -> Map:
    """Find a hierarchy's scales θ, and a map under which the rest u is nearly standard normal.

    The map is u = m(θ) + L(θ)⁻ᵀ·w, where m and L·Lᵀ are about the mean and the precision of u given
    θ (Knorr-Held and Rue 2002; Osmundsen, Kleppe and Liesenfeld 2021).

    Args:
        logdensity: differentiable, of a position of floats.
        draws: at least 16 positions with the leading axes `(chains, draws)`, as in `result.draws`.
            A short run that has not mixed will do.
        constraints: as for `jaxmc.constrained`.
        kind: where m and L come from.

            - `"terms"`: the log density is taken to be a sum of terms φₖ(θₖ)·fₖ(u), for up to 12
              scales, and each is measured by differences of the gradient. That removes the
              correlations of up to 1,500 parameters, or of any number if their precision is sparse.
            - `"groups"`: from the density at every step, for groups of up to 6 parameters that are
              independent given the rest. That follows any θ, and needs second derivatives.
            - `"coupling"`: L is diagonal, and each parameter follows up to 4 others, such as a
              scale of its own. They are trained on the Fisher divergence, for up to 1,024 numbers.
            - `"auto"`: the first of these, unless a later one halves that divergence.

    Returns:
        A pytree for `jaxmc.transported`.
    """
    check_choice("kind", kind, ("auto", *_LEARNERS))
    leaves = jax.tree.leaves(draws := jax.tree.map(np.asarray, draws))
    shapes = {x.shape[:2] for x in leaves}
    if len(shapes) != 1 or len(shape := shapes.pop()) < 2 or not all(map(is_float, leaves)):
        raise ValueError(
            "draws must be floats with the leading axes (chains, draws), such as result.draws, but "
            f"it is {describe(draws)}."
        )
    if (count := shape[0] * shape[1]) < FEWEST_DRAWS:
        raise ValueError(f"draws must hold at least {FEWEST_DRAWS} positions, but it has {count}.")
    most = draws_for(max(1, sum(x.size for x in leaves) // count))
    chosen = np.random.default_rng(0).choice(count, min(count, most), replace=False)
    space = as_space({} if constraints is None else constraints)
    density = FreeDensity(logdensity=as_function("logdensity", logdensity), space=space)
    positions = rows(draws, np.divmod(chosen, shape[1]))

    def learn() -> Map | None:
        if not (probe := probe_at(density, positions)).is_differentiable:
            raise TypeError("learn_transport needs a gradient, and logdensity has none.")
        with np.errstate(all="ignore"):
            found = best_map(probe, ()) if kind == "auto" else _LEARNERS[kind](probe)
        return jax.tree.map(np.asarray, found.transport)

    with most_precisely(learn) as (transport, _):
        pass
    if transport is None:
        raise ValueError(
            "No map could be learned: a parameter never moved in these draws, the gradient is not "
            f"finite near them, or {_OBSTACLES.get(kind, _OBSTACLES['terms'])}. Run the chains for "
            "longer, declare bounds with constraints=, or try another kind."
        )
    return jax.tree.map(jax.numpy.asarray, transport)
