"""The Hilbert–Schmidt independence criterion, from the tiles of two kernel matrices K and L.

It is Σ Kᵢⱼ (Lᵢⱼ − aᵢ − aⱼ) divided by a count of pairs, where subtracting the a's centres the rows
and columns of L. The unbiased form is that of Song and others (2012), which leaves out the
diagonals.
"""

from __future__ import annotations  # which the compiler then need not trace

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._ops.geometry import Tile, spans
from .._ops.operation import Maybe
from .._ops.problems import Arrays, Wanted
from .._ops.profiles import PullBack
from .._ops.sweep import added
from .._ops.tiled import accumulator
from .matrices import Matrices, unless_finite
from .quick import either_way, finished, geometry_for
from .tiles import Results, over_tiles


def criterion(x: Tensor, y: Tensor, of_x: Matrices, of_y: Matrices, unbiased: bool) -> Tensor:
    """Of paired rows (..., n, d) and (..., n, e)."""
    x, y = of_x.scaled(x), of_y.scaled(y)
    own = None if unbiased else torch.stack([of_x.diagonal(x), of_y.diagonal(y)], -2)
    return either_way(
        lambda tensors, wanted: _swept(of_x, of_y, tensors, wanted),
        lambda *tensors: _composed(of_x, of_y, *tensors),
        *(x, y, own, *of_x.parameters, *of_y.parameters),
    )


def _divisor(n: int, unbiased: bool) -> int:
    return n * (n - 3) if unbiased else n * n


def _value(joint: Tensor, sums: Tensor, own: Maybe) -> tuple[Tensor, Tensor]:
    """Also both matrices' margins. Off the diagonals, `joint` is Σ K L, and `sums` (..., 2, n) are
    those of their rows. `own` is the diagonals, for the biased form."""
    n = sums.shape[-1]
    if own is None:
        margins = (sums - sums.sum(-1, keepdim=True) / (2 * (n - 1))) / (n - 2)
    else:
        joint, sums = joint + own.prod(-2).sum(-1, dtype=joint.dtype), sums + own
        margins = (sums - sums.sum(-1, keepdim=True) / (2 * n)) / n
    value = joint - 2 * (sums[..., 0, :] * margins[..., 1, :]).sum(-1)
    return value / _divisor(n, own is None), margins


def _composed(
    of_x: Matrices, of_y: Matrices, x: Tensor, y: Tensor, own: Maybe, *parameters: Tensor
) -> Tensor:
    count, wide = len(of_x.parameters), accumulator(x)

    def of_tile(rows: Results, columns: Results | None, parameters: Results) -> Results:
        first = of_x.tile(rows[0], columns[0] if columns else None, parameters[:count])
        second = of_y.tile(rows[1], columns[1] if columns else None, parameters[count:])
        sums = [torch.stack([first.sum(k), second.sum(k)], -2).to(wide) for k in (-1, -2)]
        return (first * second).sum((-2, -1)).to(wide), *sums

    width = max(of_x.width(x.shape[-1]), of_y.width(y.shape[-1]))
    tiles = over_tiles(of_tile, (x, y), None, parameters, width)
    by_block: dict[int, Tensor] = {}
    for i, j, (_, of_rows, of_columns) in tiles:
        by_block[i] = by_block.get(i, 0) + of_rows
        by_block[j] = by_block.get(j, 0) + of_columns
    joint = 2 * torch.stack([each[0] for _, _, each in tiles]).sum(0)
    sums = torch.cat([by_block[k] for k in range(len(by_block))], -1)
    return _value(joint, sums, own)[0].to(x.dtype) * unless_finite(x, y)


def _swept(of_x: Matrices, of_y: Matrices, tensors: Sequence[Any], wanted: Wanted) -> list[Maybe]:
    """One pass finds the value and the margins. The gradient in each matrix is the other one
    centred, which takes a second."""
    (*batch, n, _), cut = tensors[0].shape, 3 + len(of_x.parameters)
    places, wide = (slice(3, cut), slice(cut, None)), accumulator(tensors[0])
    geometries, kernels = [], []
    for k, kernel in enumerate((of_x, of_y)):
        geometries.append(geometry_for(kernel.family, tensors[k], None, n, (wanted[k], False)))
        kernels.append(kernel.linearised(batch, tensors[places[k]], wanted[k], wanted[places[k]]))
    rooms = [each.room for each in geometries]
    all_spans = spans(n, n, math.inf if math.inf in rooms else min(rooms))

    def measured(span: tuple[slice, slice]) -> list[tuple[Tile, Tensor, PullBack]]:
        tiles = [each.measure(*span) for each in geometries]
        return [(tile, *kernel(tile)) for tile, kernel in zip(tiles, kernels, strict=True)]

    sums = tensors[0].new_zeros((math.prod(batch), 2, n), dtype=wide)
    joint = sums.new_zeros(len(sums))
    for rows, columns in all_spans:
        both = measured((rows, columns))
        square = both[0][0].square()
        for k, (_, values, _) in enumerate(both):
            if square:
                values.diagonal(0, 1, 2).zero_()
            sums[:, k, rows].add_(values.sum(2))
            if square < values.shape[2]:
                sums[:, k, columns.start + square : columns.stop].add_(values[..., square:].sum(1))
        products = both[0][1] * both[1][1]
        if 0 < square < products.shape[2]:
            products[..., square:].mul_(2)
        joint.add_(products.sum((1, 2)), alpha=1 if square else 2)
    own = None if tensors[2] is None else tensors[2].reshape(sums.shape)
    value, margins = _value(joint, sums, own)

    margins, share = margins.to(tensors[0].dtype), 1 / _divisor(n, own is None)
    pulled = [k for k in (0, 1) if wanted[k] or any(wanted[places[k]])]
    to_parameters: list[Arrays] = [(), ()]
    for rows, columns in reversed(all_spans) if pulled else ():
        both = both if (rows, columns) == all_spans[-1] else measured((rows, columns))
        for k in pulled:
            (tile, _, pull_back), other = both[k], margins[:, 1 - k]
            upstream = (both[1 - k][1] - other[:, rows, None]).sub_(other[:, None, columns])
            if square := tile.square():
                upstream.diagonal(0, 1, 2).zero_()
            if square < upstream.shape[2]:  # where each pair stands once
                upstream[..., square:].mul_(2)
            slopes, *parts = pull_back(upstream)
            to_parameters[k] = added(to_parameters[k], parts)
            if wanted[k] and slopes is not None:
                geometries[k].pull(tile, slopes)
    found = [each.gradients()[0] for each in geometries]
    found.append((own - 2 * margins).flip(1) if own is not None and wanted[2] else None)
    for totals, place in zip(to_parameters, places, strict=True):
        found += totals or [None] * len(tensors[place])
    finite = geometries[0].finite() * geometries[1].finite()
    return finished(
        [value, *(a if a is None else a.mul_(share) for a in found)], finite, tensors[0]
    )
