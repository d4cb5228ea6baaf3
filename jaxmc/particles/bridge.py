"""Tempered SMC from a mixture that was fitted to the posterior, which is a short way to go.

Along this path no mode has to grow from nothing, so there is no phase transition.
"""

import numpy as np

from jaxmc.particles import tempered
from jaxmc.particles.mixture import Mixture
from jaxmc.particles.model import FlatModel
from jaxmc.particles.moving import move
from jaxmc.particles.path import Path
from jaxmc.particles.population import Generator, Particles, log_sum
from jaxmc.particles.tempered import Tempered

# The prior's share of the base bounds the weights where the mixture is thin (Hesterberg 1995).
_PRIOR_SHARE = 0.05

# The share that is spread evenly over the components, in case one was given too little.
_EVEN_SHARE = 0.1

_EFFECTIVE_SHARE = 0.6


def advance(
    model: FlatModel,
    mixture: Mixture,
    width: float,
    runs: int,
    count: int,
    rng: Generator,
    state: Tempered,
) -> Tempered:
    """One stage of `runs` runs of `count` particles, from the mixture made `width` times wider."""
    weights = np.exp(mixture.log_weights - log_sum(mixture.log_weights))
    mixture = mixture.reweighted(np.log(weights + _EVEN_SHARE / len(weights)))
    start, path = mixture.widened(width), Path(prior_share=_PRIOR_SHARE, width=width)

    def draw(rng: Generator) -> Particles:
        points = start.draw(rng, runs * count)
        if len(from_prior := np.flatnonzero(rng.random(len(points)) < _PRIOR_SHARE)):
            points[from_prior] = model.draw(rng, len(from_prior))
        return path.evaluate(model, mixture, points)

    def moved(rng: Generator, state: Tempered) -> Tempered:
        here = path._replace(beta=state.beta)
        particles, steps = move(rng, model, here, mixture, state.particles, state.steps)
        return state._replace(particles=particles, steps=steps)

    return tempered.advance(draw, moved, runs, _EFFECTIVE_SHARE, rng, state)
