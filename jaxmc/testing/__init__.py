"""Checks for your kernels and models. A correct one fails at a rate of at most `error_rate`.

The hot rungs of `tempering` first get `settle` steps in `check_invariance`, and the error rate
holds only if those are enough. `check_joint` refuses a kernel with hidden chains.
`check_conditionals` finds a conditional that leaves out part of its support only if `logdensity` is
−inf outside that support, or for floats decays there. `check_calibration` starts a fifth chain at
the true parameters, and calls a model wrong only if that chain's ranks and theirs differ.
"""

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
