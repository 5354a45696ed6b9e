"""The Hilbert–Schmidt independence criterion, from one pass over the tiles of both kernels."""

from __future__ import annotations  # which the compiler then need not trace

import torch
from torch import Tensor

from .._ops.tiled import accumulator
from .matrices import Matrices, unless_finite
from .tiles import Results, over_tiles


def criterion(x: Tensor, y: Tensor, of_x: Matrices, of_y: Matrices, unbiased: bool) -> Tensor:
    """Of paired rows (..., n, d) and (..., n, e). The unbiased form is that of Song and others
    (2012), whose matrices have zero diagonals."""
    n, count, wide = x.shape[-2], len(of_x.parameters), accumulator(x)
    points = of_x.scaled(x), of_y.scaled(y)

    def of_tile(rows: Results, columns: Results | None, parameters: Results) -> Results:
        first = of_x.tile(rows[0], columns[0] if columns else None, parameters[:count])
        second = of_y.tile(rows[1], columns[1] if columns else None, parameters[count:])
        margins = [torch.stack([first.sum(k), second.sum(k)], -1).to(wide) for k in (-1, -2)]
        return (first * second).sum((-2, -1)).to(wide), *margins

    width = max(of_x.width(x.shape[-1]), of_y.width(y.shape[-1]))
    tiles = over_tiles(of_tile, points, None, [*of_x.parameters, *of_y.parameters], width)
    by_block: dict[int, Tensor] = {}
    for i, j, (_, of_rows, of_columns) in tiles:
        by_block[i] = by_block.get(i, 0) + of_rows
        by_block[j] = by_block.get(j, 0) + of_columns
    joint = 2 * torch.stack([each[0] for _, _, each in tiles]).sum(0)
    sums = torch.cat([by_block[k] for k in range(len(by_block))], -2)  # (..., n, 2): of each row
    if not unbiased:
        own = torch.stack([of_x.diagonal(points[0]), of_y.diagonal(points[1])], -1).to(wide)
        joint, sums = joint + (own[..., 0] * own[..., 1]).sum(-1), sums + own
    first, second = sums.unbind(-1)
    totals, rows = first.sum(-1) * second.sum(-1), (first * second).sum(-1)
    if unbiased:
        value = (joint + totals / ((n - 1) * (n - 2)) - 2 * rows / (n - 2)) / (n * (n - 3))
    else:
        value = (joint + totals / n**2 - 2 * rows / n) / n**2
    return value.to(x.dtype) * unless_finite(x, y)
