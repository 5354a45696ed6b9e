"""A pairwise sum of many long points on a GPU: torch's matrix products, a strip of the upper
triangle at a time, between our own steps in csrc/common/products.h. Nothing is read back."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._lib.structs import ProductStrip, Workspace
from .native import _PairCall
from .problems import LAPLACIAN, MEDIAN, Arrays, Pairs, Wanted

# Estimates. With fewer points or coordinates, the passes over the strip or over the centred points
# cost more than differences do. A longer product may be added up in too long a chain.
_FEWEST_POINTS, _SHORTEST, _LONGEST = 32, 64, 16384
_IN_A_STRIP = 1 << 24  # pairs, over the whole batch
_FRAME, _TALLY = 4, 3  # doubles


def suits(pairs: Pairs, y: Tensor) -> bool:
    long = _SHORTEST <= y.shape[-1] <= _LONGEST
    return pairs.family != LAPLACIAN and long and y.shape[-2] >= _FEWEST_POINTS


def height(batch: int, size: int) -> int:
    """Of a strip. Where the batch is large, the strip is no larger than the points."""
    return max(_SHORTEST, _IN_A_STRIP // max(1, batch * size))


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
    rows, most = n + (m if pairs.xx else 0), height(batch, n + m)
    room = empty(min(rows, most) * (n + m)).view(-1)
    for top in range(0, rows, most):
        bottom = min(rows, top + most)
        left = n if m and not (pairs.yy or pairs.xx) else top
        shape = batch, bottom - top, n + m - left
        strip = room[: batch * shape[1] * shape[2]].view(shape)
        torch.bmm(centred[:, top:bottom], centred[:, left:].mT, out=strip)
        step("strip_terms", ProductStrip(strip.data_ptr(), top, shape[1], left), ratios)
        if field is None:
            continue
        if wanted[0] or bottom > n:
            field[:, top:bottom].baddbmm_(strip, centred[:, left:])
        first, last = max(bottom, left, 0 if wanted[0] else n), n + m if wanted[1] else n
        if first < last:
            slopes = strip[..., first - left : last - left].mT
            field[:, first:last].baddbmm_(slopes, centred[:, top:bottom])
    step("finish_products", gradients, value)
    return call.outputs
