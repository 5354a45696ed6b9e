"""Kernel optimum score estimation: the fit, its confidence sets, and studies of their coverage."""

from .calibrate import calibrate
from .fisher.kernel import Fisher
from .inference.diagnostics import CalibrationWarning
from .optimizers import Adam, FixedSample
from .results import first_pickles
from .results.comparison import compare
from .results.fit import Fit
from .results.loading import load
from .study import coverage_study

__all__ = [
    "Adam",
    "CalibrationWarning",
    "Fisher",
    "Fit",
    "FixedSample",
    "calibrate",
    "compare",
    "coverage_study",
    "load",
]

first_pickles.register(__name__)
