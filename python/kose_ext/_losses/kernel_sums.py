"""`kernel_sum` from a checked call, and its weighted mean where the kernel underflows."""

from __future__ import annotations  # which the compiler then need not trace

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._ops import dispatch
from .._ops.floats import accumulator
from .._ops.problems import FAMILIES, GAUSSIAN, LAPLACIAN, RIESZ
from .._ops.torch_internals import are_plain, hidden_derivatives
from .._pairs import functions
from .._pairs.sums import PointSums, point_sums
from .._pairs.tiles import over_tiles
from .arguments import Call
from .own_kernels import recorded
from .sides import Side, bandwidths

_FAINT = 1e-6  # a sum of kernel values below this is done again
_PAIRS_AT_ONCE = 1 << 22


def kernel_sum(call: Call, x: Tensor, y: Tensor, values: Tensor, normalize: bool) -> Tensor:
    """The tensors share their batch axes and their dtype."""
    own, parameters = call, call.inputs.parameters
    if call.function is not None:
        own = recorded(call)
        parameters = own.inputs.parameters
    elif call.score.family in FAMILIES:
        parameters = bandwidths(parameters, Side(x), Side(y), call.score)
    if parameters is not None:
        parameters = parameters.to(x.dtype).expand(*x.shape[:-2], -1)
    if normalize:
        values = torch.cat([values, torch.ones_like(values[..., :1])], -1)
    if own.function is not None:
        sums = point_sums(functions.of_custom(own.function, x), x, y, values)
    else:
        natively = PointSums.is_native(own.score.kernel(), x, parameters)
        natively = natively and dispatch.may_be_native(x)
        sums = PointSums.call(natively, (x, y, values, parameters), *own.score.kernel())
    if not normalize:
        return sums

    faint = sums[..., -1:].abs() < _FAINT
    found = sums[..., :-1] / sums[..., -1:].masked_fill(faint, 1)
    if torch.compiler.is_compiling() or hidden_derivatives() or not are_plain([x]):
        return found.where(~faint, _steady_mean(call, parameters, x, y, values))
    rows = faint.movedim(-2, 0).flatten(1).any(1).nonzero()[:, 0]
    if not len(rows):
        return found
    again = _steady_mean(call, parameters, x.index_select(-2, rows), y, values)
    return found.index_copy(-2, rows, again)


def _logarithm(family: int, power: float, matrix: Tensor, *bandwidths: Tensor) -> Tensor:
    """Of the sum of the kernels."""
    if family in (GAUSSIAN, LAPLACIAN):
        each = [matrix * (-0.5 / (h * h) if family == GAUSSIAN else -1 / h) for h in bandwidths]
    else:
        each = [-power * (matrix / (h * h)).log1p() for h in bandwidths]
    return each[0] if len(each) == 1 else torch.stack(each).logsumexp(0)


def _steady_mean(call: Call, parameters: Tensor | None, *tensors: Tensor) -> Tensor:
    """In the widest float. A kernel with a bandwidth has each row divided by its largest term."""
    x, y, values = (each.to(accumulator(each)) for each in tensors)
    score = call.score
    if call.function is not None:
        sums = point_sums(functions.of_custom(call.function, x), x, y, values)
    elif score.family == RIESZ:
        sums = point_sums(functions.of_spec(score.kernel(), None, x, y), x, y, values)
    else:
        _, _, own, unit, _ = functions.of_spec(score.kernel(), parameters, x, y)
        logarithm = functions.Function(
            score.family, lambda *given: _logarithm(score.family, score.power, *given), own, unit
        )
        x, y, width = logarithm.scaled(x), logarithm.scaled(y), logarithm.width(x.shape[-1])
        with torch.no_grad():
            step = max(1, _PAIRS_AT_ONCE // max(1, width * math.prod(x.shape[:-1])))
            tops = (logarithm.tile(x, each, own, None).amax(-1, True) for each in y.split(step, -2))
            top = x.new_full((), -math.inf)
            for each in tops:
                top = top.maximum(each.detach())

        def body(_: bool, a: Tensor, top: Tensor, b: Tensor, *rest: Tensor) -> Sequence[Tensor]:
            return ((logarithm.tile(a, b, rest[1:], None) - top).exp() @ rest[0],)

        (sums,) = over_tiles(body, f"rrcc{'s' * len(own)}->r", [x, top, y, values, *own], width)
    return (sums[..., :-1] / sums[..., -1:]).to(tensors[0].dtype)
