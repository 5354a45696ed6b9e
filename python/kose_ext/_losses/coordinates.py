"""The options that change a loss's coordinates before it is computed: masks, weights and slices.
They are plain torch, so they serve every device, every transform and the twins."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._ops.operation import hidden_derivatives
from .._ops.problems import LAPLACIAN
from .._ops.tiled import accumulator, full_precision
from .arguments import Call, Given, Inputs, Options, check_call, working_dtype
from .sides import checked_scales

Method = Callable[[Call], Tensor]


def loss(method: Method, given: Given, options: Options) -> Tensor:
    (inputs, score, dtype), weights = check_call(given, options)
    y, x, u, v, w, bandwidths = inputs
    single = x.shape[-2] == x.shape[-1] == 1 and not score.both  # its entries drop out whole
    if score.nan_policy == "mask" and not single:
        y, x = _masked(y, x, score.both)
    if weights is not None:
        weights = checked_scales("coordinate_weights", weights)
        y, x = _weighted(y, x, weights, score.family != LAPLACIAN, score.drops_entries)
    if w is not None:
        w = checked_scales("case_weights", w)
    call = Call(Inputs(y, x, u, v, w, bandwidths), score, dtype)
    if options.slices is None or y.shape[-1] == 1:
        return method(call)
    return _sliced(method, call, int(options.slices))


def _masked(y: Tensor, x: Tensor, both: bool) -> tuple[Tensor, Tensor]:
    """With zeros in the missing coordinates, or NaN in x if an entry has no others."""
    missing = x.isnan().any(-2, keepdim=True)
    if both:
        missing = missing | y.isnan().any(-2, keepdim=True)
    fill = torch.where(missing.all(-1, keepdim=True), math.nan, 0).to(x.dtype)
    return torch.where(missing, 0, y), torch.where(missing, fill, x)


def _centred(y: Tensor, x: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Less any offset that an entry's points share, so that a product rounds off none of their
    differences. No coordinate moves away from zero."""
    low = torch.minimum(y.detach().amin(-2, keepdim=True), x.detach().amin(-2, keepdim=True))
    high = torch.maximum(y.detach().amax(-2, keepdim=True), x.detach().amax(-2, keepdim=True))
    offset = (low.clamp(min=0) + high.clamp(max=0)).nan_to_num(0, 0, 0).to(dtype)
    return y - offset, x - offset


def _weighted(
    y: Tensor, x: Tensor, weights: Tensor, squared: bool, omits: bool
) -> tuple[Tensor, Tensor]:
    """Stretched so that their plain distances are the weighted ones."""
    if not (hidden_derivatives() or (weights.requires_grad and torch.is_grad_enabled())):
        scales = (weights.sqrt() if squared else weights).to(working_dtype(y, x))
        y, x = _centred(y, x, scales.dtype)
        return y.mul_(scales), x.mul_(scales)
    # A weight of zero would flatten its coordinate, and with it the weight's derivative. This much
    # more changes no distance, and the widest float can still square it.
    weights = weights + torch.finfo(weights.dtype).tiny ** 0.6
    scales = weights.sqrt() if squared else weights

    def stretched(points: Tensor) -> Tensor:
        if not omits:
            return points * scales
        there = ~points.isnan()  # the others must not reach the weights' derivatives
        return (points.where(there, 0) * scales).where(there, math.nan)

    y, x = _centred(y, x, scales.dtype)
    return stretched(y), stretched(x)


def _directions(count: int, d: int, like: Tensor) -> Tensor:
    """(count, d): uniform on the sphere up to their signs, and orthogonal in blocks of d."""
    width = min(count, d)
    shape = (count + width - 1) // width, d, width
    normal = torch.randn(shape, dtype=torch.float32, device=like.device)  # one draw for any dtype
    return torch.linalg.qr(normal.to(accumulator(like))).Q.mT.reshape(-1, d)[:count].to(like.dtype)


def _sliced(method: Method, call: Call, count: int) -> Tensor:
    """‖δ‖^β is a multiple of the mean of |θ · δ|^β over directions θ, so each is a batch entry."""
    (y, x, u, v, w, _), score, dtype = call
    d, beta = y.shape[-1], score.parameters[0]
    y, x = _centred(y, x, working_dtype(y, x))
    directions = _directions(count, d, y)

    def projected(points: Tensor) -> Tensor:
        with full_precision(points.device):
            found = directions @ points.mT
        if score.nan_policy == "omit":  # infinities can cancel to a NaN, which would be left out
            infinite = points.isinf().any(-1) & ~points.isnan().any(-1)
            found = found.masked_fill(infinite.unsqueeze(-2), math.inf)
        return found.unsqueeze(-1)

    u, v = (each if each is None or each.dim() == 1 else each.unsqueeze(-2) for each in (u, v))
    inputs = Inputs(projected(y), projected(x), u, v, None if w is None else w.unsqueeze(-1))
    value = method(Call(inputs, score, y.dtype))
    if score.reduction != "mean":
        value = value / count if score.reduction == "sum" else value.mean(-1)
    gammas = math.lgamma((d + beta) / 2) - math.lgamma(d / 2) - math.lgamma((beta + 1) / 2)
    return (value * (math.sqrt(math.pi) * math.exp(gammas))).to(dtype)
