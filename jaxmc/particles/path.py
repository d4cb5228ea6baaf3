"""The densities that particles pass through on their way to the posterior."""

from typing import NamedTuple

import numpy as np

from jaxmc.particles.mixture import Mixture
from jaxmc.particles.model import FlatModel
from jaxmc.particles.population import Particles


class Path(NamedTuple):
    """base^(1 − β)·posterior^β, where the log likelihood is above a `floor`.

    The base is the prior with the weight `prior_share`, and else a mixture `width` times as wide.
    """

    beta: float = 1.0
    floor: float = -np.inf
    prior_share: float = 1.0
    width: float = 1.0

    def evaluate(self, model: FlatModel, mixture: Mixture, points: np.ndarray) -> Particles:
        found = model.evaluate(points)
        if self.prior_share == 1:
            return found
        fitted = np.log1p(-self.prior_share) + mixture.widened(self.width).logdensity(points)
        base = np.logaddexp(fitted, np.log(self.prior_share) + found.base)
        return Particles(points, base, np.where(found.base > -np.inf, found.target - base, -np.inf))

    def level(self, particles: Particles) -> np.ndarray:
        """The log density at particles that `evaluate` made."""
        level = particles.base + self.beta * particles.slope if self.beta else particles.base
        return np.where(particles.slope > self.floor, level, -np.inf)
