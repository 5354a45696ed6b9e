"""The arguments of the GPU's fused loss. They mirror `ensemble_score` in csrc/common/gpu.h."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .problems import DTYPES, MISSING, RIESZ, Inputs, Score

_MOST_AXES, _MOST_MEMBERS, _MOST_LONG_MEMBERS = 6, 64, 16
_SHORTEST = 64  # coordinates, below which a warp's sums over its lanes are most of its work
_MOST_TILES, _LONGEST_STRIDE = 2**31, 2**32
_REDUCE = {"mean": 0, "sum": 1, "none": 2}

Layout = tuple[int, tuple[int, ...]] | None  # a dtype and strides, unless the array is absent


def _vector(inputs: Inputs, score: Score) -> Sequence[int]:
    """Its shape, or none for the CRPS."""
    shape = inputs.y.shape[-score.vector_axes() :]
    return shape if math.prod(shape) != 1 else ()


def suits(inputs: Inputs, score: Score) -> bool:
    """Of arranged inputs."""
    y, x, rank = inputs.y, inputs.x, inputs.y.dim() - score.vector_axes() - 1
    if score.family != RIESZ or score.both() or x.shape[rank] != 1 or inputs.v is not None:
        return False
    if (
        max(rank, score.vector_axes()) > _MOST_AXES
        or not 0 < math.prod(y.shape[:rank]) < _MOST_TILES
    ):
        return False
    for each in y, x:
        if each.numel() >= _LONGEST_STRIDE and max(each.stride()) >= _LONGEST_STRIDE:
            return False
    if not (vector := _vector(inputs, score)):
        return score.parameters[0] == 1 and inputs.c is None and y.shape[rank] <= _MOST_MEMBERS
    narrow = torch.float64 not in (y.dtype, x.dtype)
    return (
        narrow
        and y.shape[rank] <= _MOST_LONG_MEMBERS
        and _SHORTEST <= math.prod(vector) < _MOST_TILES
    )


def state_size(inputs: Inputs, score: Score) -> int:
    *batch, n = inputs.y.shape[: -score.vector_axes()]
    return 1 + (math.prod(batch) * (3 + n * (n + 1) // 2) if _vector(inputs, score) else 0)


def layout(tensor: Tensor | None, shape: Sequence[int], skipped: int = 0) -> Layout:
    if tensor is None:
        return None
    return DTYPES[tensor.dtype], (0,) * skipped + tensor.expand(shape).stride()


class EnsembleCall(NamedTuple):
    """A checked call, which holds for any tensors of the same shapes, strides and dtypes."""

    is_double: bool
    device: torch.device
    problem: tuple[Any, ...]
    inputs: list[Layout]  # the layouts of y, x and the three weights
    gradients: list[Layout]

    @staticmethod
    def of(inputs: Inputs, score: Score, gradients: Sequence[Tensor | None]) -> "EnsembleCall":
        y, x, u, _, w, c, _ = inputs
        if not suits(inputs, score) or any(a is not None and a.device != y.device for a in inputs):
            raise ValueError(f"The CUDA loss cannot take members of shape {tuple(y.shape)}.")
        *batch, n = y.shape[: -score.vector_axes()]
        whole = y.shape[len(batch) + 1 :]
        shapes = y.shape, (*batch, 1, *whole)
        layouts = [*map(layout, (y, x, u, w), (*shapes, (*batch, n), batch))]
        layouts.append(layout(c, whole, len(batch) + 1))
        estimator = score.parameters[0], score.fair, score.spread_weight
        policies = MISSING.get(score.nan_policy, 0), _REDUCE[score.reduction]
        problem = batch, _vector(inputs, score), n, *estimator, *policies
        is_double = torch.float64 in (y.dtype, x.dtype)
        return EnsembleCall(
            is_double, y.device, problem, layouts, [*map(layout, gradients, shapes)]
        )


def plain_energy(y: Tensor, x: Tensor) -> list[Tensor]:
    """The fair energy score's sum over (batch, n, d) and (batch, 1, d), and its gradient."""
    to_x, to_y, n = y - x, y[:, :, None] - y[:, None], y.shape[1]
    far, apart = (each.norm(dim=-1, keepdim=True) for each in (to_x, to_y))
    gradient = (to_x / far).nan_to_num() - (to_y / apart).nan_to_num().sum(2) / (n - 1)
    return [far.sum() / n - apart.sum() / (2 * n * (n - 1)), gradient / n]
