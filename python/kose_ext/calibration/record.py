"""The part of a fit that is plain data, and so can be saved."""

from dataclasses import dataclass

from .._checks import Floats
from ..kernels import Kernel
from .diagnostics import CalibrationWarning
from .minimum import Minimum


@dataclass(frozen=True)
class Record:
    names: tuple[str, ...]
    minima: tuple[Minimum, ...]  # best first
    converged: bool
    warnings: tuple[CalibrationWarning, ...]
    model: str
    kernel: Kernel
    optimizer: str
    gradients: str  # "pathwise" or "differences"
    seed: int
    observations: int
    dependence: str
    draws: int
    optimal_share: float | None  # only from FixedSample
    paths: tuple[Floats, ...]  # (steps, p) to each minimum
    data_quantiles: Floats  # (levels, columns), at evenly spaced mid-levels
    model_quantiles: Floats
    versions: dict[str, str]
