"""Kernel optimum score estimation: the fit, its confidence sets, and studies of their coverage."""

from .diagnostics import CalibrationWarning
from .fit import Fit, load
from .optimizers import Adam, FixedSample
from .run import calibrate
from .study import coverage_study

__all__ = [
    "Adam",
    "CalibrationWarning",
    "Fit",
    "FixedSample",
    "calibrate",
    "coverage_study",
    "load",
]
