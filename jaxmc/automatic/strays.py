"""Give the few chains that are far lower or steeper than the others a warmup of their own.

All chains share a step size and a mass matrix, which can hold one of them for ever where a chain
that was tuned for that place would soon leave it. A chain in another mode stays there all the same.
"""

from collections.abc import Callable

import jax
import numpy as np

from jaxmc.adaptation.rescue import NEGLIGIBLE
from jaxmc.backend.pytree import rows
from jaxmc.core import traits
from jaxmc.core.types import Position
from jaxmc.geometry.terms import deviations
from jaxmc.particles.population import joined
from jaxmc.results.result import Result

WarmUp = Callable[[Position], Result]  # from a start for each chain

_FAR = 4  # deviations; and one in so many copies of the strays must come back in one warmup


def _heights_and_slopes(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """In the kernel's own coordinates, in which a map has removed any funnel."""
    found = traits.for_restarts(result.kernel, result.state)
    assert found is not None
    slopes = [np.reshape(x, (result.shape[0], -1)) for x in jax.tree.leaves(found[1])]
    return np.asarray(found[0], float), np.hstack(slopes, dtype=float)


def _bulk(heights: np.ndarray) -> tuple[float, float]:
    """The least and the most that is usual. The upper quartile shows their deviation, however many
    have strayed."""
    middle, upper = np.quantile(heights, (0.5, 0.75))
    width = NEGLIGIBLE + _FAR * 1.5 * (upper - middle)
    return middle - width, middle + width


def are_low(result: Result) -> np.ndarray:
    """For each chain of a gradient kernel, whether it ended far below the others."""
    heights = _heights_and_slopes(result)[0]
    return heights < _bulk(heights)[0]


@np.errstate(all="ignore")
def led_back(result: Result, warm_up: WarmUp) -> Position | None:
    """Its chains' positions, each stray one replaced by the most usual of its copies after a
    warmup; or None if none came back."""
    if traits.for_restarts(result.kernel, result.state) is None:
        return None
    heights, slopes = _heights_and_slopes(result)
    (least, most), usual = _bulk(heights), deviations(slopes)

    def distances(heights: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        steepness = np.sqrt(np.mean((slopes / usual) ** 2, axis=1))
        return np.fmax((most + least - 2 * heights) / (most - least), steepness / _FAR)

    # A warmup could throw a high chain off a narrow peak that has mass.
    far, chains = distances(heights, slopes) * (heights <= most), np.arange(len(heights))
    positions, found = result.state.position, None
    while len(strays := np.flatnonzero(far > 1)):
        originals = np.resize(strays, len(chains))
        reached = distances(*_heights_and_slopes(copies := warm_up(rows(positions, originals))))
        if np.mean(reached <= 1) < 1 / _FAR:
            break
        best = np.argmin(np.where(originals == strays[:, None], reached, np.inf), axis=1)
        sources = chains.copy()
        far[strays], sources[strays] = reached[best], len(chains) + best
        found = positions = rows(joined(positions, copies.state.position), sources)
    return found
