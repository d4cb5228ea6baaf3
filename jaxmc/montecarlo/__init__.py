"""Monte Carlo with independent points: integration, importance, rejection and inversion.

The user's functions handle one point, which may be any pytree. Every result has a standard error.

The `pareto_shape` of `importance` is Zhang and Stephens's (2009) fit to the largest min(n/5, 3√n,
4,096) of n weights, and it warns above 0.5. The weights are not smoothed, so the threshold 0.7 of
Pareto-smoothed importance sampling does not apply. The exact samplers return up to 8 GiB of draws.
"""

from jaxmc.montecarlo.exact import RejectionSample, Sample, inverse_cdf, rejection
from jaxmc.montecarlo.integration import expectation, hit_or_miss, integrate
from jaxmc.montecarlo.weighting import ImportanceResult, importance

__all__ = [
    "ImportanceResult",
    "RejectionSample",
    "Sample",
    "expectation",
    "hit_or_miss",
    "importance",
    "integrate",
    "inverse_cdf",
    "rejection",
]
