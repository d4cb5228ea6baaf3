"""Loops and branches for a kernel's step: always bounded, and valid inside `jax.shard_map`."""

from jaxmc.core.loops import branch, loop_for, loop_while

__all__ = ["branch", "loop_for", "loop_while"]
