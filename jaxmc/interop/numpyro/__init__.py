"""NumPyro models as targets. NumPyro itself is imported only when one is made."""

from jaxmc.interop.numpyro.target import Target, from_numpyro

__all__ = ["Target", "from_numpyro"]
