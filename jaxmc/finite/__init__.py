"""Exact analysis of Markov chains on finitely many states.

`P[i, j]` is the probability of moving from state i to state j. Results are NumPy float64.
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
