"""The kernels k(x, y) that the losses and the calibration take."""

import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from ._ops.problems import GAUSSIAN, LAPLACIAN, RIESZ

__all__ = ["Gaussian", "Laplacian", "Riesz"]


@dataclass(frozen=True)
class Riesz:
    """k(x, y) = −½ ‖x − y‖₂^β for 0 < β ≤ 2, whose kernel score is the energy score.

    It has no scale to choose. At β = 2 the score compares only means.
    """

    beta: float = 1.0
    _family: ClassVar[int] = RIESZ

    def __post_init__(self) -> None:
        if not isinstance(self.beta, numbers.Real) or isinstance(self.beta, bool):
            raise TypeError(f"beta must be a plain number, not {type(self.beta).__name__}.")
        if not 0 < self.beta <= 2:
            raise ValueError(f"beta must lie in (0, 2], not {self.beta}. The usual choice is 1.")


@dataclass(frozen=True)
class _Decaying:
    bandwidth: float | Sequence[float] | str | Tensor = "median"
    _family: ClassVar[int]

    def __post_init__(self) -> None:
        object.__setattr__(self, "bandwidth", _checked_bandwidth(self.bandwidth))


class Gaussian(_Decaying):
    """k(x, y) = exp(−‖x − y‖₂² / (2h²)).

    `bandwidth` is h, a sequence of them for the mean of those kernels, or `"median"`: the median
    non-zero distance among the observations, over √2. A tensor of bandwidths can be learned.
    """

    _family = GAUSSIAN


class Laplacian(_Decaying):
    """k(x, y) = exp(−‖x − y‖₁ / h).

    `bandwidth` is h, a sequence of them for the mean of those kernels, or `"median"`: the median
    non-zero L₁ distance among the observations. A tensor of bandwidths can be learned.
    """

    _family = LAPLACIAN


Kernel = Riesz | Gaussian | Laplacian

_BANDWIDTH_FORMS = 'a positive number, a sequence or 1-D tensor of them, or "median"'


def _positive(value: Any) -> float:
    if isinstance(value, Tensor):
        raise TypeError("Stack the bandwidths into one 1-D tensor, so that each gets its gradient.")
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise TypeError(f"bandwidth must be {_BANDWIDTH_FORMS}, not {value!r}.")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"bandwidth must be positive and finite, not {value}.")
    return float(value)


def _checked_bandwidth(bandwidth: Any) -> Any:
    if isinstance(bandwidth, str):
        usable = bandwidth == "median"
    elif isinstance(bandwidth, Tensor):
        usable = bandwidth.dim() <= 1 and bandwidth.numel() > 0
    elif isinstance(bandwidth, Iterable) and getattr(bandwidth, "ndim", None) != 0:
        bandwidth = tuple(_positive(each) for each in bandwidth)
        usable = len(bandwidth) > 0
    else:
        return _positive(bandwidth)
    if not usable:
        raise ValueError(f"bandwidth must be {_BANDWIDTH_FORMS}, not {bandwidth!r}.")
    return bandwidth
