"""Parallel tempering."""

from jaxmc.kernels.tempering.kernel import tempering
from jaxmc.kernels.tempering.path import Tempered

__all__ = ["Tempered", "tempering"]
