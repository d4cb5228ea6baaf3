"""Describe models of different dimension and the jumps between them, for `reversible_jump`."""

from jaxmc.kernels.jumps.jump import jump
from jaxmc.kernels.jumps.nested import nested
from jaxmc.kernels.jumps.space import model, space

__all__ = ["jump", "model", "nested", "space"]
