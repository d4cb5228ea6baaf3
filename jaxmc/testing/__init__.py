"""Checks to run on your own kernels."""

from jaxmc.testing.invariance import check_invariance

__all__ = ["check_invariance"]
