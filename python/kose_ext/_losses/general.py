"""The general form: a kernel score or a squared MMD from pairwise sums, for any device and
derivative."""

from __future__ import annotations  # which the compiler then need not trace

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._ops.inspections import required
from .._ops.operation import Maybe
from .._ops.pairs import Terms, coefficients, pair_sums
from .._ops.problems import FAMILIES, RIESZ, Arrays, Inputs, Score, Setting
from .._ops.torch_internals import hidden_derivatives, is_readable
from .._pairs.sums import pair_sum
from .arguments import Call, Loss, Parts
from .coordinates import checked_weights
from .own_kernels import function_of
from .sides import Side, settings_of, sides_of


def on_pair_sums(call: Call) -> Loss:
    y, x = sides_of(inputs := call.flat(), call.score)
    settings = settings_of(inputs, y, x, call.score)

    def terms(within: float, between: float) -> Tensor:
        each = [from_pair_sums(y, x, call.score, own, within, between) for own in settings]
        return each[0] if len(each) == 1 else torch.stack(each).mean(0)

    return from_terms(terms, y, x, call)


def on_tiles(call: Call) -> Loss:
    y, x = sides_of(call.flat(), call.score)
    kernel = function_of(call, y, x)

    def sums(arrays: Sequence[Any], *shares: float) -> Tensor:
        (a, b, u, v), (yy, yx, xx) = arrays, coefficients(arrays, *shares)
        blocks = (yy, a, None, u, None), (yx, a, b, u, v), (xx, b, None, v, None)
        found = [each[0] * pair_sum(kernel, *each[1:]) for each in blocks if each[0]]
        return sum(found[1:], found[0])

    def self_pairs(side: Side) -> Tensor:
        shares = shares_of(side)
        return (shares.square() * kernel.diagonal(side.points, shares != 0)).sum(-1)

    def terms(within: float, between: float) -> Tensor:
        return from_sums(sums, self_pairs, y, x, call.score, within, between)

    return from_terms(terms, y, x, call)


def from_terms(terms: Callable[[float, float], Tensor], y: Side, x: Side, call: Call) -> Loss:
    """`terms` gives each entry's loss, from the weights of the term within y and of that between
    the sets."""
    score, case_weights = call.score, call.inputs.w

    def finished(values: Tensor) -> Tensor:
        own, kept = _dropped(values, y, x, score, case_weights)
        return reduced(own, kept, case_weights, score.reduction, score.keep).to(call.dtype)

    if not score.parts:
        return finished(_floored(terms(score.spread_weight, 1), y, score))
    skill = terms(0, 1)
    spread = -2 * terms(1, 0) + 0 * skill  # which a NaN in x spoils too
    value = _floored(skill - score.spread_weight / 2 * spread, y, score)
    kept = _dropped(skill, y, x, score, case_weights)[1]
    weight = total_weight(skill, kept, case_weights, score.reduction, score.keep).to(call.dtype)
    return Parts(finished(value), finished(skill), finished(spread), weight)


def total_weight(
    values: Tensor, kept: Maybe, weights: Maybe, how: str, keep: Sequence[int] = ()
) -> Tensor:
    each = how == "none"
    found = reduced(torch.ones_like(values), kept, weights, "none" if each else "sum", keep)
    return found if kept is None or not each else found.where(kept, 0)


def by_groups(each: Sequence[Tensor], score: Score, keep: Sequence[int]) -> Sequence[Tensor]:
    """Reduces the four parts of each case, which have their case weights already."""
    weights = each[3]
    total = _summed(weights, keep)
    found = [_summed(a.where(weights != 0, 0), keep) for a in each[: 3 if score.parts else 1]]
    if score.reduction == "mean":
        found = [_divided(a, total) for a in found]
    return [*found, total]


def results(score: Score, *tensors: Any) -> Sequence[Tensor]:
    """Those of the fused operator, from its arguments."""
    call = Call.of(Inputs(*tensors), score)
    found = on_pair_sums(call) if score.family in FAMILIES else on_tiles(call)
    return [found] if isinstance(found, Tensor) else found


def _floored(values: Tensor, y: Side, score: Score) -> Tensor:
    """Lifts to zero what only rounding can have made negative, leaving its derivatives.

    The V-statistic is a squared norm, plus a mean distance in the energy score. For β ≤ 1 and
    equal weights, the fair energy score is a mean of triangle inequalities.
    """
    riesz = score.family == RIESZ
    if score.spread_weight > 1 or not score.definite:
        return values
    if score.fair == 0 and (riesz or score.both()):
        return values - values.detach().clamp(max=0)
    if not riesz or score.both() or score.constants[0] > 1:
        return values
    excess = values.detach().clamp(max=0)
    if y.weights is not None:
        even = (y.weights == 0) | (y.weights == y.weights.amax(-1, keepdim=True))
        excess = excess.where(even.all(-1), 0)
    return values - excess


def _dropped(values: Tensor, y: Side, x: Side, score: Score, cases: Maybe) -> tuple[Tensor, Maybe]:
    """Entries with too few points for the estimator are NaN. They are kept unless their case
    weight is zero, or a NaN policy has left them no observation."""
    if y.present is None and x.present is None:
        return values, None
    of_y, of_x = (
        torch.full_like(values, a.points.shape[-2]) if a.present is None else a.present
        for a in (y, x)
    )
    observed = (of_x > 0) & (of_y > 0) if score.both() else of_x > 0
    fewest = torch.minimum(of_y, of_x) if score.both() else of_y
    defined = observed & (fewest >= (2 if score.fair else 1))
    kept = observed if score.drops_entries() else None
    if cases is not None:
        counts = defined | (cases != 0)
        kept = counts if kept is None else kept & counts
    return values.where(defined, math.nan), kept


def reduced(
    values: Tensor, kept: Maybe, weights: Maybe, how: str, keep: Sequence[int] = ()
) -> Tensor:
    """Over the entries that are kept. Only the others' case weights may be NaN."""
    if weights is not None and kept is not None:
        blank = weights.isnan()
        message = "case_weights must be finite and not negative, but where a case is left out."
        values = required(values, ~(blank & kept), message)
        weights = weights.masked_fill(blank, 0)
    if weights is not None:
        weights = checked_weights("case_weights", weights, values.dtype)
    if kept is not None:
        values, weights = values.where(kept, 0), kept if weights is None else weights * kept
    if weights is not None:
        values = values * weights
    if how == "none":
        return values if kept is None else values.where(kept, math.nan)
    if how == "sum" or weights is None:
        return _summed(values, keep, mean=how == "mean")
    return _divided(_summed(values, keep), _summed(weights.expand_as(values), keep))


def _summed(values: Tensor, keep: Sequence[int], mean: bool = False) -> Tensor:
    axes = [k for k in range(values.dim()) if k not in keep]
    return values if not axes else values.mean(axes) if mean else values.sum(axes)


def _divided(sums: Tensor, total: Tensor) -> Tensor:
    """With no weight, the mean is NaN and has no gradient."""
    if is_readable(total) and not total.dim() and total.item() > 0:
        return sums / total
    return (sums / total.where(total > 0, 1)).where(total > 0, math.nan)


def from_pair_sums(
    y: Side, x: Side, score: Score, setting: Setting, own: float, between: float
) -> Tensor:
    """The formula on the backend's kernels."""
    (parameter, times), bandwidths = setting, None
    if isinstance(parameter, Tensor):
        if parameter.requires_grad or hidden_derivatives():
            y, x = _follow_bandwidth(y, x, parameter)
        bandwidths, parameter = parameter.detach().expand(y.points.shape[:-2]), 1.0

    def sums(arrays: Sequence[Any], *shares: float) -> Tensor:
        terms: Any = score.family, parameter, *shares, score.power, times
        return pair_sums(arrays[0], arrays[1], arrays[2], arrays[3], bandwidths, Terms(*terms))

    def self_pairs(side: Side) -> Tensor | float:
        if score.family == RIESZ:
            return 0.0
        return 1 / side.points.shape[-2] if side.weights is None else side.weights.square().sum(-1)

    return from_sums(sums, self_pairs, y, x, score, own, between)


def from_sums(
    sums: Callable[..., Tensor],
    self_pairs: Callable[[Side], Tensor | float],
    y: Side,
    x: Side,
    score: Score,
    own: float,
    between: float,
) -> Tensor:
    """A formula, from sums((y, x, u, v), yy, yx, xx, fair) as `Terms` describes them, and from a
    set's Σ w² k(z, z)."""
    fair, sides = score.fair, [(a, b) for a, b in ((y, own), (x, float(score.both()))) if b]
    found: list[Any] = []
    if y.weights is None and x.weights is None:
        arrays: Arrays = y.points, x.points if between else None, None, None
        found.append(sums(arrays, float(own), -2.0 * between, float(score.both()), fair))
    else:
        for side, share in sides:
            weights = None if side.weights is None else for_pairs(side.weights, fair).to(y.points)
            arrays = side.points, None, weights, None
            found.append(share * sums(arrays, 1.0, 0.0, 0.0, fair if weights is None else 0.0))
        if between:
            found.append(sums((y.points, x.points, _weights(y), _weights(x)), 0.0, -2.0, 0.0, 0.0))
    if fair < 1 and sides:  # the V-statistic's self-pairs
        found.append((1 - fair) * sum([share * self_pairs(side) for side, share in sides]))
    return sum(found[1:], found[0]).to(y.points.dtype)


def shares_of(side: Side) -> Tensor:
    """Its weights, or equal ones."""
    if side.weights is not None:
        return side.weights
    return torch.full_like(side.points[..., 0], 1 / side.points.shape[-2])


def _weights(side: Side) -> Tensor | None:
    return None if side.weights is None else side.weights.to(side.points.dtype)


def for_pairs(weights: Tensor, fair: float) -> Tensor:
    """Weights with the U-statistic's divisor in them, which keeps tiny ones within float32. It is
    1 − Σw², summed over pairs so that one dominant weight does not cancel."""
    total = 2 * (weights[..., 1:] * weights[..., :-1].cumsum(-1)).sum(-1, keepdim=True)
    return weights * (fair / total.where(total > 0, 1) + (1 - fair)).sqrt()


def _follow_bandwidth(y: Side, x: Side, bandwidth: Tensor) -> tuple[Side, Side]:
    """The same points, carrying the bandwidth's derivatives.

    The loss at bandwidth h is that at a fixed h₀ of the points stretched by h₀ / h. The stretch is
    exactly 1, and is taken about a point among the others so that its derivative does not cancel.
    """
    excess = (bandwidth.detach() / bandwidth - 1)[..., None, None]
    if y.weights is None:
        centre = y.points.detach().mean(-2, keepdim=True)
    else:
        centre = (y.points * y.weights.unsqueeze(-1)).detach().sum(-2, keepdim=True)
    centre = centre.to(y.points.dtype)
    first, second = (
        Side(side.points + excess * (side.points - centre), side.weights, side.present)
        for side in (y, x)
    )
    return first, second
