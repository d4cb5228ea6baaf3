"""Learn a transport map from a density and some of its draws."""

from collections.abc import Callable

import jax
import numpy as np

from jaxmc.backend.calls import one_call
from jaxmc.backend.precision import most_precisely
from jaxmc.backend.pytree import PyTree, is_float, rows
from jaxmc.core.checks import describe
from jaxmc.core.function import as_function
from jaxmc.core.types import LogDensity, Position
from jaxmc.geometry.approximation import approximation, first_units
from jaxmc.geometry.curvature import typical_place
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
from jaxmc.kernels.differentiable import is_differentiable
from jaxmc.kernels.group_transport import GroupTransport
from jaxmc.kernels.space import Constraints, FreeDensity, as_space
from jaxmc.kernels.transport import Map, Transport
from jaxmc.probes.density import Probe

FEWEST_DRAWS, MOST_DRAWS = 16, 64
_BATCH, _CALLS = 8, 500  # about how many batches of gradients a map takes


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
def transport_at(probe: Probe, needs_scale: bool = False) -> tuple[list[Scale], Transport | None]:
    """Around the probe's positions. There is no map if it `needs_scale` and finds none."""
    density = density_of(probe)
    density = density._replace(
        gradients=with_normal_priors(density.gradients, central_first(probe.points))
    )
    scales = find_scales(density.gradients, probe.points)
    if needs_scale and not scales:
        return scales, None
    return scales, _fitted_transport(density, probe.points, scales)


@np.errstate(all="ignore")
def groups_at(probe: Probe) -> GroupTransport | None:
    """Around the probe's positions, if JAX has the density's second derivatives."""
    transport = group_transport(density_of(probe).gradients, probe.points, probe.dtype)
    point = probe.points[0].astype(probe.dtype)
    return transport if transport and is_differentiable(probe.function(0), point, 2) else None


@one_call()
def learn_transport(
    logdensity: LogDensity,
    draws: PyTree,
    constraints: Constraints = None,
    *,
    by_group: bool = False,
) -> Map:
    """Find a hierarchy's scales, and a map under which the rest is nearly standard normal.

    With the scales θ and the other parameters u, the log density is taken to be a sum of terms
    φₖ(θₖ)·fₖ(u), where a non-centred effect counts as multiplied out. The weights φₖ, and the
    gradient and curvature of each fₖ, are measured by differences of the density's gradient. Their
    sum gives u a normal law with the mean m(θ) and the precision L(θ)·L(θ)ᵀ, and the map is
    u = m(θ) + L(θ)⁻ᵀ·w (Knorr-Held and Rue 2002; Osmundsen, Kleppe and Liesenfeld 2021).

    Args:
        logdensity: differentiable, of a position of floats.
        draws: at least 16 positions with the leading axes `(chains, draws)`, as in `result.draws`.
            A short run that has not mixed will do.
        constraints: as for `jaxmc.constrained`.
        by_group: whether to find groups of up to 6 parameters that are independent given the rest,
            θ. The map then takes each group's m and L from the density at every step, and so
            follows any θ, such as a correlation. It needs second derivatives.

    Returns:
        A pytree for `jaxmc.transported`. It has up to 12 scales. It removes the correlations of up
        to 1,500 parameters, and of any number if their precision is sparse.
    """
    leaves = jax.tree.leaves(draws := jax.tree.map(np.asarray, draws))
    shapes = {x.shape[:2] for x in leaves}
    if len(shapes) != 1 or len(shape := shapes.pop()) < 2 or not all(map(is_float, leaves)):
        raise ValueError(
            "draws must be floats with the leading axes (chains, draws), such as result.draws, but "
            f"it is {describe(draws)}."
        )
    if (count := shape[0] * shape[1]) < FEWEST_DRAWS:
        raise ValueError(f"draws must hold at least {FEWEST_DRAWS} positions, but it has {count}.")
    chosen = np.random.default_rng(0).choice(count, min(count, MOST_DRAWS), replace=False)
    space = as_space({} if constraints is None else constraints)
    density = FreeDensity(logdensity=as_function("logdensity", logdensity), space=space)
    positions = rows(draws, np.divmod(chosen, shape[1]))

    def learn() -> Map | None:
        if not (probe := probe_at(density, positions)).is_differentiable:
            raise TypeError("learn_transport needs a gradient, and logdensity has none.")
        return jax.tree.map(np.asarray, groups_at(probe) if by_group else transport_at(probe)[1])

    with most_precisely(learn) as (transport, _):
        pass
    if transport is None and by_group:
        raise ValueError(
            "No groups were found. They must hold most of the parameters, at most 6 each, which "
            "all moved in these draws, and JAX must have second derivatives. Drop by_group."
        )
    if transport is None:
        raise ValueError(
            "No map could be learned: a parameter never moved in these draws, the gradient is not "
            "finite near them, or over 1,500 parameters have a dense precision. Run the chains "
            "for longer, and declare bounds with constraints=."
        )
    return jax.tree.map(jax.numpy.asarray, transport)
