"""Masks and coordinate weights, as a change of the points. It is the twin of csrc/cpu/stretch.h."""

import math

import torch
from torch import Tensor

from .._ops.floats import accumulator
from .._ops.inspections import required
from .._ops.problems import DOT, LAPLACIAN, Inputs, Score
from .._ops.torch_internals import hidden_derivatives, is_readable
from .tensors import working_dtype

# An area weight cos(90°) comes out as −4e-8 in float32, which must not count as negative.
_ROUNDING = 1e-6
_MODERATE = 2.0**20  # weights of this size leave float32 room for a mean and its gradient


def checked_weights(name: str, weights: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Case or coordinate weights, in the widest float, or in `dtype` if that is seen to do."""
    if not weights.numel():
        return weights
    if dtype is not None and is_readable(weights):
        least, largest = map(float, weights.detach().aminmax())
        if least >= 0 and 1 / _MODERATE < largest < _MODERATE:
            return weights.to(dtype)
    weights = weights.to(accumulator(weights))
    given = weights.detach()
    usable = (given >= -_ROUNDING * given.amax()) & (given < math.inf)
    return required(
        weights - given.clamp(max=0), usable, f"{name} must be finite and not negative."
    )


def _scales_of(weights: Tensor, score: Score) -> Tensor:
    """What multiplies the coordinates, so that their plain distances are the weighted ones."""
    return weights if score.family == LAPLACIAN else weights.sqrt()


def stretched(inputs: Inputs, score: Score) -> tuple[Tensor, Tensor]:
    y, x = (
        _masked(inputs.y, inputs.x, score.both())
        if score.nan_policy == "mask"
        else (inputs.y, inputs.x)
    )
    if inputs.c is None:
        return y, x
    return _weighted(y, x, checked_weights("coordinate_weights", inputs.c), score)


def _masked(y: Tensor, x: Tensor, both: bool) -> tuple[Tensor, Tensor]:
    """With zeros in the missing coordinates, or NaN in x if an entry has no others."""
    missing = x.isnan().any(-2, keepdim=True)
    if both:
        missing = missing | y.isnan().any(-2, keepdim=True)
    fill = torch.where(missing.all(-1, keepdim=True), math.nan, 0).to(x.dtype)
    return torch.where(missing, 0, y), torch.where(missing, fill, x)


def centred(y: Tensor, x: Tensor, dtype: torch.dtype, score: Score) -> tuple[Tensor, Tensor]:
    """Less any offset that an entry's points share, so that a product rounds off none of their
    differences. No coordinate moves away from zero."""
    if score.family == DOT:  # which depends on the origin
        return y.to(dtype, copy=True), x.to(dtype, copy=True)
    lows = highs = [y.detach(), x.detach()]
    if score.nan_policy == "omit":
        lows, highs = ([each.nan_to_num(end) for each in lows] for end in (math.inf, -math.inf))
    low = torch.minimum(*(each.amin(-2, keepdim=True) for each in lows))
    high = torch.maximum(*(each.amax(-2, keepdim=True) for each in highs))
    offset = (low.clamp(min=0) + high.clamp(max=0)).nan_to_num(0, 0, 0).to(dtype)
    return y - offset, x - offset


def _weighted(y: Tensor, x: Tensor, weights: Tensor, score: Score) -> tuple[Tensor, Tensor]:
    if not (hidden_derivatives() or (weights.requires_grad and torch.is_grad_enabled())):
        scales = _scales_of(weights, score).to(working_dtype(y, x))
        y, x = centred(y, x, scales.dtype, score)
        return y.mul_(scales), x.mul_(scales)
    # A weight of zero would flatten its coordinate, and with it the weight's derivative. This much
    # more changes no distance, and the widest float can still square it.
    scales = _scales_of(weights + torch.finfo(weights.dtype).tiny ** 0.6, score)

    def scaled(points: Tensor) -> Tensor:
        if not score.drops_entries():
            return points * scales
        there = ~points.isnan()  # the others must not reach the weights' derivatives
        return (points.where(there, 0) * scales).where(there, math.nan)

    y, x = centred(y, x, scales.dtype, score)
    return scaled(y), scaled(x)
