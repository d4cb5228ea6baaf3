"""Monte Carlo with independent points: integration, importance, rejection and inversion.

The user's functions handle one point, which may be any pytree. Every result has a standard error.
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
