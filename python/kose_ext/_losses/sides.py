"""A loss's point sets with their values checked, their missing points left out and their weights
normalised, and the bandwidths that follow from them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._ops.floats import accumulator
from .._ops.inspections import required
from .._ops.medians import median_bandwidth, with_median
from .._ops.problems import FAMILIES, MEDIAN, Inputs, Score, Setting
from .._ops.torch_internals import hidden_derivatives
from .advice import advised
from .arguments import NAMES
from .coordinates import stretched
from .shapes import CASE_WEIGHTS_HINT
from .tensors import working_dtype

_THERE = " and not negative. Only those of points that are left out may be NaN."


class Side(NamedTuple):
    """One of a loss's two point sets."""

    points: Tensor  # (..., size, d), in the dtype to compute in
    weights: Tensor | None = None  # (..., size), summing to one, in the widest float
    present: Tensor | None = None  # (...), how many points have weight


def checked_point_weights(name: str, weights: Tensor, fair: float) -> Tensor:
    """Weights for each entry may leave one too few points, which makes it NaN. Those that all the
    entries share may not."""
    weights = weights.to(accumulator(weights))
    usable = ((weights >= 0) & (weights < math.inf)).all(-1)
    message = f"{name} must be finite and not negative"
    if weights.dim() > 1:
        usable = usable & advised("weights", name, weights)
        return required(weights, usable.unsqueeze(-1), f"{message}.{CASE_WEIGHTS_HINT}")
    least, remedy = (2, " With only one, pass unbiased=False.") if fair else (1, "")
    usable = usable & ((weights > 0).sum(-1) >= least)
    return required(weights, usable[None], f"{message}, with at least {least} positive.{remedy}")


def fair_share(score: Score, which: int) -> float:
    """The U-statistic's share in the term within a set. Set 0 is y, and set 1 is x."""
    return score.fair * (score.both() or not which)


def side_of(which: int, points: Tensor, weights: Tensor | None, score: Score) -> Side:
    name, weight_name = NAMES[score.loss][which::2]
    observed, fair = which or score.both(), fair_share(score, which)
    policy = "propagate" if score.nan_policy == "mask" and not which else score.nan_policy
    if policy == "raise":
        message = f'{name} has NaN or infinite values. Remove them, or pass nan_policy="omit".'
        points = required(points, points.isfinite().all(-1, keepdim=True), message, always=True)
    if weights is not None and policy == "omit":  # a point that is left out needs no weight
        blank = weights.isnan()
        weights, message = weights.masked_fill(blank, 0), f"{weight_name} must be finite"
        usable = points.isnan().any(-1, keepdim=True) | ~blank.unsqueeze(-1)
        points = points + required(torch.zeros_like(points[..., :1]), usable, message + _THERE)
    if weights is not None:
        weights = checked_point_weights(weight_name, weights, fair).expand(points.shape[:-1])
        if not (hidden_derivatives() or weights.requires_grad):
            # A point of weight zero may be a fill value, which must not set the entry's units.
            points = points.where((weights != 0).unsqueeze(-1) | ~points.isfinite(), 0)
    if policy in ("omit", "mask"):  # a mask has left a NaN only in entries that it emptied
        present = ~points.isnan().any(-1)
        if policy == "omit" and observed and points.shape[-1] > 1:
            present = present & advised("omitted", name, points).unsqueeze(-1)
        points = points.where(present.unsqueeze(-1), 0)
        weights = present.to(accumulator(points)) if weights is None else weights * present
    if weights is None:
        return Side(points)
    total = weights.sum(-1, keepdim=True)
    return Side(points, weights / total.where(total > 0, 1), (weights != 0).sum(-1))


def _counted(side: Side) -> Tensor:
    if side.weights is None:
        return torch.ones_like(side.points[..., 0], dtype=torch.bool)
    return side.weights > 0


def _for_the_median(y: Side, x: Side, score: Score) -> tuple[Tensor, Tensor | None]:
    sides = (y, x) if score.both() else (x,)
    counted = None
    if any(side.weights is not None for side in sides):
        counted = torch.cat([_counted(side) for side in sides], -1)
        for side in sides:  # an entry that drops out needs no bandwidth
            counted = counted & _counted(side).any(-1, keepdim=True)
    return torch.cat([side.points.detach() for side in sides], -2), counted


def sides_of(inputs: Inputs, score: Score) -> tuple[Side, Side]:
    y, x = stretched(inputs, score)
    dtype = working_dtype(y, x)
    return side_of(0, y.to(dtype), inputs.u, score), side_of(1, x.to(dtype), inputs.v, score)


def bandwidths(given: Tensor | None, y: Side, x: Side, score: Score) -> Tensor | None:
    """A kernel's tensor of parameters, checked, or the multiples of the median that it needs."""
    if score.kernel().needs_median(given):
        return with_median(score.kernel(), given, *_for_the_median(y, x, score))
    if given is None or score.family not in FAMILIES:
        return given
    given = given.to(y.points.dtype)
    usable = (given > 0) & (given < math.inf)
    return required(given, usable, "bandwidth must be positive and finite.")


def settings_of(inputs: Inputs, y: Side, x: Side, score: Score) -> list[Setting]:
    """The parameters to average over. A sum that has all the median's pairs is left to find it."""
    if score.constants:
        return [Setting.of(score.constants)]
    if inputs.parameters is not None:
        given = bandwidths(inputs.parameters, y, x, score)
        assert given is not None
        return [Setting(each, []) for each in given.unbind(-1)]
    if score.both() and y.weights is None and x.weights is None:
        return [Setting(MEDIAN, list(score.times))]
    median = median_bandwidth(*_for_the_median(y, x, score), score.family)
    return [Setting(median, list(score.times))]
