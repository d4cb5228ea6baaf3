"""`load`: a saved result or any checkpoint, with no model."""

from jaxmc.loading.load import load

__all__ = ["load"]
