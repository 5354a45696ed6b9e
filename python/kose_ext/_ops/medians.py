"""The median rule for a bandwidth. It stays on the points' device."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .dispatch import backend_for
from .inspections import Inspection, inspect
from .operation import Maybe, Operation
from .problems import GAUSSIAN, MEDIAN_SUBSAMPLE


def median_bandwidth(points: Tensor, counted: Maybe, family: int) -> Tensor:
    """Each batch entry's bandwidth by the median rule, over its `counted` points (..., n).

    An entry with a coordinate that is not finite, or with no point counted, gets 1: its loss is NaN
    or dropped in any case.
    """
    reads_counts = counted is not None and points.shape[-2] > MEDIAN_SUBSAMPLE
    return (_CountedMedian if reads_counts else _Median).apply(points.detach(), counted, family)[0]


@functools.lru_cache(maxsize=16)
def _places(size: int) -> np.ndarray:
    """Fixed, but irregular, so that periodic data cannot line up with it."""
    if size <= MEDIAN_SUBSAMPLE:
        return np.arange(MEDIAN_SUBSAMPLE)
    return np.random.default_rng(0).choice(size, MEDIAN_SUBSAMPLE, replace=False)


@functools.lru_cache(maxsize=16)
def _places_on(size: int, device: torch.device) -> Tensor:
    return torch.from_numpy(_places(size)).to(device)


def _subsample(points: Tensor, counted: Maybe) -> tuple[Tensor, Maybe]:
    """Of (batch, n, d), the points to use, and how many of them, from the first, count."""
    size, device = points.shape[1], points.device
    if counted is None:
        if size > MEDIAN_SUBSAMPLE:
            points = points[:, _places_on(size, device)]
        return points, None
    counts, order = counted.sum(1), counted.byte().argsort(dim=1, descending=True, stable=True)
    if size > MEDIAN_SUBSAMPLE:
        places = np.stack([_places(each) for each in counts.tolist()])
        order = order.gather(1, torch.from_numpy(places).to(device))
    spare = torch.arange(order.shape[1], device=device) >= counts[:, None]
    order = torch.where(spare, order[:, :1], order)  # so that they cannot change the scale
    return points.take_along_dim(order[..., None], 1), counts.clamp(max=MEDIAN_SUBSAMPLE)


def _across_the_whole(entry: Tensor, common: Tensor) -> Tensor:
    """Two different points, where the subsample has only the `common` one."""
    others = entry[(entry != common).any(-1)]
    return torch.cat([common[None], others[:1]])[None]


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
            usable = finite.all(1)
        else:
            counted = counted.reshape(finite.shape)
            usable = (finite | ~counted).all(1) & counted.any(1)
        chosen, counts = _subsample(points, counted)
        medians = backend_for(points.device).median_distances
        found = medians(chosen, counts, family).where(usable, 1)

        def look_further() -> None:
            for index in [] if found.all() else (found == 0).nonzero()[:, 0].tolist():
                entry = points[index] if counted is None else points[index][counted[index]]
                found[index] = medians(_across_the_whole(entry, chosen[index, 0]), None, family)[0]
                if not found[index]:
                    raise ValueError(
                        'bandwidth="median" needs two different points in each batch entry, and '
                        "there are none. Give the kernel a number as its bandwidth."
                    )

        inspect(points, "median", look_further)
        found = found.where(found != 0, math.nan)
        if family == GAUSSIAN:
            found = (found / math.sqrt(2)).where(usable, 1)
        return [found.to(given.dtype).reshape(given.shape[:-2])]

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        return [arguments[0].new_empty(arguments[0].shape[:-2])]


class _CountedMedian(_Median):
    schema = "counted_median_bandwidth(Tensor points, Tensor? counted, int family)"
    synchronises = True
