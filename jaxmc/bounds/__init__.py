"""How far a chain is from its target after each step, and estimates with no bias from its start.

Every distance is the total variation sup_A |P(A) − π(A)|, which is half the L1 distance.

The search of `check_independence` runs Adam from 128 proposals, and then line searches from 2⁻⁵⁰ to
2⁵⁰ times the proposal's spread. Its limits:

- A weight that still rises where the arithmetic ends counts as unbounded.
- It keeps to the discrete values and linear constraints that the draws show, and follows integers
  1,000 past them.
- A position has at most 1,000 numbers, and `steps` is at most 100,000.
- Where support is missed, `distance` is from the part of the target that the proposal reaches.

In `lagged_coupling`, `steps_needed` allows two standard errors, and 3/`chains` for meetings too
rare to be seen. The run tests `logdensity` and `logtransition` against the draws. In
`unbiased_estimate`, a burn-in much shorter than the default gives heavy-tailed replicates, whose
interval needs many more pairs.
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
