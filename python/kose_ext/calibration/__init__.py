"""Kernel optimum score estimation: the fit, its confidence sets, and studies of their coverage."""

from .calibrate import calibrate
from .checks.warnings import CalibrationWarning
from .comparison import compare
from .files.migrations import register_first_pickles
from .loading import from_fields, load
from .methods.paper import Adam, FixedSample
from .moments.fisher import Fisher
from .result import Fit
from .study import coverage_study
from .suggesting import suggest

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
    "suggest",
]

register_first_pickles(__name__, from_fields)
