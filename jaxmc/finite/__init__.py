"""Exact analysis of Markov chains on finitely many states.

`P[i, j]` is the probability of moving from state i to state j. Results are NumPy float64.

Rows must sum to 1 within 1e-8, or 4e-6 in float32, and are then rescaled. A passage takes at least
one step. Elimination is by Grassmann, Taksar and Heyman's method, which never subtracts. Its
limits:

- A mean passage time beyond 1e308 raises `OverflowError`, and probabilities below float64's range
  become 0.
- A tiny spectral gap keeps its digits if it comes from weak coupling between recurrent states.
  Otherwise it is good to about 1e-15, and a non-reversible matrix can be ill-conditioned.
- `steps` is at most a million, `mixing_time` searches to 2²⁵⁶ steps, and a table has at most 10,000
  cells.
"""

from jaxmc.finite.construction import gibbs_matrix, metropolis_matrix
from jaxmc.finite.equilibrium import (
    asymptotic_variance,
    is_reversible,
    stationary,
    stationary_by_class,
)
from jaxmc.finite.mixing import distance_to_stationarity, k_step, mixing_time, spectral_gap
from jaxmc.finite.passage import (
    first_passage,
    hitting_probability,
    mean_first_passage,
    mean_return_time,
)
from jaxmc.finite.structure import (
    communicating_classes,
    is_irreducible,
    period,
    recurrent_states,
    transient_states,
)

__all__ = [
    "asymptotic_variance",
    "communicating_classes",
    "distance_to_stationarity",
    "first_passage",
    "gibbs_matrix",
    "hitting_probability",
    "is_irreducible",
    "is_reversible",
    "k_step",
    "mean_first_passage",
    "mean_return_time",
    "metropolis_matrix",
    "mixing_time",
    "period",
    "recurrent_states",
    "spectral_gap",
    "stationary",
    "stationary_by_class",
    "transient_states",
]
