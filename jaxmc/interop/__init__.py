"""Bridges to other libraries, each imported only when it is used."""

from jaxmc.interop.numpy import from_numpy
from jaxmc.interop.numpyro import from_numpyro
from jaxmc.interop.pymc import from_pymc
from jaxmc.interop.pymc.bambi import from_bambi
from jaxmc.interop.stan import from_stan

__all__ = ["from_bambi", "from_numpy", "from_numpyro", "from_pymc", "from_stan"]
