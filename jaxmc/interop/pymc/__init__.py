"""PyMC models as targets."""

from jaxmc.interop.pymc.target import Target, from_pymc

__all__ = ["Target", "from_pymc"]
