"""The median rule for a bandwidth. It stays on the points' device."""

import math
from typing import Any

import torch
from torch import Tensor

from .dispatch import backend_for
from .inspections import Inspection, inspect
from .operation import Maybe, Operation
from .problems import GAUSSIAN, MEDIAN_SUBSAMPLE, Spec

# k² times a multiplier, modulo a prime, has no period that data could share.
_MULTIPLIER, _PRIME = 2654435761, 4294967291


def median_bandwidth(points: Tensor, counted: Maybe, family: int) -> Tensor:
    """Each batch entry's bandwidth by the median rule, over its `counted` points (..., n).

    An entry with a coordinate that is not finite, or with no point counted, gets 1: its loss is NaN
    or dropped in any case.
    """
    return _Median.apply(points.detach(), counted, family)[0]


def with_median(kernel: Spec, parameters: Maybe, points: Tensor, counted: Maybe = None) -> Maybe:
    """The kernel's parameters, which are the median's multiples if it needs those."""
    if not kernel.needs_median(parameters):
        return parameters
    found = median_bandwidth(points, counted, kernel.family)
    return torch.stack([found * each for each in kernel.times or [1.0]], -1)


def subsample_places(size: int | Tensor, device: torch.device) -> Tensor:
    """One place in each of MEDIAN_SUBSAMPLE equal runs of at least so many points."""
    k = torch.arange(MEDIAN_SUBSAMPLE + 1, device=device)
    starts = k * size // MEDIAN_SUBSAMPLE
    return starts[..., :-1] + k[1:].square() * _MULTIPLIER % _PRIME % starts.diff()


def _counted_first(points: Tensor, counted: Tensor) -> tuple[Tensor, Tensor]:
    """Also how many count. The rest repeat the first, so that they cannot change the scale."""
    counts, order = counted.sum(1), counted.byte().argsort(dim=1, descending=True, stable=True)
    spare = torch.arange(order.shape[1], device=points.device) >= counts[:, None]
    return points.take_along_dim(torch.where(spare, order[:, :1], order)[..., None], 1), counts


def _subsample(points: Tensor, counts: Maybe) -> Tensor:
    """Of (batch, n, d). It has two different points if the entry has."""
    size = points.shape[1] if counts is None else counts.clamp(min=MEDIAN_SUBSAMPLE)[:, None]
    places = subsample_places(size, points.device).expand(len(points), -1)
    chosen = points.take_along_dim(places[..., None], 1)
    differs = (points != chosen[:, :1]).any(-1)
    other = points.take_along_dim(differs.byte().argmax(1)[:, None, None], 1)[:, 0]
    chosen[:, -1] = chosen[:, -1].where(differs.gather(1, places).any(1, keepdim=True), other)
    return chosen


class _Median(Inspection, Operation):
    schema = "median_bandwidth(Tensor points, Tensor? counted, int family)"

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        given, counted, family = arguments
        if not given.numel():
            return [given.new_ones(given.shape[:-2])]
        points = given.reshape(-1, *given.shape[-2:])
        finite = points.abs().amax(-1) < math.inf
        if counted is None:
            usable, counts = finite.all(1), None
        else:
            counted = counted.reshape(finite.shape)
            usable = (finite | ~counted).all(1) & counted.any(1)
            points, counts = _counted_first(points, counted)
        if points.shape[1] > MEDIAN_SUBSAMPLE:
            points = _subsample(points, counts)
        found = backend_for(points.device).median_distances(points, counts, family).where(usable, 1)

        def check() -> None:
            if not found.all():
                raise ValueError(
                    'bandwidth="median" needs two different points in each batch entry, and there '
                    "are none. Give the kernel a number as its bandwidth."
                )

        inspect(given, "median", check)
        found = found.where(found != 0, math.nan)
        if family == GAUSSIAN:
            found = (found / math.sqrt(2)).where(usable, 1)
        return [found.to(given.dtype).reshape(given.shape[:-2])]

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        return [arguments[0].new_empty(arguments[0].shape[:-2])]
