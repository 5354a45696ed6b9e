"""An ensemble that many cases share, whose spread is then computed once."""

import math
from typing import Any

from torch import Tensor

from .._ops.problems import FAMILIES, Inputs, Score
from .._pairs.functions import unless_finite
from .._pairs.sums import PointSums
from . import general
from .arguments import Call, Loss
from .sides import settings_of, side_of
from .tensors import working_dtype

# With fewer members, or less work on their pairs, it is quicker to repeat that in each case.
_FEWEST_MEMBERS, _LEAST_WORK = 32, 1 << 21


def _is_alike(call: Call) -> bool:
    """Whether nothing makes the ensemble or its kernel differ from case to case."""
    score, (_, _, u, _, _, c, parameters) = call.score, call.inputs
    fixed = score.family in FAMILIES and bool(score.constants) and parameters is None
    same = not score.both() and c is None and (u is None or u.dim() == 1)
    return call.shared is not None and fixed and same


def _pooled(call: Call, members: Tensor, points: Tensor) -> tuple[Tensor, list[int], list[int]]:
    """The observations with the axes along which the ensemble is shared moved next to their own,
    and those axes before and after."""
    batch = call.batch()
    axes = [k for k in range(len(batch)) if members.shape[k] != batch[k]]
    last = list(range(len(batch) - len(axes), len(batch)))
    return points if axes == last else points.movedim(axes, last), axes, last


def as_one_case(call: Call) -> Call:
    """A plain mean over the cases is the score against all their observations."""
    score, (_, _, u, v, w, _, _) = call.score, call.inputs
    plain = score.reduction == "mean" and not (score.parts or score.drops_entries() or score.keep)
    if call.shared is None or not (plain and v is None and w is None and _is_alike(call)):
        return call
    members = call.shared.flatten(-score.vector_axes())
    points, axes, last = _pooled(call, members, call.inputs.x.flatten(-score.vector_axes()))
    inputs = Inputs(members.squeeze(axes), points.flatten(last[0], -2), u)
    fields: Any = "kernel_score", *tuple(score)[1:-2]  # less `dim` and `over`
    return Call(inputs, inputs, Score(*fields), call.dtype) if points.numel() else call


def suits(call: Call) -> bool:
    if call.shared is None or not _is_alike(call):
        return False
    n, m = (each.shape[-1 - call.score.vector_axes()] for each in (call.shared, call.inputs.x))
    if call.score.nan_policy == "mask" and m * call.d() > 1:
        return False
    return n >= _FEWEST_MEMBERS and math.prod(call.batch()) * n * n * call.d() >= _LEAST_WORK


def on_pair_sums(call: Call) -> Loss:
    score, inputs = call.score, call.flat()
    assert call.shared is not None
    members = call.shared.flatten(-score.vector_axes())
    dtype = working_dtype(members, inputs.x)
    y = side_of(0, members.to(dtype), inputs.u, score)
    x = side_of(1, inputs.x.to(dtype), inputs.v, score)
    (setting,) = settings_of(Inputs(y.points, x.points), y, x, score)

    # The cases that share an ensemble pool their observations, less any that would spoil the rest.
    finite = unless_finite(x.points)
    points = (x.points * finite[..., None, None]).where(~finite.isnan()[..., None, None], 0)
    points, pooled, last = _pooled(call, members, points)
    own = y.points.squeeze(pooled), general.shares_of(y).to(dtype).squeeze(pooled).unsqueeze(-1)
    tensors = points.flatten(last[0], -2), *own, None
    sums = PointSums.call(True, tensors, *score.kernel()).view(points.shape[:-1])
    skill = -2 * (sums.movedim(last, pooled) * general.shares_of(x)).sum(-1).to(dtype) * finite

    def terms(within: float, between: float) -> Tensor:
        spread = general.from_pair_sums(y, y, score, setting, within, 0) if within else 0
        return between * skill + spread

    return general.from_terms(terms, y, x, call)
