"""A pairwise sum of many long points on a GPU: torch's matrix products, a tile of the upper
triangle at a time, between our own steps in csrc/common/products.h. Nothing is read back."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._lib.structs import ProductTile, Workspace
from .native import _PairCall
from .problems import LAPLACIAN, MEDIAN, Arrays, Pairs, Wanted

# Points of up to this many bytes go to the narrow kernel: kWidestNarrow in csrc/cuda/pairs.cuh.
_WIDEST_NARROW = 256
# Estimates. With fewer points, the passes over the centred points cost more than differences do. A
# longer product may be added up in too long a chain.
_FEWEST_POINTS, _LONGEST = 32, 16384
_IN_A_TILE, _LEAST_SIDE = 1 << 24, 64  # the first is in pairs, over the whole batch
_FRAME, _TALLY = 4, 3  # doubles


def suits(pairs: Pairs, y: Tensor) -> bool:
    long = _WIDEST_NARROW // y.element_size() < y.shape[-1] <= _LONGEST
    return pairs.family != LAPLACIAN and long and y.shape[-2] >= _FEWEST_POINTS


def side(batch: int) -> int:
    """Of a square tile. Where the batch is large, the tile is smaller than the points."""
    return max(_LEAST_SIDE, math.isqrt(_IN_A_TILE // max(1, batch)))


def _cut(begin: int, end: int, most: int) -> Iterator[tuple[int, int]]:
    """Into even parts, so that none is too small to fill the GPU."""
    parts = -((begin - end) // most)
    return itertools.pairwise(begin + (end - begin) * k // parts for k in range(parts + 1))


def _tiles(pairs: Pairs, batch: int, n: int, m: int) -> Iterator[tuple[int, int, int, int]]:
    """The top, bottom, left and right of each. They are wider where the rows are few."""
    for top, bottom in _cut(0, n + (m if pairs.xx else 0), side(batch)):
        first = n if m and not (pairs.yy or pairs.xx) else top
        for left, right in _cut(first, n + m, side(batch) ** 2 // (bottom - top)):
            yield top, bottom, left, right


def pair_sums(
    run: Callable[..., None], pairs: Pairs, arrays: Arrays, wanted: Wanted, ratios: Sequence[float]
) -> list[Tensor]:
    """`run` launches a step. The kernels are those at `ratios` of the bandwidth, and a median's is
    at the least of `pairs.times`."""
    median = pairs.parameter == MEDIAN
    call = _PairCall(
        pairs._replace(parameter=min(pairs.times or [1.0])) if median else pairs, arrays
    )
    value, gradients = call.write(call.batch), call.write_all(wanted)
    batch, n, m, d = call.pairs[:4]
    if not batch:
        return call.outputs

    def empty(*shape: int, dtype: torch.dtype = call.dtype) -> Tensor:
        return torch.empty((batch, *shape), dtype=dtype, device=call.device)

    frames, tallies = empty(_FRAME, dtype=torch.float64), empty(n + m, _TALLY, dtype=torch.float64)
    centred, field = empty(n + m, d), empty(n + m, d) if any(wanted[:2]) else None
    work = Workspace(
        frames=frames.data_ptr(),
        tallies=tallies.data_ptr(),
        centred=centred.data_ptr(),
        field=0 if field is None else field.data_ptr(),
        median=median,
    )

    def step(name: str, *arguments: Any) -> None:
        run(name, call, call.pairs, call.arrays, work, *arguments)

    step("centre_points")
    tiles = list(_tiles(pairs, batch, n, m))
    room = empty(max((b - a) * (d - c) for a, b, c, d in tiles)).view(-1)
    for top, bottom, left, right in tiles:
        shape = batch, bottom - top, right - left
        tile = room[: math.prod(shape)].view(shape)
        torch.bmm(centred[:, top:bottom], centred[:, left:right].mT, out=tile)
        step("tile_terms", ProductTile(tile.data_ptr(), top, shape[1], left, shape[2]), ratios)
        if field is None:
            continue
        if wanted[0] or bottom > n:
            field[:, top:bottom].baddbmm_(tile, centred[:, left:right])
        first, last = max(bottom, left, 0 if wanted[0] else n), min(right, n + m * wanted[1])
        if first < last:
            slopes = tile[..., first - left : last - left].mT
            field[:, first:last].baddbmm_(slopes, centred[:, top:bottom])
    step("finish_products", gradients, value)
    return call.outputs
