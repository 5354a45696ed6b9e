"""The Riesz kernel's losses from projections on random directions, which can be sorted."""

import math

import torch
from torch import Tensor

from .._ops.floats import accumulator, full_precision
from .._ops.problems import Inputs
from . import coordinates
from .advice import advised
from .arguments import NAMES, Call, Loss, Method, Parts
from .tensors import working_dtype

_SHORTEST = 1e-15  # a normal draw can be exactly zero, and a reflection needs a direction


def directions_for(count: int, d: int, like: Tensor) -> Tensor:
    """(count, d): uniform on the sphere up to their signs, and orthogonal in blocks of d.

    A block is a product of random reflections (Stewart, 1980), as the Q of a normal matrix is. With
    their vectors as the columns of V, it is I − V T⁻¹ Vᵀ, where T is the upper triangle of VᵀV with
    half its diagonal. A GPU batches those steps, where it would take QR one matrix at a time.
    """
    width = min(count, d)
    shape = (count + width - 1) // width, d, width
    normal = torch.randn(shape, dtype=torch.float32, device=like.device)  # one draw for any dtype
    normal = normal.to(accumulator(like)).tril()
    identity = torch.eye(d, width, dtype=normal.dtype, device=like.device)
    lengths = normal.norm(dim=-2, keepdim=True).clamp(min=_SHORTEST)
    vectors = normal + identity * lengths.copysign(normal)
    with full_precision(like.device):
        triangle = (vectors.mT @ vectors).triu() * (1 - identity[:width] / 2)
        solved = torch.linalg.solve_triangular(triangle, vectors[:, :width].mT, upper=True)
        return (identity - vectors @ solved).mT.reshape(-1, d)[:count].to(like.dtype)


def sliced(method: Method, call: Call, count: int) -> Loss:
    """‖δ‖^β is a multiple of the mean of |θ · δ|^β over directions θ, so each is a batch entry."""
    _, inputs, score, dtype, _, _ = call.flattened()
    (y, x), (u, v, w) = coordinates.stretched(inputs, score), tuple(inputs)[2:5]
    d, beta = y.shape[-1], score.constants[0]
    y, x = coordinates.centred(y, x, working_dtype(y, x), score)
    directions = directions_for(count, d, y)

    def projected(which: int, points: Tensor) -> Tensor:
        with full_precision(points.device):
            found = directions @ points.mT
        if score.drops_entries():  # infinities can cancel to a NaN, which would be left out
            infinite = points.isinf().any(-1) & ~points.isnan().any(-1)
            if score.nan_policy == "omit" and (which or score.both()):
                infinite = (
                    infinite & advised("omitted", NAMES[score.loss][which], points)[..., None]
                )
            found = found.masked_fill(infinite.unsqueeze(-2), math.inf)
        return found.unsqueeze(-1)

    u, v = (each if each is None or each.dim() == 1 else each.unsqueeze(-2) for each in (u, v))
    inputs = Inputs(projected(0, y), projected(1, x), u, v, None if w is None else w.unsqueeze(-1))
    found = method(Call(inputs, inputs, score, y.dtype))
    gammas = math.lgamma((d + beta) / 2) - math.lgamma(d / 2) - math.lgamma((beta + 1) / 2)
    multiple = math.sqrt(math.pi) * math.exp(gammas)

    def over_slices(value: Tensor, is_sum: bool, times: float) -> Tensor:
        value = value.mean(-1) if score.reduction == "none" else value / count if is_sum else value
        return (value * times).to(dtype)

    is_sum = score.reduction == "sum"
    if isinstance(found, Tensor):
        return over_slices(found, is_sum, multiple)
    value, skill, spread = (over_slices(each, is_sum, multiple) for each in tuple(found)[:3])
    return Parts(value, skill, spread, over_slices(found.weight, True, 1))
