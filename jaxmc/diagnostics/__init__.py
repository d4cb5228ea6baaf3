"""Convergence diagnostics and Monte Carlo standard errors.

Every function takes an array of shape `(chains, draws, ...)`, or a pytree of such arrays, treats
each scalar on its own, and returns float64 NumPy values in the same structure.

With four to nine draws a chain, ArviZ sums no autocorrelations and gives N draws an ESS of N·log₁₀
N; here τ = 1 + 2 ρ(1). With fewer, only `autocorrelation`, the plain `nested_rhat` and
`mcse(method="chains")` have a value. A single chain has no R-hat.
"""

from jaxmc.diagnostics.convergence import nested_rhat, rhat
from jaxmc.diagnostics.efficiency import autocorrelation, autocorrelation_time, ess
from jaxmc.diagnostics.standard_error import mcse

__all__ = ["autocorrelation", "autocorrelation_time", "ess", "mcse", "nested_rhat", "rhat"]
