"""Nested slice sampling (Skilling 2006; Yallup, Kroupa and Handley 2025).

Each stage removes the lower half of the live points, and all that tie with them (Fowlie, Handley
and Su 2021). The prior mass that is left shrinks by the share of points that survive.
"""

from typing import NamedTuple

import numpy as np

from jaxmc.backend.pytree import rows
from jaxmc.core.estimate import Estimate
from jaxmc.particles import mixture as mixtures
from jaxmc.particles.mixture import NO_MIXTURE, Mixture
from jaxmc.particles.model import FlatModel
from jaxmc.particles.moving import move
from jaxmc.particles.path import Path
from jaxmc.particles.population import (
    NO_PARTICLES,
    Generator,
    Particles,
    effective_size,
    joined,
    log_sum,
    resample,
)
from jaxmc.particles.tempered import Tempered
from jaxmc.sampling.deadline import OutOfTime

# The run goes on until the live points hold e^−this of the evidence. It is usual to stop at about
# 5, but a narrow peak on a broad one shows only long after the broad one is spent.
_DEPTH = 14.0

# Dead points that weigh e^−this of the heaviest are forgotten.
_NEGLIGIBLE = 12.0

_STAGES_BETWEEN_FITS = 4
_MOST_STAGES = 20_000


class Nested(NamedTuple):
    """A run between two stages. Each dead point has a log weight, and they add up to log Z."""

    stage: int = 0
    done: bool = False
    live: Particles = NO_PARTICLES
    dead: Particles = NO_PARTICLES
    log_weights: np.ndarray = np.zeros(0)
    log_volume: float = 0.0
    history: np.ndarray = np.zeros((0, 2))  # a stage's log mass, and the variance of its shrinkage
    mixture: Mixture = NO_MIXTURE
    steps: float = 1.0

    @property
    def status(self) -> str:
        return f"log prior mass {self.log_volume:.1f}"

    def log_evidence(self) -> Estimate:
        """An error in a stage's shrinkage scales all the evidence that comes after it."""
        masses, variances = self.history.T
        total = log_sum(masses)
        later = 1 - np.cumsum(np.exp(masses - total))
        return Estimate(float(total), float(np.sqrt(np.sum(variances * (later + 0.05) ** 2))))

    def without(self, dying: np.ndarray) -> "Nested":
        """With these of the live points among the dead."""
        count, left = len(dying), np.count_nonzero(~dying)
        weights = self.live.slope[dying] + self.log_volume - np.log(count)
        record = log_sum(weights), (1 / left - 1 / count if left else 0.0)
        dead, weights = rows(self.live, dying), np.concatenate([self.log_weights, weights])
        dead = joined(self.dead, dead) if len(self.log_weights) else dead
        kept = weights > weights.max() - _NEGLIGIBLE
        return self._replace(
            live=rows(self.live, ~dying) if left else self.live,
            dead=rows(dead, kept),
            log_weights=weights[kept],
            log_volume=self.log_volume + np.log(left / count),
            history=np.vstack([self.history, np.array(record)]),
            done=not left,
        )

    def as_runs(self, rng: Generator, runs: int, count: int) -> Tempered:
        """Its weighted points, dealt out as if to runs of SMC, for want of time for those."""
        value, error = self.log_evidence()
        # The last live points are an importance sample, which few of them may carry.
        error = np.hypot(error, effective_size(self.log_weights) ** -0.5)
        picked = resample(rng, self.log_weights, runs * count)
        order = np.sort(rng.permutation(runs * count).reshape(runs, count), axis=1).ravel()
        particles = rows(self.dead, picked[order])
        return Tempered(
            self.stage, False, particles, 1.0, np.full(runs, value), 1, np.zeros(runs), error
        )

    def finished(self) -> "Nested":
        return self if self.done else self.without(np.ones(len(self.live.slope), bool))


def _resolution(model: FlatModel, particles: Particles) -> float:
    """Log likelihoods closer than this differ by rounding alone, or by too little to matter."""
    finite = particles.slope > -np.inf
    size = np.abs(particles.slope[finite]) + np.abs(particles.base[finite])
    return 1e-4 + 4 * float(np.finfo(model.dtype).eps * np.min(size, initial=np.inf))


def _first_points(rng: Generator, model: FlatModel, count: int) -> Particles:
    """Draws of the prior: more and more of them, while nearly all are on its lowest plateau."""
    most = 2**16 if model.is_costly else 2**23 // max(model.size, 4)
    try:
        points = model.evaluate(model.draw(rng, 2 * count))
    except OutOfTime as cut:  # any draws are better than no answer
        points, most = cut.args[0], 0
    while True:
        total, finite = len(points.slope), np.count_nonzero(points.slope > -np.inf)
        raised = np.count_nonzero(points.slope > points.slope.min() + _resolution(model, points))
        if raised >= count // 4 or total >= most:
            break
        try:
            points = joined(points, model.evaluate(model.draw(rng, total)))
        except OutOfTime:
            break
    if not finite:
        raise ValueError(
            f"The log density is {'NaN or ' * bool(model.counts[1])}-inf at all of {total:,} draws "
            "of the reference. Check it and its data, or make the reference narrower."
        )
    return points


def advance(model: FlatModel, count: int, thoroughness: int, rng: Generator, run: Nested) -> Nested:
    """One stage of a run with `count` live points."""
    if not run.stage:
        return run._replace(live=_first_points(rng, model, count))
    before = run.live
    order = np.argsort(-before.slope, kind="stable")
    top, floor = before.slope[order[[0, count // 2]]]
    ceiling = top - _resolution(model, rows(before, order[:1]))
    if floor >= ceiling:  # the upper half is a plateau, so only what lies below it can go
        floor = np.max(before.slope, where=before.slope < ceiling, initial=-np.inf)
    is_spent = run.stage > 1 and top + run.log_volume < log_sum(run.history[:, 0]) - _DEPTH
    if is_spent or not np.any(dying := before.slope <= floor) or run.stage > _MOST_STAGES:
        return run.finished()
    run = run.without(dying)
    survivors = np.flatnonzero(~dying)
    if len(survivors) > 3 * count // 4:
        return run

    # A proposal fitted to the points that it moves would hold them too close, and inflate log Z.
    parents = rng.permutation(survivors)[: count // 4]
    others = np.setdiff1d(order[:count], parents)
    others = before.points[others[before.base[others] > -np.inf]]
    is_due = run.stage % _STAGES_BETWEEN_FITS == 1 or not len(run.mixture.means)
    mixture = mixtures.fit(others) if is_due else mixtures.refit(run.mixture, others)
    born, steps = move(
        rng,
        model,
        Path(beta=0, floor=floor),
        mixture,
        rows(before, np.resize(parents, count - len(survivors))),
        run.steps,
        thoroughness,
    )
    return run._replace(live=joined(run.live, born), mixture=mixture, steps=steps)
