"""Look for modes that nested sampling lost, by climbing from draws of the prior.

A mode that is r times narrower than another holds r^−d of the prior mass above a low likelihood,
so every path from the prior drops it. Climbing needs only a start in its basin.
"""

from typing import NamedTuple

import numpy as np

from jaxmc.backend.pytree import rows
from jaxmc.core.climbing import Climbed, climb_by_values
from jaxmc.particles import mixture as mixtures
from jaxmc.particles.mixture import NO_MIXTURE, Mixture
from jaxmc.particles.model import FlatModel
from jaxmc.particles.moving import move
from jaxmc.particles.path import Path
from jaxmc.particles.population import NO_PARTICLES, Generator, Particles, joined, log_sum

_CHUNK = 8192
_MOST_MODES, _MOST_FAILURES, _MOST_ROUNDS = 16, 3, 20

# A peak is new if the posterior is e^this times as dense there as the mixture.
_UNEXPLAINED = 3.0

# A new mode with less than this share of the evidence is left out.
_LEAST_SHARE = 1e-3


class Search(NamedTuple):
    """A search between two stages.

    Attributes:
        mixture: its weights add up to about the evidence, not to 1.
        peaks: those still to explore.
        found: how many were new modes.
        failures: how many in a row added nothing.
        gained: about how much the others added to the log evidence.
    """

    stage: int = 0
    done: bool = False
    mixture: Mixture = NO_MIXTURE
    peaks: Particles = NO_PARTICLES
    found: int = 0
    failures: int = 0
    gained: float = 0.0

    @property
    def status(self) -> str:
        return f"{self.found} found"


def _starts(
    rng: Generator, model: FlatModel, mixture: Mixture, draws: int, count: int
) -> Particles:
    """Draws of the prior: half as they come, and half that the known modes explain least.

    On a line from a Gaussian peak, the log density falls a quarter as far by the midpoint as by the
    end. An end in another mode's basin is too high for that.

    Also the prior's centre and the known modes' mirror images in it: many models nearly have a
    symmetry of sign, or a peak where an effect vanishes.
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
    heaviest = mixture.means[np.argsort(-mixture.log_weights)[:4]]
    centre = np.nanmedian(ends.points, axis=0)
    mirrored = model.evaluate(np.vstack([centre, 2 * centre - heaviest]))
    return joined(rows(joined(*kept), best), rows(ends, slice(count // 2)), mirrored)


def _climb(rng: Generator, model: FlatModel, shape: Mixture, start: Particles) -> Particles:
    count, size = start.points.shape
    # Short first steps, so as not to leave a narrow basin.
    scales = (1 + np.sqrt(shape.distances(start.points)[0])) / (16 * size)
    peaks = climb_by_values(
        lambda points, _: model.evaluate(points).target,
        Climbed(start.points, start.target),
        lambda: shape.noise(rng, np.zeros(count, int)),
        scales,
    )
    return model.evaluate(peaks.points)


def _is_unexplained(particles: Particles, mixture: Mixture) -> np.ndarray:
    return particles.target - mixture.logdensity(particles.points) > _UNEXPLAINED


def _cloud(
    rng: Generator, model: FlatModel, shape: Mixture, peak: Particles, count: int
) -> tuple[Particles, Mixture]:
    """Draws of the mode around `peak`, and a mixture whose weights add up to its evidence."""
    noise = shape.noise(rng, np.zeros(count, int))
    scale, step = 1.0, 1e-3
    for _ in range(10):  # bisect for the width at which the density falls as a Gaussian's does
        fall = peak.target - np.median(model.evaluate(peak.points + scale * noise[:32]).target)
        scale, step = scale * (step if fall > model.size / 2 else 1 / step), np.sqrt(step)
    cloud, steps = model.evaluate(peak.points + scale * noise), 1.0
    cloud = rows(cloud, np.resize(np.flatnonzero(cloud.target > -np.inf), count))
    log_mass = -np.inf
    for _ in range(_MOST_ROUNDS):  # each half moves by a fit to the other, until they stop growing
        halves = [rows(cloud, slice(first, None, 2)) for first in (0, 1)]
        for own in (0, 1):
            mixture = mixtures.fit(halves[1 - own].points)
            halves[own], steps = move(rng, model, Path(), mixture, halves[own], steps)
        cloud = joined(*halves)
        mixture = mixtures.fit(cloud.points)
        log_mass, before = np.median(cloud.target - mixture.logdensity(cloud.points)), log_mass
        if log_mass < before + 0.05:
            break
    return cloud, mixture._replace(log_weights=mixture.log_weights + log_mass)


def advance(
    model: FlatModel,
    known: Particles,
    given: np.ndarray,
    draws: int,
    rng: Generator,
    search: Search,
) -> Search:
    """First climb, from the `given` points and the best of `draws` draws. Then explore a peak.

    `known` are draws of the posterior as nested sampling saw it.
    """
    _, _, mixture, peaks, found, failures, gained = search
    shape = rows(mixture, np.argsort(mixture.log_weights)[-1:])
    if not search.stage:
        count = 12 if model.on_host else 48 if model.is_costly else 112
        starts = joined(_starts(rng, model, mixture, draws, count), model.evaluate(given))
        peaks = _climb(rng, model, shape, rows(starts, starts.base > -np.inf))
        # To matter, a lower peak would have to be wide, and so would not have been lost.
        is_high = peaks.target > np.quantile(known.target, 0.05)
        peaks = rows(peaks, is_high & _is_unexplained(peaks, mixture))
    else:
        highest = peaks.target.argmax()
        cloud, new = _cloud(
            rng, model, shape, rows(peaks, np.array([highest])), 256 + 8 * model.size
        )
        peaks = rows(peaks, np.arange(len(peaks.base)) != highest)
        peaks = rows(peaks, _is_unexplained(peaks, new)) if len(peaks.base) else peaks
        novelty = _is_unexplained(cloud, mixture).mean()
        share = novelty * np.exp(log_sum(new.log_weights) - log_sum(mixture.log_weights))
        # On a curved ridge the mixture has gaps, but nested sampling has draws there.
        seen = np.exp(-gained) * np.mean(~_is_unexplained(known, new))
        if share > _LEAST_SHARE + np.exp(_UNEXPLAINED) * seen:
            mixture, found, failures = joined(mixture, new), found + (novelty > 0.5), 0
            gained += np.log1p(share)
        else:
            failures += 1
    if failures >= _MOST_FAILURES:
        peaks = rows(peaks, slice(0))
    done = not len(peaks.base) or search.stage >= _MOST_MODES
    return Search(search.stage, done, mixture, peaks, found, failures, gained)
