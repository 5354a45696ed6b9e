"""Sums a function over the tiles of a matrix of pairs, and keeps no tile for backward."""

from __future__ import annotations  # which the compiler then need not trace

import functools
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

# From whether the tile is on the diagonal, and each tensor's part for it.
Body = Callable[..., Sequence[Tensor]]


def over_tiles(
    body: Body, roles: str, tensors: Sequence[Tensor], width: int, upper: bool = False
) -> Sequence[Tensor]:
    """`roles` has a letter for each tensor and each result, as in "rcs->rs": r for one that has the
    tile's rows on its axis −2, c for its columns, and s for one that all tiles share. With `upper`,
    the columns are the rows, and tiles below the diagonal are skipped. A pair takes `width`
    numbers."""
    rows, m = tensors[roles.index("r")], tensors[roles.index("c")].shape[-2]
    each_pair = max(1, math.prod(rows.shape[:-2])) * width / (1 if rows.is_cpu else _GPU_TIMES)
    if rows.shape[-2] * m * each_pair <= _MOST_KEPT:
        return body(upper, *tensors)
    room = int(_IN_A_TILE / each_pair)
    height = max(_LEAST_SIDE, math.isqrt(room), room // m)
    sides = height, height if upper else max(_LEAST_SIDE, room // min(rows.shape[-2], height))
    if torch.compiler.is_compiling():
        body = functools.partial(torch.utils.checkpoint.checkpoint, body, use_reentrant=False)
    return _recomputed(body, roles, sides, upper, *tensors)


def _recomputed(*arguments: Any) -> Sequence[Tensor]:
    plain = torch.compiler.is_compiling() or in_forward_mode() or not torch.is_grad_enabled()
    return _summed(*arguments) if plain else _Summed.apply(*arguments)


def _summed(
    body: Body, roles: str, sides: tuple[int, int], upper: bool, *tensors: Tensor
) -> tuple[Tensor, ...]:
    given, made = roles.split("->")
    pairs = zip(tensors, given, strict=True)
    parts = [[a] if role == "s" else a.split(sides[role == "c"], -2) for a, role in pairs]
    totals: list[dict[int, Tensor]] = [{} for _ in made]
    for i in range(len(parts[given.index("r")])):
        for j in range(i if upper else 0, len(parts[given.index("c")])):
            places = {"r": i, "c": j, "s": 0}
            own = [each[places[role]] for each, role in zip(parts, given, strict=True)]
            for total, role, found in zip(totals, made, body(upper and i == j, *own), strict=True):
                place = places[role]
                total[place] = total[place] + found if place in total else found
    return tuple(torch.cat(list(a.values()), -2) if len(a) > 1 else a[0] for a in totals)


class _Summed(torch.autograd.Function):
    """Its backward is another such sum. Unlike torch's checkpoint, it works under torch.func."""

    generate_vmap_rule = True
    forward = staticmethod(_summed)

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
        ctx.arguments = inputs[:4]
        ctx.save_for_backward(*inputs[4:])

    @staticmethod
    def backward(ctx: Any, *upstreams: Tensor) -> tuple[Maybe, ...]:
        (body, roles, *tiling), needed = ctx.arguments, ctx.needs_input_grad[4:]

        def pulled_back(diagonal: bool, *tensors: Tensor) -> Sequence[Tensor]:
            def of_needed(*chosen: Tensor) -> tuple[Tensor, ...]:
                pairs = zip(placed(chosen, needed), tensors, strict=False)
                return tuple(body(diagonal, *[b if a is None else a for a, b in pairs]))

            chosen = [each for each, need in zip(tensors, needed, strict=False) if need]
            return torch.func.vjp(of_needed, *chosen)[1](tensors[len(needed) :])

        made = "".join(role for role, need in zip(roles, needed, strict=False) if need)
        roles = f"{roles.replace('->', '')}->{made}"
        found = _recomputed(pulled_back, roles, *tiling, *ctx.saved_tensors, *upstreams)
        return None, None, None, None, *placed(found, needed)
