"""Steps that look at values and may raise. As operations, they work under vmap and compile too."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .dispatch import cpu_kernels
from .operation import Maybe, Operation
from .portable import Portable
from .problems import GAUSSIAN

MEDIAN_SUBSAMPLE = 1024


def require(condition: Tensor, message: str) -> Tensor:
    """Raises ValueError unless all of `condition` holds, and returns it.

    Use the result, or a compiler will drop the check.
    """
    return _Require.apply(condition, message)[0]


def median_bandwidth(points: Tensor, counted: Maybe, family: int) -> Tensor:
    """Each batch entry's bandwidth by the median rule, over its `counted` points (..., n).

    An entry with a coordinate that is not finite, or with no point counted, gets 1: its loss is NaN
    or dropped in any case.
    """
    return _Median.apply(points.detach(), counted, family)[0]


class Inspection:
    """For an operation that has no derivative."""

    @staticmethod
    def differentiable(outputs: Sequence[Tensor]) -> int:
        return 0

    @staticmethod
    def jvp(
        saved: Sequence[Any], constants: Sequence[Any], tangents: Sequence[Maybe]
    ) -> Sequence[Maybe]:
        return ()


class _Require(Inspection, Operation):
    schema = "require(Tensor condition, str message)"

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        condition, message = arguments
        if not condition.all():
            raise ValueError(message)
        return [condition.new_ones(condition.shape)]

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        return [arguments[0].new_empty(arguments[0].shape)]


@functools.lru_cache(maxsize=16)
def _subsample(size: int) -> Tensor:
    """Fixed, but irregular, so that periodic data cannot line up with it."""
    return torch.from_numpy(np.random.default_rng(0).choice(size, MEDIAN_SUBSAMPLE, replace=False))


def _median_distance(points: Tensor, family: int) -> float:
    if len(points) > MEDIAN_SUBSAMPLE:
        chosen = points[_subsample(len(points))]
        if (chosen == chosen[0]).all():  # the few points that differ were all missed
            others = points[(points != chosen[0]).any(-1)]
            chosen = torch.cat([chosen[:1], others[:1]])
        points = chosen
    median = (cpu_kernels() or Portable()).median_distance(points.cpu(), family)
    if not median:
        raise ValueError(
            'bandwidth="median" needs two different points in each batch entry, and there are '
            "none. Give the kernel a number as its bandwidth."
        )
    return median


class _Median(Inspection, Operation):
    schema = "median_bandwidth(Tensor points, Tensor? counted, int family)"

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        points, counted, family = arguments
        divisor = math.sqrt(2) if family == GAUSSIAN else 1.0
        entries = points.reshape(-1, *points.shape[-2:])
        found = []
        for index, entry in enumerate(entries):
            if counted is not None:
                entry = entry[counted.reshape(entries.shape[:2])[index]]
            usable = len(entry) and math.isfinite(entry.abs().max())
            found.append(_median_distance(entry, family) / divisor if usable else 1.0)
        return [points.new_tensor(found).reshape(points.shape[:-2])]

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        return [arguments[0].new_empty(arguments[0].shape[:-2])]
