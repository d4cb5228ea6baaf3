"""Restart the chains that a warmup has left stranded."""

import numpy as np

from jaxmc.adaptation import rescue
from jaxmc.backend.layout import map_numbers
from jaxmc.backend.precision import most_precisely
from jaxmc.backend.pytree import PyTree, one_chain, rows
from jaxmc.core import traits
from jaxmc.core.kernel import Kernel
from jaxmc.core.position import dimension
from jaxmc.core.tunables import Move
from jaxmc.core.types import Position
from jaxmc.probes.basins import CALLS, Basins
from jaxmc.probes.density import Probe, densities
from jaxmc.results.run import Chains

_MOST_HEALTHY = 64


def _confirmed(
    kernel: Kernel, positions: Position, donors: np.ndarray, heights: np.ndarray
) -> np.ndarray:
    """Which of the chains that seem stranded are shown to be so."""
    chains = np.arange(len(donors))
    suspects = np.flatnonzero((donors != chains) & np.isfinite(heights))
    confirmed = (donors != chains) & ~np.isfinite(heights)
    judges = [density for density, part in densities(kernel) if traits.offers_restarts(part)]
    judges += [density for density, _ in densities(kernel)]
    if not (len(suspects) and judges):
        return confirmed
    best = np.argsort(-np.nan_to_num(heights, nan=-np.inf))[: max(2, len(chains) // 5)]
    healthy = best[donors[best] == best][:: -(-len(best) // _MOST_HEALTHY)]

    def are_negligible() -> np.ndarray:
        probe = Probe(judges[0], rows(positions, np.r_[healthy, suspects]), CALLS)
        basins = Basins(probe, np.arange(len(healthy)))
        return basins.are_negligible(len(healthy) + np.arange(len(suspects)))

    with most_precisely(are_negligible) as (found, _):
        confirmed[suspects] = found
    return confirmed


def restart_stranded(kernel: Kernel, chains: Chains, late: bool) -> tuple[Chains, np.ndarray]:
    """The chains, each stranded one replaced by a copy of another; and which those were."""
    found: PyTree = traits.for_restarts(kernel, chains.states)
    (heights, gradients, *rest), positions = found, chains.states.position
    move = next((x for x in rest if isinstance(x, Move)), None)
    heights = np.asarray(heights)
    donors = rescue.donors(heights, gradients, dimension(one_chain(positions)), late, move)
    judged = next((x for x in rest if isinstance(x, traits.Judged)), (kernel, positions))
    stranded = _confirmed(*judged, donors, heights)
    donors = np.where(stranded, donors, np.arange(len(donors)))
    return map_numbers(lambda leaf: leaf[donors], chains)._replace(failed=chains.failed), stranded
