"""How far a chain is from its target after each step, and estimates with no bias from its start.

Every distance is the total variation sup_A |P(A) − π(A)|, which is half the L1 distance.
"""

from jaxmc.bounds.independence import check_independence
from jaxmc.bounds.lagged import CouplingReport, lagged_coupling
from jaxmc.bounds.report import IndependenceReport
from jaxmc.bounds.unbiased import UnbiasedResult, unbiased_estimate

__all__ = [
    "CouplingReport",
    "IndependenceReport",
    "UnbiasedResult",
    "check_independence",
    "lagged_coupling",
    "unbiased_estimate",
]
