"""Any kernel's pairwise sum, by one sweep or by a composition of tiles."""

from __future__ import annotations  # which the compiler then need not trace

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._ops import dispatch
from .._ops.operation import Maybe, placed
from .._ops.problems import Pairs, Wanted
from .._ops.profiles import Bounded
from .._ops.sweep import Sum, sweep
from .._ops.tiled import accumulator
from .matrices import Matrices, unless_finite
from .quick import either_way, finished, geometry_for
from .tiles import Results, over_tiles

_MOST_STORED = 1 << 22  # pairs of one entry, as in csrc/cpu/choice.cpp
_WIDEST_MIXTURE = 2.0**20  # of two bandwidths, so that float32 holds their ratio squared


def pair_sums(kernel: Matrices, y: Tensor, x: Maybe, u: Maybe, v: Maybe, terms: Sum) -> Tensor:
    """For each batch entry, of `scaled` points. Absent weights are ones."""

    def quick(tensors: Sequence[Any], wanted: Wanted) -> Sequence[Maybe]:
        if found := _natively(kernel, terms, tensors, wanted):
            return found
        geometry = geometry_for(kernel.family, tensors[0], tensors[1], terms.rows(), wanted[:2])
        of_tile = kernel.linearised(tensors[0].shape[:-2], tensors[4:], any(wanted[:2]), wanted[4:])
        found = sweep(terms, geometry, terms.tiles(geometry), of_tile, tensors[:4], wanted)
        return finished(found, geometry.finite(), tensors[0])

    def composed(y: Tensor, x: Maybe, u: Maybe, v: Maybe, *parameters: Tensor) -> Tensor:
        finite = unless_finite(*([y] if x is None else [y, x]))

        def side(points: Tensor, weights: Maybe) -> Results:
            points = points * finite[..., None, None]  # so that a NaN reaches every gradient
            if u is None and v is None:
                return (points,)
            weights = torch.ones_like(points[..., 0]) if weights is None else weights
            return points, weights.unsqueeze(-1)

        first = side(y, u)
        blocks: list[tuple[float, Results, Results | None]] = [(terms.yy, first, None)]
        if x is not None:
            blocks += [(terms.yx, first, second := side(x, v)), (terms.xx, second, None)]
        sums = [share * _block(kernel, a, b, parameters) for share, a, b in blocks if share]
        return sum(sums[1:], sums[0]).to(y.dtype) * finite

    return either_way(quick, composed, y, x, u, v, *kernel.parameters)


def _natively(kernel: Matrices, terms: Sum, tensors: Sequence[Any], wanted: Wanted) -> list[Maybe]:
    """Nothing, unless the CPU's stored matrix can take the bandwidths that all entries share."""
    kernels, profile = dispatch.cpu_kernels(), kernel.function
    if not (kernels and tensors[0].is_cpu and isinstance(profile, Bounded)):
        return []
    bandwidths = tensors[4].flatten().tolist() if tensors[4].dim() == 2 else []
    if not bandwidths or max(bandwidths) > _WIDEST_MIXTURE * min(bandwidths):
        return []
    if terms.rows() * (terms.n + terms.m) > _MOST_STORED:
        return []
    pairs = Pairs(kernel.family, 1.0, terms.yy, terms.yx, terms.xx, None, profile.power)
    value, *gradients = kernels.bandwidth_sums(pairs, tensors[:4], bandwidths, wanted[:4])
    return [value, *placed(gradients, wanted)]


def _block(
    kernel: Matrices, first: Results, second: Results | None, parameters: Sequence[Tensor]
) -> Tensor:
    """Σ u v k between two sets, or over the pairs i < j of one, in the widest float. Each is its
    points, and then any weights (..., points, 1), which both have or neither."""

    def of_tile(rows: Results, columns: Results | None, parameters: Results) -> Results:
        found = kernel.tile(rows[0], columns[0] if columns else None, parameters)
        if len(rows) == 1:
            return (found.sum((-2, -1)).to(accumulator(found)),)
        sums = (found * (columns or rows)[1].mT).sum(-1).to(accumulator(found))
        return ((sums * rows[1][..., 0]).sum(-1),)

    width = kernel.width(first[0].shape[-1])
    sums = [each[0] for _, _, each in over_tiles(of_tile, first, second, parameters, width)]
    return sums[0] if len(sums) == 1 else torch.stack(sums).sum(0)
