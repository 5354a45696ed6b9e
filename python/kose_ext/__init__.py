"""Fast kernel scores for PyTorch, and calibration of inexact stochastic simulators.

Names are imported on first use, so that `kose --help` does not wait for torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import baselines, models, nn, reference
    from ._ops.dispatch import build_info
    from .calibration import (
        Adam,
        CalibrationWarning,
        Fisher,
        Fit,
        FixedSample,
        compare,
        coverage_study,
        load,
        suggest,
    )
    from .calibration.calibrate import calibrate
    from .graph import Graph
    from .kernels import Dot, Gaussian, InverseMultiquadric, Laplacian, Polynomial, Radial, Riesz
    from .losses import crps, energy_score, kernel_score, lindley, mmd2, variogram_score
    from .models import BlackBox, Condition, Estimate, Model, Parameter, Probabilities
    from .pairwise import hsic, kernel_sum, squared_distances
    from .two_sample import mmd_test

__all__ = [
    "Adam",
    "BlackBox",
    "CalibrationWarning",
    "Condition",
    "Dot",
    "Estimate",
    "Fisher",
    "Fit",
    "FixedSample",
    "Gaussian",
    "Graph",
    "InverseMultiquadric",
    "Laplacian",
    "Model",
    "Parameter",
    "Polynomial",
    "Probabilities",
    "Radial",
    "Riesz",
    "baselines",
    "build_info",
    "calibrate",
    "compare",
    "coverage_study",
    "crps",
    "energy_score",
    "hsic",
    "kernel_score",
    "kernel_sum",
    "lindley",
    "load",
    "mmd2",
    "mmd_test",
    "models",
    "nn",
    "reference",
    "squared_distances",
    "suggest",
    "variogram_score",
]

_HOMES = {
    "_ops.dispatch": "build_info",
    "calibration": "Adam CalibrationWarning Fisher Fit FixedSample calibrate compare "
    "coverage_study load suggest",
    "graph": "Graph",
    "kernels": "Dot Gaussian InverseMultiquadric Laplacian Polynomial Radial Riesz",
    "losses": "crps energy_score kernel_score lindley mmd2 variogram_score",
    "models": "BlackBox Condition Estimate Model Parameter Probabilities",
    "pairwise": "hsic kernel_sum squared_distances",
    "two_sample": "mmd_test",
}


def _find(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("kose-ext")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = next((home for home, names in _HOMES.items() if name in names.split()), None)
    module = importlib.import_module(f"{__name__}.{home or name}")
    found = globals()[name] = getattr(module, name) if home else module
    return found


if not TYPE_CHECKING:  # so that type checkers still report a misspelt name
    __getattr__ = _find


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
