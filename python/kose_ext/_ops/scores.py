"""The arguments of a fused loss, for any native module. They mirror csrc/common/score.h."""

import math
from typing import Any, NamedTuple

import torch

from .problems import DTYPES, Arrays, Inputs, Score, check_sizes

_MISSING, _REDUCE = {"omit": 1, "mask": 2}, {"mean": 0, "sum": 1, "none": 2}


class ScoreCall(NamedTuple):
    """A checked call, which holds for any tensors of the same shapes, strides and dtypes."""

    is_double: bool
    device: torch.device
    problem: tuple[Any, ...]
    layouts: list[tuple[int, tuple[int, ...]] | None]  # each array's dtype and strides

    @staticmethod
    def of(score: Score, inputs: Inputs, rest: Arrays) -> "ScoreCall":
        """All are arranged. The `rest` only show how these will lie: the two gradients, the state,
        the upstream gradient, and the four results."""
        y, x, bandwidths, axes = inputs.y, inputs.x, inputs.bandwidths, score.vector_axes()
        (*batch, n), vector, m = y.shape[:-axes], y.shape[-axes:], x.shape[-1 - axes]
        check_sizes(score.family, n, m, math.prod(vector))
        points = y.shape, (*batch, m, *vector)
        fit = all(a is None or (a.device == y.device and a.dtype in DTYPES) for a in inputs)
        if x.shape != points[1] or not m or not fit:
            raise ValueError(f"Expected floats on {y.device} that suit points of {y.shape}.")
        parameters = score.parameters if bandwidths is None else [1.0] * len(bandwidths)
        weights = (*batch, n), (*batch, m), batch, (*batch, 1, *vector), (*batch, len(parameters))
        shapes = *points, *weights, *points, (-1,), *[batch] * 5
        layouts = [
            a if a is None else (DTYPES[a.dtype], a.expand(shape).stride())
            for a, shape in zip((*inputs, *rest), shapes, strict=True)
        ]
        kernel = score.family, parameters, score.times, score.power
        estimator = score.fair, score.spread_weight, score.both()
        policies = _MISSING.get(score.nan_policy, 0), _REDUCE[score.reduction]
        problem = batch, vector, n, m, *kernel, *estimator, *policies
        return ScoreCall(torch.float64 in (y.dtype, x.dtype), y.device, problem, layouts)
