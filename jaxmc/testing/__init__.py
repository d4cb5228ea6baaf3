"""Checks to run on your own kernels. A correct one fails with probability at most `error_rate`."""

from jaxmc.testing.conditionals import ConditionalsReport, check_conditionals
from jaxmc.testing.invariance import InvarianceReport, check_invariance
from jaxmc.testing.joint import check_joint

__all__ = [
    "ConditionalsReport",
    "InvarianceReport",
    "check_conditionals",
    "check_invariance",
    "check_joint",
]
