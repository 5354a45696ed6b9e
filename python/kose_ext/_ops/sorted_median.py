"""Median distances by torch's sort, for devices other than the CPU. Nothing synchronises."""

from collections.abc import Callable

import torch
from torch import Tensor

from .floats import unit_for
from .problems import LAPLACIAN

_MOST_DISTANCES = 2**24  # at once
# Points are scaled to this size. It leaves float32 the most room for the squares of short
# distances, with none of long ones overflowing.
_SIZE_EXPONENT = 48


def median_distances(
    matrix: Callable[[Tensor, bool], Tensor], points: Tensor, counts: Tensor | None, family: int
) -> Tensor:
    """The median non-zero distance among the first `counts` points of each entry of (batch, n, d),
    or zero if there is none. `matrix(points, taxicab)` gives L₁ or squared Euclidean distances."""
    size, taxicab = points.shape[1], family == LAPLACIAN
    if size < 2:
        return points.new_zeros(len(points))
    step = max(1, _MOST_DISTANCES // size**2)
    if len(points) > step:
        parts = points.split(step)
        of_parts = [None] * len(parts) if counts is None else counts.split(step)
        each = zip(parts, of_parts, strict=True)
        return torch.cat([median_distances(matrix, *part, family) for part in each])

    scale = unit_for(points.abs().amax((1, 2)), _SIZE_EXPONENT)
    index = torch.arange(size, device=points.device)
    used = index[:, None] < index
    if counts is not None:
        used = used & (index < counts[:, None, None])
    found = matrix(points * scale[:, None, None], taxicab).where(used, 0).flatten(1)
    count = (found != 0).sum(1, keepdim=True)
    places = (count - torch.arange(2, device=count.device)).div(2, rounding_mode="trunc")
    middle = found.sort(descending=True).values.gather(1, places)
    return (middle if taxicab else middle.sqrt()).mean(1) / scale
