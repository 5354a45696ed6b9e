"""The arguments of a fused loss, for any native module."""

import functools
import math
from types import ModuleType
from typing import Any

import torch

from .._lib import structs
from .._lib.structs import Layout, Slots
from .problems import DTYPES, Arrays, Score, check_sizes

MISSING, REDUCE = {"omit": 1, "mask": 2}, {"mean": 0, "sum": 1, "none": 2}
_ABSENT, _slots = [0] * len(Slots._fields), functools.partial(tuple.__new__, Slots)  # the quickest


class ScoreCall:
    """A checked call, which holds for any tensors of the same shapes, strides and dtypes."""

    def __init__(self, module: ModuleType, score: Score, arrays: Slots) -> None:
        """The arrays are arranged. Those that are not inputs only show how they will lie."""
        y, x, axes = arrays.y, arrays.x, score.vector_axes()
        (*batch, n), vector, m = y.shape[:-axes], y.shape[-axes:], x.shape[-1 - axes]
        check_sizes(n, m, math.prod(vector))
        points = y.shape, (*batch, m, *vector)
        fit = all(a is None or (a.device == y.device and a.dtype in DTYPES) for a in arrays[:7])
        if x.shape != points[1] or not m or not fit:
            raise ValueError(f"Expected floats on {y.device} that suit points of {y.shape}.")
        kernel = score.kernel().native(arrays.parameters, score.definite)
        own = *batch, kernel.parameters
        weights = (*batch, n), (*batch, m), batch, (*batch, 1, *vector)
        shapes = *points, *weights, own, *points, own, (-1,), *[batch] * 5
        if score.keep:  # the results then lie along those axes of the batch
            spread = tuple(slice(None) if k in score.keep else None for k in range(len(batch)))
            arrays = Slots(*arrays[:-5], *(a if a is None else a[spread] for a in arrays[-5:]))
        layouts = Slots._make(
            a if a is None else Layout(DTYPES[a.dtype], a.expand(shape).stride())
            for a, shape in zip(arrays, shapes, strict=True)
        )
        estimator = score.fair, score.spread_weight, score.both()
        policies = MISSING.get(score.nan_policy, 0), REDUCE[score.reduction]
        problem = structs.Score(batch, vector, n, m, kernel, *estimator, *policies, score.keep)
        self.prepared: Any = module.Prepared(problem, layouts)
        self.is_double, self.device = torch.float64 in (y.dtype, x.dtype), y.device


def addresses_of(arrays: Arrays) -> Slots:
    """Of tensors in the order of the slots, of which the last may be left out."""
    return _slots(
        [0 if each is None else each.data_ptr() for each in arrays] + _ABSENT[len(arrays) :]
    )
