"""Checks for your kernels and models. A correct one fails at a rate of at most `error_rate`."""

from jaxmc.testing.calibration import CalibrationReport, check_calibration
from jaxmc.testing.conditionals import ConditionalsReport, check_conditionals
from jaxmc.testing.invariance import InvarianceReport, check_invariance
from jaxmc.testing.joint import check_joint

__all__ = [
    "CalibrationReport",
    "ConditionalsReport",
    "InvarianceReport",
    "check_calibration",
    "check_conditionals",
    "check_invariance",
    "check_joint",
]
