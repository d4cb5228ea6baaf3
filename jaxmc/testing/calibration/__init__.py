"""Simulation-based calibration of a whole model."""

from jaxmc.testing.calibration.check import check_calibration
from jaxmc.testing.calibration.report import CalibrationReport

__all__ = ["CalibrationReport", "check_calibration"]
