"""Adaptive tempered sequential Monte Carlo (Del Moral, Doucet and Jasra 2006), for any move.

Several runs share one array and one sequence of inverse temperatures. Each resamples only its own
particles, so given that sequence they are independent, and each estimates Z without bias.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from jaxmc.backend.pytree import PyTree, rows
from jaxmc.core.estimate import Estimate
from jaxmc.particles.population import (
    NO_PARTICLES,
    Generator,
    Particles,
    effective_size,
    log_sum,
    resample,
)

_MOST_STAGES = 2000


class Tempered(NamedTuple):
    """The runs between two stages.

    Attributes:
        log_evidences: each run's, up to `beta`.
        steps: how many steps the next move begins with.
        drift: how far a move shifts each run's mean slope, on average, in standard deviations.
            It is about 0 if the weighted particles are from the density that the move preserves.
        bias: how far all runs may be off together, which their scatter cannot show.
        tuned: what the move keeps from stage to stage.
    """

    stage: int = 0
    done: bool = False
    particles: Particles = NO_PARTICLES
    beta: float = 0.0
    log_evidences: np.ndarray = np.zeros(0)
    steps: float = 1.0
    drift: np.ndarray = np.zeros(0)
    bias: float = 0.0
    tuned: PyTree = None

    @property
    def status(self) -> str:
        return f"β = {self.beta:.3g}"

    def log_evidence(self) -> Estimate:
        """The log of the runs' mean, which has less bias than the mean of their logs.

        The error is that of a lognormal with the runs' scatter, if that is larger than they show:
        a few runs seldom include the rare large one. It is widened by Student's t, so that 1.96
        errors make a 95% interval.
        """
        runs = len(logs := self.log_evidences)
        value = log_sum(logs) - np.log(runs)
        variance = max(np.exp(logs - value).var(ddof=1), np.expm1(min(logs.var(ddof=1), 50)))
        error = np.sqrt(variance / runs) * stdtrit(runs - 1, 0.975) / 1.96
        return Estimate(float(value), float(np.hypot(error, self.bias)))


Move = Callable[[Generator, Tempered], Tempered]


def _next_beta(slopes: np.ndarray, beta: float, share: float) -> float:
    """The furthest β whose weights keep this `share` of the effective size.

    Particles of zero likelihood go at any step, however small, so they do not count.
    """
    slopes = slopes[slopes > -np.inf]
    slopes = slopes[:: 1 + len(slopes) // 16384] - slopes.max()
    wanted = share * len(slopes)
    if effective_size((1 - beta) * slopes) >= wanted:
        return 1.0
    low, high = -700.0, np.log1p(-beta)
    for _ in range(18):
        middle = (low + high) / 2
        enough = effective_size(np.exp(middle) * slopes) >= wanted
        low, high = (middle, high) if enough else (low, middle)
    return beta + np.exp(low)


def reweighted(rng: Generator, state: Tempered, beta: float) -> Tempered:
    """Weigh each run's particles for `beta`, and resample them."""
    runs = len(state.log_evidences)
    slopes = state.particles.slope.reshape(runs, -1)
    count = slopes.shape[1]
    if not np.all(np.any(slopes > -np.inf, axis=1)):
        raise ValueError(
            f"The log density is -inf or NaN at all {count:,} particles of a run. Check it and its "
            "data. If it is finite on only a small part of the reference, narrow the reference, "
            "or give jaxmc.smc more particles."
        )
    weights = np.where(slopes > -np.inf, (beta - state.beta) * slopes, -np.inf)
    picked = [run * count + resample(rng, each, count) for run, each in enumerate(weights)]
    return state._replace(
        particles=rows(state.particles, np.concatenate(picked)),
        beta=beta,
        done=beta == 1,
        log_evidences=state.log_evidences + log_sum(weights) - np.log(count),
    )


def advance(
    draw: Callable[[Generator], Particles],
    move: Move,
    runs: int,
    share: float,
    rng: Generator,
    state: Tempered,
) -> Tempered:
    """One stage: at first a `draw` from the base, and then weighing, resampling and a `move`."""
    if not state.stage:
        return state._replace(
            particles=draw(rng), log_evidences=np.zeros(runs), drift=np.zeros(runs)
        )
    slopes = state.particles.slope
    can_step = state.stage < _MOST_STAGES and slopes.max() > -np.inf
    state = reweighted(rng, state, _next_beta(slopes, state.beta, share) if can_step else 1.0)
    before = state.particles.slope
    state = move(rng, state)
    change = (state.particles.slope - before).reshape(runs, -1).mean(axis=1)
    change /= before.std() + 1e-3
    return state._replace(drift=state.drift + (change - state.drift) / state.stage)
