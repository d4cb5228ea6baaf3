"""Look for a narrow peak amid the draws, which every chain passes over."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from jaxmc.probes.density import Probe

_LINES, _FEW_DRAWS = 256, 8
_HALVINGS = 10  # it looks at widths down to 2^−this of the draws'
_MOST_PAIRED = 24  # entries, whose interactions take an evaluation for each pair
_HARMLESS = 0.05


def usual_gain(size: Any) -> Any:
    """A normal law's log density peaks d/2 above its mean, and has the deviation √(d/2)."""
    return size / 2 + np.sqrt(size / 2)


def _at_top(points: np.ndarray, top: np.ndarray, columns: np.ndarray) -> np.ndarray:
    moved = points.copy()
    moved[..., columns] = top[columns]
    return moved


def _subsets(probe: Probe, entries: list[np.ndarray], top: np.ndarray) -> Iterator[np.ndarray]:
    """The columns that a spike may be in: of all entries, of each, and of those that interact.
    Shrinking any others too would hide it."""
    yield (every := np.concatenate(entries))
    yield from entries if len(entries) > 1 else ()
    if not 2 < len(entries) <= _MOST_PAIRED:
        return
    centre, draw = _at_top(probe.points[0], top, every), probe.points[0]
    pairs = [_at_top(centre, draw, np.r_[first, second]) for first in entries for second in entries]
    values = probe.values(np.array([centre, *pairs]), 0)
    table = values[1:].reshape(len(entries), -1) - values[0]
    count, labels = connected_components(
        abs(table - table.diagonal() - table.diagonal()[:, None]) > 0.1
    )
    for label in range(count):
        if 1 < np.sum(labels == label) < len(entries):
            yield np.concatenate([entries[i] for i in np.flatnonzero(labels == label)])


def _missed_mass(probe: Probe, top: np.ndarray, columns: np.ndarray) -> float:
    """A lower bound on the mass of a peak in these columns, as a ratio to what the draws cover.

    Shrinking draws x by s towards a point gives points y with the importance weights
    s^d·π(y)/π(x). Those that are higher than any draw weigh next to nothing, unless chains missed
    them. The point starts at `top`, and moves to the highest y.
    """
    owners, size, most = np.arange(min(_LINES, len(probe.points))), len(columns), 0.0
    draws = probe.points[owners]
    own, heights = probe.values(draws, owners), probe.values(_at_top(draws, top, columns), owners)
    # The weights have a peak in s, which narrows as the root of the dimension.
    for shrinkage in 2 ** -np.linspace(1, _HALVINGS, int(_HALVINGS * max(3, 0.3 * size**0.5))):
        points = draws.copy()
        points[:, columns] = top[columns] + shrinkage * (draws - top)[:, columns]
        values = probe.values(points, owners)
        weights = np.exp(np.minimum(size * np.log(shrinkage) + values - own, 0))
        most = max(most, np.mean(weights * (values - heights > np.max(own - heights))))
        higher = probe.values(
            _at_top(draws, point := points[np.argmax(values - heights)], columns), owners
        )
        if np.median(higher - heights) > 0:
            top, heights = point, higher
        if np.median(values - heights) > -size / 10:  # they are narrower than the peak
            break
    return most


@np.errstate(all="ignore")
def missed_peak(probe: Probe, entries: list[np.ndarray]) -> float:
    """The same for the worst subset of the `entries`, each given as its columns, of which the
    density is unusually high at the draws' median."""
    top, owners = np.median(probe.points, axis=0), np.arange(min(_FEW_DRAWS, len(probe.points)))
    own, most = probe.values(probe.points[owners], owners), 0.0
    for columns in _subsets(probe, entries, top):
        gains = probe.values(_at_top(probe.points[owners], top, columns), owners) - own
        if np.median(gains) > usual_gain(len(columns)):
            most = max(most, _missed_mass(probe, top, columns))
    return most


def peak_warnings(probe: Probe, entries: list[np.ndarray]) -> list[str]:
    if (ratio := missed_peak(probe, entries)) <= _HARMLESS:
        return []
    return [
        "The chains missed a narrow peak in their midst, which holds at least "
        f"{ratio / (1 + ratio):.0%} of the mass. Use jaxmc.evidence, or give the spike an integer "
        "indicator of its own."
    ]
