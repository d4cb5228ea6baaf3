"""Convergence diagnostics and Monte Carlo standard errors.

Every function takes an array of shape `(chains, draws, ...)`, or a pytree of such arrays, treats
each scalar on its own, and returns float64 NumPy values in the same structure.
"""

from jaxmc.diagnostics.convergence import nested_rhat, rhat
from jaxmc.diagnostics.efficiency import autocorrelation, autocorrelation_time, ess
from jaxmc.diagnostics.standard_error import mcse

__all__ = ["autocorrelation", "autocorrelation_time", "ess", "mcse", "nested_rhat", "rhat"]
