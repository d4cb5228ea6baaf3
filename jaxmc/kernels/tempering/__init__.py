"""Parallel tempering."""

from jaxmc.kernels.tempering.arguments import tempering
from jaxmc.kernels.tempering.path import Tempered

__all__ = ["Tempered", "tempering"]
