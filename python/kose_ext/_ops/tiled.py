"""The pairwise operations in plain torch, by differences and a tile at a time. The formulas are
those of csrc/common/kernels.h and curvature.h."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .floats import accumulator
from .problems import GAUSSIAN, INVERSE_MULTIQUADRIC, RIESZ, Arrays, Pairs, Wanted

_TILE_ELEMENTS = 2**21


def blocks(pairs: Pairs, arrays: Arrays) -> Iterator[tuple[int, int, float]]:
    """(row set, column set, coefficient) for the ordered pairs of sets that count; y is set 0."""
    for row, column, each in (0, 0, pairs.yy), (0, 1, pairs.yx), (1, 0, pairs.yx), (1, 1, pairs.xx):
        if each and arrays[row] is not None and arrays[column] is not None:
            yield row, column, each


def spoil(results: list[Tensor], arrays: Arrays) -> list[Tensor]:
    """The results, contiguous and in the points' dtype, and NaN for entries with a coordinate
    that is not finite."""
    points = [each for each in arrays[:2] if each is not None]
    finite = torch.stack([each.isfinite().flatten(-2).all(-1) for each in points]).all(0)
    return [
        each.to(points[0].dtype)
        .where(finite[(...,) + (None,) * (each.dim() - finite.dim())], math.nan)
        .contiguous()
        for each in results
    ]


class _Patch(NamedTuple):
    """k = value, ∇k = slope · direction, and ∇²k w = bend (direction · w) direction + lone · w."""

    rows: slice
    columns: slice
    value: Tensor  # (..., rows, columns), with self-pairs at zero
    slope: Tensor
    bend: Tensor
    lone: Tensor
    direction: Tensor  # (..., rows, columns, d)


def _terms(pairs: Pairs, delta: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    if pairs.family == RIESZ:
        beta = pairs.parameter
        largest = delta.abs().amax(-1, keepdim=True)  # so that squares stay in range
        unit = delta / largest.where(largest > 0, 1)
        length = unit.square().sum(-1, keepdim=True).sqrt()  # `norm` drifts on long sums
        r, direction = (largest * length)[..., 0], unit / length.clamp(min=1)
        slope = (-beta / 2 * r ** (beta - 1)).where(r > 0, 0)
        lone = (slope / r).where(r > 0, -1.0 if beta == 2 else 0.0)
        if pairs.is_absolute(delta.shape[-1]):
            lone = torch.zeros_like(lone)
        return -(r**beta) / 2, slope, (beta - 2) * lone, lone, direction
    h = pairs.parameter if pairs.bandwidths is None else pairs.bandwidths[..., None, None]
    scaled = delta / (h if isinstance(h, float | int) else h[..., None])
    if pairs.family == GAUSSIAN:
        value = torch.exp(-scaled.square().sum(-1) / 2)
        return value, -value / h, value / h / h, -value / h / h, scaled
    if pairs.family == INVERSE_MULTIQUADRIC:
        length = scaled.square().sum(-1)
        value = torch.exp(-pairs.power * length.log1p())
        slope = -2 * pairs.power * value / (1 + length) / h
        return value, slope, -2 * (pairs.power + 1) * slope / (1 + length) / h, slope / h, scaled
    value = torch.exp(-scaled.abs().sum(-1))
    return value, -value / h, value / h / h, torch.zeros_like(value), delta.sign()


def _tiles(pairs: Pairs, a: Tensor, b: Tensor, within: bool) -> Iterator[_Patch]:
    room = max(1, _TILE_ELEMENTS // max(1, a[..., 0, :].numel()))
    height = min(a.shape[-2], max(math.isqrt(room), room // max(1, b.shape[-2])))
    width = height if within else max(1, room // height)
    for i in range(0, a.shape[-2], height):
        for j in range(0, b.shape[-2], width):
            rows, columns = slice(i, i + height), slice(j, j + width)
            value, *rest = _terms(pairs, a[..., rows, None, :] - b[..., None, columns, :])
            if within and i == j:
                value.diagonal(dim1=-2, dim2=-1).zero_()
            yield _Patch(rows, columns, value, *rest)


def _filled(arrays: Arrays, like: Arrays, fill: float) -> list[Tensor]:
    """All four arrays, with `fill` where one is absent."""
    y = like[0]
    assert y is not None
    x = y[..., :0, :] if like[1] is None else like[1]
    shapes = y.shape, x.shape, y.shape[:-1], x.shape[:-1]
    return [y.new_full(s, fill) if a is None else a for a, s in zip(arrays, shapes, strict=True)]


def _zeros(full: list[Tensor]) -> list[Tensor]:
    return [each.new_zeros(each.shape, dtype=accumulator(each)) for each in full]


def pair_sums(pairs: Pairs, arrays: Arrays, wanted: Wanted) -> list[Tensor]:
    full = _filled(arrays, arrays, 1)
    sums = _zeros(full)
    for row, column, coefficient in blocks(pairs, arrays):
        for tile in _tiles(pairs, full[row], full[column], row == column):
            own, w = full[2 + row][..., tile.rows, None], full[2 + column][..., None, tile.columns]
            sums[2 + row][..., tile.rows] += coefficient * (w * tile.value).sum(-1)
            if wanted[row]:
                pulls = ((w * tile.slope)[..., None] * tile.direction).sum(-2)
                sums[row][..., tile.rows, :] += coefficient * own * pulls
    value = ((sums[2] * full[2]).sum(-1) + (sums[3] * full[3]).sum(-1)) / 2
    return spoil([value, *(s for s, want in zip(sums, wanted, strict=True) if want)], arrays)


def curvature(pairs: Pairs, arrays: Arrays, tangents: Arrays, wanted: Wanted) -> list[Tensor]:
    full, moves = _filled(arrays, arrays, 1), _filled(tangents, arrays, 0)
    sums = _zeros(full)
    for row, column, coefficient in blocks(pairs, arrays):
        for tile in _tiles(pairs, full[row], full[column], row == column):
            own, d_own = (each[2 + row][..., tile.rows, None] for each in (full, moves))
            w, d_w = (
                coefficient * each[2 + column][..., None, tile.columns] for each in (full, moves)
            )
            velocity = (
                moves[row][..., tile.rows, None, :] - moves[column][..., None, tile.columns, :]
            )
            along = (tile.direction * velocity).sum(-1)
            by_direction = (d_own * w + own * d_w) * tile.slope + own * w * tile.bend * along
            sums[row][..., tile.rows, :] += (
                by_direction[..., None] * tile.direction
                + (own * w * tile.lone)[..., None] * velocity
            ).sum(-2)
            sums[2 + row][..., tile.rows] += (d_w * tile.value + w * tile.slope * along).sum(-1)
    return spoil([s for s, want in zip(sums, wanted, strict=True) if want], arrays)


def contraction(pairs: Pairs, y: Tensor, x: Tensor, jacobian: Tensor) -> list[Tensor]:
    out = y.new_zeros((*jacobian.shape[:-2], x.shape[-2]), dtype=accumulator(y))
    for tile in _tiles(pairs, y, x, within=False):
        gradient = tile.slope[..., None] * tile.direction
        for q, tangent in enumerate(jacobian.unbind(-3)):
            out[..., q, tile.columns] += (gradient * tangent[..., tile.rows, None, :]).sum((-3, -1))
    return spoil([pairs.yx * out], (y, x))
