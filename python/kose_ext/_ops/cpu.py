"""The operations that only the CPU modules have. They mirror csrc/common/score.h."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import memberwise
from .native import Native, _Call, check_sizes, whole
from .problems import DTYPES, Arrays, Score

_ABSENT = 0, ()
_MISSING = {"omit": 1, "mask": 2}


def _layout(tensor: Tensor | None, shape: Sequence[int]) -> tuple[Any, ...]:
    if tensor is None:
        return _ABSENT
    if tensor.shape != shape or not tensor.is_cpu or tensor.dtype not in DTYPES:
        raise ValueError(
            f"Expected a float tensor of shape {tuple(shape)} on the CPU, not a {tensor.dtype} one "
            f"of shape {tuple(tensor.shape)} on {tensor.device}."
        )
    return DTYPES[tensor.dtype], tensor.stride()


class ScoreCall(NamedTuple):
    """A checked call, which holds for any tensors of the same shapes, strides and dtypes."""

    is_double: bool
    problem: tuple[Any, ...]
    layouts: list[tuple[Any, ...]]
    kept: _Call | None  # which keeps the scales alive

    def times(self, factor: float, half_scale: float = 1.0) -> "ScoreCall":
        """The call with every result multiplied by `factor`, and gradients that are halves also by
        `half_scale`, before they are rounded."""
        return self._replace(problem=(*self.problem[:-2], self.problem[-2] * factor, half_scale))


def score_call(
    score: Score,
    parameters: Sequence[float],
    factor: float,
    arrays: Arrays,
    gradients: Arrays,
    case_weights: Tensor | None = None,
    values: Tensor | None = None,
    scales: Tensor | None = None,
) -> tuple[ScoreCall, Arrays]:
    """The arguments of `Cpu.score`. `gradients` (y's and x's) and `values` are to be filled, and
    `factor` multiplies every result. `scales` multiplies the coordinates, and the call is then
    for that tensor alone."""
    y, x, u, v = arrays
    if y is None or x is None or y.dim() < 2 or x.dim() < 2 or x.shape[-2] == 0:
        raise ValueError("A score needs two point sets of the shape (..., points, d).")
    *axes, n, d = of_y = y.shape
    batch, m = tuple(axes), x.shape[-2]
    check_sizes(score.family, n, m, d)
    of_x, of_u, of_v = (*batch, m, d), (*batch, n), (*batch, m)
    u, v, case_weights = (
        None if weights is None else whole(weights).expand(shape)
        for weights, shape in ((u, of_u), (v, of_v), (case_weights, batch))
    )
    tensors = whole(y), whole(x), u, v, *gradients, None, None, case_weights, values
    shapes = *(of_y, of_x, of_u, of_v) * 2, batch, batch
    kept = None if scales is None else _Call(scales)
    address = 0 if kept is None else kept.read(scales, (d,), torch.float64)
    kernel = score.family, parameters, score.times, score.power
    estimator = score.fair, score.both(), _MISSING.get(score.nan_policy, 0)
    problem = batch, n, m, d, *kernel, *estimator, address, factor, 1.0
    is_double = torch.float64 in (y.dtype, x.dtype)
    return ScoreCall(is_double, problem, list(map(_layout, tensors, shapes)), kept), tensors


def _arguments(call: ScoreCall, tensors: Arrays) -> tuple[Any, ...]:
    addresses = [0 if each is None else each.data_ptr() for each in tensors]
    return (call.is_double, torch.get_num_threads(), 0, 0), call.problem, call.layouts, addresses


class Cpu(Native):
    # `score` is what losses use. These serve only a direct call of the operators.
    crps = staticmethod(memberwise.crps)
    crps_gradient = staticmethod(memberwise.crps_gradient)

    def score(self, call: ScoreCall, tensors: Arrays) -> tuple[float, float] | None:
        """Over the entries that are kept, the sum of their weighted losses and that of their case
        weights. None if the points' weights or the median are unusable."""
        return self.module.score(*_arguments(call, tensors))

    def score_work(self, call: ScoreCall, tensors: Arrays) -> list[list[float]]:
        """Each algorithm's counts of work, which are empty where it cannot be used."""
        return self.module.score_work(*_arguments(call, tensors))

    def median_distances(self, points: Tensor, counts: Tensor | None, family: int) -> Tensor:
        """The median non-zero distance among the first `counts` points of each entry of
        (batch, n, d), or zero if there is none."""
        call, (batch, n, d) = _Call(points), points.shape
        context = call.is_double, torch.get_num_threads(), 0, 0
        first, step = call.read(points, points.shape), n * d * points.element_size()
        sizes = [n] * batch if counts is None else counts.clamp(0, n).tolist()
        found = [
            self.module.median_distance(context, family, first + k * step, size, d) if size else 0
            for k, size in zip(range(batch), sizes, strict=True)
        ]
        return points.new_tensor(found, dtype=torch.float64)
