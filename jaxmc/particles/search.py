"""Look for modes that nested sampling lost, by climbing from draws of the prior.

A mode that is r times narrower than another holds r^−d of the prior mass above a low likelihood,
so every path from the prior drops it. Climbing needs only a start in its basin.
"""

from typing import NamedTuple

import numpy as np

from jaxmc.particles import mixture as mixtures
from jaxmc.particles.mixture import NO_MIXTURE, Mixture
from jaxmc.particles.model import FlatModel
from jaxmc.particles.moves import move
from jaxmc.particles.population import NO_PARTICLES, Generator, Particles, joined, log_sum, rows

_CHUNK = 8192
_MOST_MODES = 12

# A peak is new if the posterior is e^this times as dense there as the mixture.
_UNEXPLAINED = 3.0

# A new mode with less than this share of the evidence is not counted as found.
_LEAST_SHARE = 1e-3


class Search(NamedTuple):
    """The weights of `mixture` add up to the evidence, not to 1. `peaks` are still to explore."""

    stage: int = 0
    done: bool = False
    mixture: Mixture = NO_MIXTURE
    peaks: Particles = NO_PARTICLES
    found: int = 0

    @property
    def status(self) -> str:
        return f"{self.found} found"


def _starts(
    rng: Generator, model: FlatModel, mixture: Mixture, draws: int, count: int
) -> Particles:
    """Draws of the prior: half as they come, and half that the known modes explain least.

    On a line from a Gaussian peak, the log density falls a quarter as far by the midpoint as by the
    end. An end in another mode's basin is too high for that.
    """
    tops, kept, surprise = model.evaluate(mixture.means).target, [], []
    for first in range(0, draws, _CHUNK):
        ends = model.evaluate(model.draw(rng, min(_CHUNK, draws - first)))
        nearest = mixture.nearest(ends.points)
        middles = model.evaluate((ends.points + mixture.means[nearest]) / 2)
        ratios = (tops[nearest] - middles.target) / np.abs(tops[nearest] - ends.target)
        best = np.argsort(-np.nan_to_num(ratios, nan=0.0))[: count // 2]
        kept.append(rows(ends, best))
        surprise.append(ratios[best])
    best = np.argsort(-np.concatenate(surprise))[: count // 2]
    return joined(rows(joined(*kept), best), rows(ends, slice(count // 2)))


def _climb(rng: Generator, model: FlatModel, shape: Mixture, start: Particles) -> Particles:
    """The (1+1) evolution strategy with the one-fifth rule (Rechenberg 1973), from each start."""
    count, size = start.points.shape
    points, base, slope = map(np.copy, start)
    scales = np.sqrt(shape.distances(points)[0]) / (4 * size)
    for _ in range(60 + 30 * size):
        tried = model.evaluate(points + scales[:, None] * shape.noise(rng, np.zeros(count, int)))
        better = tried.target > base + slope
        for old, new in zip((points, base, slope), tried, strict=True):
            old[better] = new[better]
        scales *= np.exp((better - 0.2) / np.sqrt(size + 1))
    return Particles(points, base, slope)


def _cloud(
    rng: Generator, model: FlatModel, shape: Mixture, peak: Particles, count: int
) -> Mixture:
    """A mixture for the mode around `peak`, whose weights add up to the mode's evidence."""
    noise = shape.noise(rng, np.zeros(count, int))
    scale, step = 1.0, 1e-3
    for _ in range(10):  # bisect for the width at which the density falls as a Gaussian's does
        fall = peak.target - np.median(model.evaluate(peak.points + scale * noise[:32]).target)
        scale, step = scale * (step if fall > model.size / 2 else 1 / step), np.sqrt(step)
    cloud, steps = model.evaluate(peak.points + scale * noise), 1.0
    cloud = rows(cloud, np.resize(np.flatnonzero(cloud.target > -np.inf), count))
    for _ in range(4):
        halves = [rows(cloud, slice(first, None, 2)) for first in (0, 1)]
        for own in (0, 1):
            mixture = mixtures.fit(halves[1 - own].points)
            halves[own], steps = move(
                rng, model.evaluate, lambda x: x.target, mixture, halves[own], steps
            )
        cloud = joined(*halves)
    mixture = mixtures.fit(cloud.points)
    log_mass = np.median(cloud.target - mixture.logdensity(cloud.points))
    return mixture._replace(log_weights=mixture.log_weights + log_mass)


def advance(
    model: FlatModel, live: Particles, floor: float, draws: int, rng: Generator, search: Search
) -> Search:
    """First climb, from the best of `draws` draws and some `live` points. Then explore a peak.

    Peaks lower than `floor` are left: to matter they would have to be wide, and so not be lost.
    """
    mixture, peaks, found = search.mixture, search.peaks, search.found
    shape = rows(mixture, np.argsort(mixture.log_weights)[-1:])
    if not search.stage:
        count = 16 if model.on_host else 56 if model.is_costly else 112
        best = rows(live, np.argsort(-live.slope)[: count // 7])
        starts = joined(_starts(rng, model, mixture, draws, count), best)
        peaks = _climb(rng, model, shape, rows(starts, starts.base > -np.inf))
    else:
        highest = peaks.target.argmax()
        new = _cloud(rng, model, shape, rows(peaks, highest[None]), max(256, 16 * model.size))
        share = log_sum(new.log_weights) - log_sum(mixture.log_weights)
        found += share > np.log(_LEAST_SHARE)
        mixture, peaks = joined(mixture, new), rows(peaks, np.arange(len(peaks.base)) != highest)
    if len(peaks.base):
        excess = peaks.target - mixture.logdensity(peaks.points)
        peaks = rows(peaks, (excess > _UNEXPLAINED) & (peaks.target > floor))
    done = not len(peaks.base) or search.stage >= _MOST_MODES
    return Search(search.stage, done, mixture, peaks, found)
