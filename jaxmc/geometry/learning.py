"""Learn a transport map from a density and some of its draws."""

from collections.abc import Callable

import jax
import numpy as np

from jaxmc.backend.calls import one_call
from jaxmc.backend.precision import most_precisely
from jaxmc.backend.pytree import PyTree, is_float, rows
from jaxmc.core.checks import describe
from jaxmc.core.function import as_function
from jaxmc.core.types import LogDensity
from jaxmc.geometry.approximation import fitted_transport
from jaxmc.geometry.optimum import Density
from jaxmc.geometry.scales import find_scales
from jaxmc.geometry.terms import Scale
from jaxmc.kernels.space import Constraints, FreeDensity, as_space
from jaxmc.kernels.transport import Transport
from jaxmc.probes.density import Probe

FEWEST_DRAWS, MOST_DRAWS = 16, 64
_BATCH, CALLS = 8, 500  # about how many batches of gradients a map takes


def density_of(probe: Probe, check: Callable[[], None] = lambda: None) -> Density:
    """Any integers are the first position's. `check` is called before each batch of points."""

    def with_gradients(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        check()
        values, found = probe.with_gradients(points, 0)
        found[~np.isfinite(values)] = np.nan
        return values, found

    with_gradients(probe.points[:_BATCH])  # the first call sets the size of every batch
    return Density(lambda points: with_gradients(points)[0], with_gradients, probe.dtype)


@np.errstate(all="ignore")
def transport_at(probe: Probe, needs_scale: bool = False) -> tuple[list[Scale], Transport | None]:
    """Around the probe's positions. There is no map if it `needs_scale` and finds none."""
    gradients = density_of(probe).gradients
    scales = find_scales(gradients, probe.points)
    if needs_scale and not scales:
        return scales, None
    return scales, fitted_transport(gradients, probe.points, scales, probe.dtype)


@one_call()
def learn_transport(
    logdensity: LogDensity, draws: PyTree, constraints: Constraints = None
) -> Transport:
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

    def learn() -> Transport | None:
        if not (probe := Probe(density, positions, CALLS)).is_differentiable:
            raise TypeError("learn_transport needs a gradient, and logdensity has none.")
        return jax.tree.map(np.asarray, transport_at(probe)[1])

    with most_precisely(learn) as (transport, _):
        pass
    if transport is None:
        raise ValueError(
            "No map could be learned: a parameter never moved in these draws, the gradient is not "
            "finite near them, or over 1,500 parameters have a dense precision. Run the chains "
            "for longer, and declare bounds with constraints=."
        )
    return jax.tree.map(jax.numpy.asarray, transport)
