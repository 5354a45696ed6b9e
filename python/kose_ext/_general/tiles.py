"""Goes through the pairs of some points a tile at a time, and keeps no tile for backward."""

from __future__ import annotations  # which the compiler then need not trace

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.utils.checkpoint
from torch import Tensor

from .._ops.operation import Maybe, placed
from .._ops.torch_internals import in_forward_mode

# Pairs, over the whole batch: the most that are kept for backward, and beyond that in a tile.
_MOST_KEPT, _IN_A_TILE = 1 << 21, 1 << 19
_GPU_TIMES = 16  # so that a launch has enough to do
_LEAST_SIDE = 32
# Kept tiles of one set are cut in so many each way, to skip those below the diagonal, if it has
# so many points.
_CUTS, _WORTH_CUTTING = 4, 512

Results = tuple[Tensor, ...]


class _Recomputed(torch.autograd.Function):
    """function(*tensors). Unlike torch's checkpoint it works under torch.func, and its backward
    keeps nothing either."""

    generate_vmap_rule = True

    @staticmethod
    def forward(function: Callable[..., Results], *tensors: Tensor) -> Results:
        return function(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Results) -> None:
        ctx.function = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *upstreams: Tensor) -> tuple[Maybe, ...]:
        function, needed = ctx.function, ctx.needs_input_grad[1:]

        def pulled_back(*tensors: Tensor) -> Results:
            def of_needed(*chosen: Tensor) -> Results:
                pairs = zip(placed(chosen, needed), tensors, strict=False)
                return function(*[given if own is None else own for own, given in pairs])

            chosen = [each for each, need in zip(tensors, needed, strict=False) if need]
            return torch.func.vjp(of_needed, *chosen)[1](tensors[len(needed) :])

        return None, *placed(recomputed(pulled_back, *ctx.saved_tensors, *upstreams), needed)


def recomputed(function: Callable[..., Results], *tensors: Tensor) -> Results:
    if torch.compiler.is_compiling():
        return torch.utils.checkpoint.checkpoint(function, *tensors, use_reentrant=False)
    if in_forward_mode() or not torch.is_grad_enabled():
        return function(*tensors)
    return _Recomputed.apply(function, *tensors)


def over_tiles(
    function: Callable[[Results, Results | None, Results], Results],
    first: Results,
    second: Results | None,
    parameters: Sequence[Tensor],
    width: int,
) -> list[tuple[int, int, Results]]:
    """Each tile's block of rows, its block of columns, and its `function` of those and the
    parameters. A set is some tensors (..., points, k). Without a second, the tiles are those on and
    above the first's diagonal, and one on it has no columns. A pair takes `width` numbers."""
    (*batch, n, _), m = first[0].shape, (second or first)[0].shape[-2]
    each_pair = max(1, math.prod(batch)) * width / (1 if first[0].is_cpu else _GPU_TIMES)
    keeps = n * m * each_pair <= _MOST_KEPT
    if keeps:
        height, length = (n // _CUTS + 1, 0) if second is None and n >= _WORTH_CUTTING else (n, m)
    else:
        room = int(_IN_A_TILE / each_pair)
        height = max(_LEAST_SIDE, math.isqrt(room), room // m)
        length = max(_LEAST_SIDE, room // min(n, height))

    def blocks(tensors: Results, size: int) -> list[Results]:
        if size >= tensors[0].shape[-2]:
            return [tensors]
        return list(zip(*[each.split(size, -2) for each in tensors], strict=True))

    def of_tensors(*tensors: Tensor) -> Results:
        count, end = len(first), len(tensors) - len(parameters)
        return function(tensors[:count], tensors[count:end] or None, tensors[end:])

    rows, found = blocks(first, height), []
    for j, column in enumerate(rows if second is None else blocks(second, length)):
        for i, row in enumerate(rows[: j + 1] if second is None else rows):
            tensors = *row, *(() if second is None and i == j else column), *parameters
            found.append(
                (i, j, of_tensors(*tensors) if keeps else recomputed(of_tensors, *tensors))
            )
    return found
