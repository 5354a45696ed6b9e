"""A loss's point sets with their values checked, their missing points left out and their weights
normalised, and the bandwidths that follow from them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._ops.inspections import required
from .._ops.medians import median_bandwidth
from .._ops.problems import MEDIAN, Inputs, Score, Setting
from .._ops.tiled import accumulator
from .._ops.torch_internals import hidden_derivatives
from .advice import advised
from .arguments import NAMES, working_dtype
from .coordinates import stretched
from .shapes import CASE_WEIGHTS_HINT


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


def _side(which: int, points: Tensor, weights: Tensor | None, score: Score) -> Side:
    name, weight_name = NAMES[score.loss][which::2]
    observed, fair = which or score.both(), fair_share(score, which)
    policy = "propagate" if score.nan_policy == "mask" and not which else score.nan_policy
    if policy == "raise":
        message = f'{name} has NaN or infinite values. Remove them, or pass nan_policy="omit".'
        points = required(points, points.isfinite().all(-1, keepdim=True), message, always=True)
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


def median(y: Side, x: Side, score: Score) -> Tensor:
    sides = (y, x) if score.both() else (x,)
    counted = None
    if any(side.weights is not None for side in sides):
        counted = torch.cat([_counted(side) for side in sides], -1)
        for side in sides:  # an entry that drops out needs no bandwidth
            counted = counted & _counted(side).any(-1, keepdim=True)
    points = torch.cat([y.points.detach(), x.points.detach()], -2) if score.both() else x.points
    return median_bandwidth(points, counted, score.family)


def sides_of(inputs: Inputs, score: Score) -> tuple[Side, Side]:
    points = stretched(inputs, score)
    dtype = working_dtype(*points)
    return _side(0, points[0].to(dtype), inputs.u, score), _side(
        1, points[1].to(dtype), inputs.v, score
    )


def checked_bandwidths(given: Tensor, dtype: torch.dtype) -> Tensor:
    given = given.to(dtype)
    usable = (given > 0) & (given < math.inf)
    return required(given, usable, "bandwidth must be positive and finite.")


def prepare(
    inputs: Inputs, score: Score, leaves_median: bool = False
) -> tuple[Side, Side, list[Setting]]:
    """The two sets, and the parameters to average over. Every error that depends on the tensors'
    values is raised here, unless it `leaves_median` to a sum that has all the same pairs."""
    y, x = sides_of(inputs, score)
    if score.parameters:
        return y, x, [Setting.of(score.parameters)]
    if inputs.bandwidths is not None:
        given = checked_bandwidths(inputs.bandwidths, y.points.dtype)
        return y, x, [Setting(each, []) for each in given.unbind()]
    leaves_median = leaves_median and score.both() and y.weights is None and x.weights is None
    return y, x, [Setting(MEDIAN if leaves_median else median(y, x, score), list(score.times))]
