"""Moves that suit each mode, since they come from a mixture that was fitted to the modes.

None has a step size or needs a gradient.
"""

from collections.abc import Callable

import numpy as np

from jaxmc.particles.mixture import Mixture, choose
from jaxmc.particles.population import Generator, Particles, decorrelate, log_sum

Evaluate = Callable[[np.ndarray], Particles]
Level = Callable[[Particles], np.ndarray]  # the log density to leave invariant

# By then the arc is some millionths of the ellipse. A particle that gets this far stays put.
_MOST_SHRINKS = 28

# A Metropolis step is repeated if it is accepted this often: it costs a fraction of a slice.
_GOOD_ACCEPTANCE = 0.1

REDRAWN = 4  # coordinates at a time, on average
REACH = 1.8  # in deviations, of which a uniform law reaches 1.73


class _Mover:
    """Particles being moved in place, with the log of the target over the mixture at each."""

    def __init__(
        self, rng: Generator, evaluate: Evaluate, level: Level, mixture: Mixture, start: Particles
    ) -> None:
        self.rng, self.evaluate, self.level, self.mixture = rng, evaluate, level, mixture
        self.particles = Particles(*map(np.copy, start))
        self.distances, self.ratios = self._measure(start)

    def _measure(self, particles: Particles) -> tuple[np.ndarray, np.ndarray]:
        distances = self.mixture.distances(particles.points)
        return distances, self.level(particles) - log_sum(self.mixture.log_parts(distances), 0)

    def _offer(
        self, index: np.ndarray, points: np.ndarray, heights: np.ndarray, is_symmetric: bool = False
    ) -> np.ndarray:
        """Move the particles at `index` to those `points` whose ratios are above `heights`.

        For a symmetric proposal the log density itself must be.
        """
        proposed = self.evaluate(points)
        distances, ratios = self._measure(proposed)
        accepted = (self.level(proposed) if is_symmetric else ratios) > heights
        moved = index[accepted]
        for old, new in zip(self.particles, proposed, strict=True):
            old[moved] = new[accepted]
        self.distances[:, moved], self.ratios[moved] = distances[:, accepted], ratios[accepted]
        return accepted

    def jump(self) -> float:
        """An independence Metropolis step, which crosses between modes. Returns its acceptance."""
        count = len(self.ratios)
        heights = self.ratios - self.rng.standard_exponential(count)
        return self._offer(np.arange(count), self.mixture.draw(self.rng, count), heights).mean()

    def redraw(self) -> float:
        """A Metropolis step that draws a few coordinates anew, uniformly over their usual range.

        It suits what no ellipse fits: the corners of a box in many dimensions, and integers.
        """
        rng, points = self.rng, self.particles.points
        (count, size), (centre, spread) = points.shape, self.mixture.moments()
        reach = REACH * spread
        chosen = rng.random(points.shape) < min(0.5, REDRAWN / size)
        chosen &= np.abs(points - centre) < reach  # else there would be no way back
        proposals = np.where(chosen, centre + reach * rng.uniform(-1, 1, points.shape), points)
        heights = self.level(self.particles) - rng.standard_exponential(count)
        accepted = self._offer(np.arange(count), proposals, heights, is_symmetric=True)
        return np.mean(accepted & chosen.any(axis=1))

    def slice(self, steps: int) -> None:
        """Generalised elliptical slice sampling (Nishihara, Murray and Adams 2014).

        Given a component and a scale, drawn from their conditional laws, the mixture is Gaussian.
        A particle begins its next step as soon as it ends one, so that few wait for the slowest.
        """
        rng, mixture, points = self.rng, self.mixture, self.particles.points
        count, size = points.shape
        centres, along, across = np.empty((3, count, size))
        heights, lows, highs = np.empty((3, count))
        left, shrinks = np.full(count, steps), np.zeros(count, int)
        # Few steps are asked for where the mixture fits well, and then stragglers are the cost.
        patience = min(2 + 2 * steps, _MOST_SHRINKS)
        active = fresh = np.arange(count)
        while len(active):
            if len(fresh):
                components = choose(rng, mixture.log_parts(self.distances[:, fresh]))
                scales = mixture.freedom + self.distances[components, fresh]
                scales /= rng.chisquare(mixture.freedom + size, len(fresh))
                centres[fresh] = means = mixture.means[components]
                along[fresh] = points[fresh] - means
                across[fresh] = np.sqrt(scales)[:, None] * mixture.noise(rng, components)
                heights[fresh] = self.ratios[fresh] - rng.standard_exponential(len(fresh))
                # Half of the ellipse: the far side is a reflection, which forgets nothing.
                highs[fresh] = np.pi * rng.random(len(fresh))
                lows[fresh], shrinks[fresh] = highs[fresh] - np.pi, 0
            angles = lows[active] + (highs - lows)[active] * rng.random(len(active))
            proposals = along[active] * np.cos(angles)[:, None]
            proposals += across[active] * np.sin(angles)[:, None]
            proposals += centres[active]
            ended = self._offer(active, proposals, heights[active])
            below = angles < 0
            lows[active[below]], highs[active[~below]] = angles[below], angles[~below]
            shrinks += 1
            fresh = active[ended | (shrinks[active] >= patience)]
            left[fresh] -= 1
            active, fresh = np.flatnonzero(left), fresh[left[fresh] > 0]


def move(
    rng: Generator,
    evaluate: Evaluate,
    level: Level,
    mixture: Mixture,
    particles: Particles,
    steps: float,
    thoroughness: int = 1,
    most: int | None = None,
) -> tuple[Particles, float]:
    """Move until the particles forget their starts, as `decorrelate` does.

    Each step is repeated `thoroughness` times.
    """
    mover = _Mover(rng, evaluate, level, mixture, particles)

    def advance(_: Particles, count: int) -> Particles:
        for step, rounds in ((mover.jump, 2), (mover.redraw, 4)):
            if step() > _GOOD_ACCEPTANCE:
                for _round in range(rounds * count * thoroughness - 1):
                    step()
                break
        mover.slice(count * thoroughness)
        return mover.particles

    return decorrelate(advance, particles, steps, most or 12 + particles.points.shape[1] // 3)
