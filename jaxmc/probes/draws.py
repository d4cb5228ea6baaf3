"""All the probes that a finished run gets, and what they have to say."""

from collections.abc import Collection, Iterable
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxmc.backend.pytree import is_float
from jaxmc.core import traits
from jaxmc.core.function import Function
from jaxmc.core.kernel import Kernel
from jaxmc.core.types import Position
from jaxmc.kernels.space import FreeDensity
from jaxmc.kernels.transport import Transported
from jaxmc.probes import bounds, funnels, peaks, rounding
from jaxmc.probes.density import Probe, densities

MOST_DRAWS = 4096
_FEWEST_DRAWS = 32


class Findings(NamedTuple):
    """Each of the `warnings` makes a run untrusted."""

    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def merged(findings: Iterable[Findings]) -> Findings:
    parts = zip(Findings(), *findings, strict=True)
    return Findings(*(tuple(dict.fromkeys(sum(part, ()))) for part in parts))


def _not_checked(what: str, why: object) -> Findings:
    return Findings(notes=(f"The check for {what} could not run: {why}",))


def measured_rounding(density: FreeDensity, positions: Position) -> tuple[np.ndarray, Findings]:
    """The errors of the log density near these positions; or none, and a note on why not."""
    try:
        return rounding.rounding_errors(density.logdensity, positions), Findings()
    except (TypeError, RuntimeError) as error:  # the density needs float32, or there is no CPU
        return np.zeros(0), _not_checked("rounding", str(error).partition("\n")[0])


def of_rounding(density: FreeDensity, positions: Position) -> Findings:
    errors, findings = measured_rounding(density, positions)
    size = float(errors.std()) if len(errors) else 0.0
    return findings._replace(
        warnings=(rounding.rounding_warning(size),) * (size > rounding.HARMFUL)
    )


def of_shape(
    density: FreeDensity, positions: Position, moved: Collection[str] | None, has_neck: bool = True
) -> Findings:
    """Mass at a bound; and unless `moved` is empty, at a peak in those entries or in a funnel.

    The density `has_neck` for all we know, unless the chains moved in coordinates without it.
    """
    leaves = jax.tree.leaves(positions)
    if not any(is_float(x) and x.size for x in leaves) or not (moved != () or density.space.names):
        return Findings()
    if len(leaves[0]) < _FEWEST_DRAWS:
        return _not_checked("missed mass", "it needs more draws of the position, or more chains.")
    probe = Probe(density, positions)
    if not np.isfinite(probe.points).all():
        return _not_checked("missed mass", "some draws are not strictly inside their constraints.")
    found = Findings(tuple(bounds.bound_warnings(probe)), tuple(bounds.angle_notes(probe)))
    entries = [
        x for name, x in probe.columns.items() if moved is None or probe.entry_of(name) in moved
    ]
    if not entries:
        return found
    try:
        warnings = peaks.peak_warnings(probe, entries)
        # A density of some entries may leave out terms that vary with the others.
        if (
            has_neck
            and not warnings
            and moved is None
            and probe.points.shape[1] >= funnels.FEWEST_DIMENSIONS
        ):
            if len(probe.points) < funnels.FEWEST_DRAWS:
                return merged(
                    [found, _not_checked("funnels", "it needs more draws of the position.")]
                )
            if not probe.is_differentiable:
                return merged([found, _not_checked("funnels", "it needs a gradient.")])
            warnings = funnels.funnel_warnings(probe)
    except Exception as error:  # code outside JAX may refuse a point that no chain proposed
        return merged([found, _not_checked("missed mass", f"the log density raised {error!r}.")])
    return merged([found, Findings(tuple(warnings))])


def of_kernel(kernel: Kernel, positions: Position) -> Findings:
    """Of each density that the kernel holds. Its shape is probed for a kernel that proposes any
    point near its own: another may keep to a surface, off which the density means nothing."""
    found: list[Findings] = []
    seen: set[object] = set()
    for density, part in densities(kernel):
        function = cast(Function, density.logdensity)
        if (name := (function.structure, function.constants)) not in seen:
            found.append(of_rounding(density, positions))
        seen.add(name)
        # A transport map depends on the origin, and has no neck for the kernel inside it.
        inside = [own.wraps for layer, own in traits.layers(part) if isinstance(layer, Transported)]
        is_free = traits.is_shift_invariant(next(filter(None, inside), part))
        moved = traits.updated_entries(part) if is_free else ()
        found.append(of_shape(density, positions, moved, has_neck=not inside))
    return merged(found)
