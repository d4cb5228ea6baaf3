"""Give the few chains that are far below the others a warmup of their own.

All chains share a step size and a mass matrix, which can hold one of them for ever on a plateau
that a chain tuned for it would soon leave. A chain in another mode stays there all the same.
"""

from collections.abc import Callable

import numpy as np

from jaxmc.adaptation.rescue import NEGLIGIBLE
from jaxmc.backend.pytree import one_chain, rows
from jaxmc.core import traits
from jaxmc.core.position import dimension
from jaxmc.core.types import Position
from jaxmc.particles.population import joined
from jaxmc.results.result import Result

WarmUp = Callable[[Position], Result]  # from a start for each chain

_SOON = 1 / 4  # the share of the strays' copies that one warmup must bring back


def _heights(result: Result) -> np.ndarray:
    """The log densities in the kernel's own coordinates, in which a map has removed any funnel.
    They are all 0 for a kernel that lets no chain be restarted."""
    found = traits.for_restarts(result.kernel, result.state)
    return np.zeros(result.shape[0]) if found is None else np.array(found[0], float)


def _floor(result: Result) -> float:
    """Four deviations below the median. The upper quartile shows them however many have strayed,
    but among few chains it can by chance show less than a normal law has."""
    middle, upper = np.quantile(_heights(result), (0.5, 0.75))
    normal = np.sqrt(dimension(one_chain(result.state.position)) / 2)
    return middle - 4 * max(1.5 * (upper - middle), normal) - NEGLIGIBLE


def are_stray(result: Result) -> np.ndarray:
    return _heights(result) < _floor(result)


def led_back(result: Result, warm_up: WarmUp) -> Position | None:
    """Its chains' positions, each stray one replaced by the highest of its copies after a warmup;
    or None if too few came back."""
    positions, heights, found = result.state.position, _heights(result), None
    chains, floor = np.arange(len(heights)), _floor(result)
    while len(strays := np.flatnonzero(heights < floor)):
        originals = np.resize(strays, len(chains))
        reached = _heights(copies := warm_up(rows(positions, originals)))
        if np.mean(reached >= floor) < _SOON:
            break
        best = np.argmax(np.where(originals == strays[:, None], reached, -np.inf), axis=1)
        sources = chains.copy()
        heights[strays], sources[strays] = reached[best], len(chains) + best
        found = positions = rows(joined(positions, copies.state.position), sources)
    return found
