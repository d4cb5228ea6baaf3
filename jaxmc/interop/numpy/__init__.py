"""A log density from Python code that JAX cannot trace."""

from jaxmc.interop.numpy.wrapping import from_numpy

__all__ = ["from_numpy"]
