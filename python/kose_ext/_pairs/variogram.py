"""The variogram score, over tiles of the pairs of coordinates."""

from __future__ import annotations  # which the compiler then need not trace

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._ops import dispatch
from .._ops.floats import accumulator
from .._ops.operation import Maybe
from .._ops.twinned import Twinned
from .tiles import over_tiles


class Uniform(Twinned):
    """`score` with equal weights on the members, and one observation."""

    schema = (
        "variogram(Tensor y, Tensor x, Tensor? scales, Tensor? pair_weights, Tensor? upstream, "
        "float order, float fair, int[] wanted)"
    )

    @staticmethod
    def twin(*arguments: Any) -> Tensor:
        (y, x, *rest), n = arguments, arguments[0].shape[-2]
        in_pairs = y.new_full((n,), (n * max(1, n - 1)) ** -0.5)
        return score(y, x, (y.new_full((n,), 1 / n), in_pairs, y.new_ones(1)), *rest)

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        cpu, (order, fair, wanted) = dispatch.cpu_kernels(), arguments[5:]
        assert cpu is not None
        return cpu.variogram(arguments[:4], order, fair, wanted[:2])


def score(
    y: Tensor,
    x: Tensor,
    weights: Sequence[Tensor],
    scales: Maybe,
    pair_weights: Maybe,
    order: float,
    fair: float,
) -> Tensor:
    """For each batch entry, of members (..., n, d) and observations (..., m, d).

    `weights` are the members', theirs again so that the products of different ones add up to 1,
    and the observations'. Each ordered pair of coordinates counts for its `pair_weights` (d, d),
    times its two `scales` (..., d).
    """
    n, points = y.shape[-2], torch.cat([y, x], -2).mT  # (..., d, n + m)
    shared = tuple(each[..., None, None, :] for each in weights)

    def of_pairs(deltas: Tensor, u: Tensor, in_pairs: Tensor, v: Tensor) -> Tensor:
        apart = deltas != 0  # a root has no derivative at zero, so it is given none to take there
        powers = (deltas.abs().where(apart, 1) ** order).where(apart, 0)
        errors = powers - (powers[..., n:] * v).sum(-1, keepdim=True)
        found = (1 - fair) * (errors[..., :n] * u).sum(-1).square()
        if fair:  # as a sum over pairs, which one dominant weight does not cancel
            each = errors[..., :n] * in_pairs
            found = found + 2 * fair * (each[..., 1:] * each[..., :-1].cumsum(-1)).sum(-1)
        return found + (errors[..., n:].square() * v).sum(-1)

    def body(diagonal: bool, rows: Tensor, columns: Tensor, *rest: Tensor) -> Sequence[Tensor]:
        found = of_pairs(rows.unsqueeze(-2) - columns.unsqueeze(-3), *rest[4:7])
        found = found * rest[0] * rest[1].mT
        if pair_weights is not None:
            i, j = rest[2], rest[3].mT
            found = found * ((rest[7][i, j] + rest[7][j, i]) / 2)
        # A tile on the diagonal has each pair in both orders, and zeros between.
        return ((1 if diagonal else 2) * found.sum((-2, -1)).to(accumulator(found)),)

    each = torch.ones_like(points[..., :1]) if scales is None else scales.unsqueeze(-1)
    places = torch.arange(points.shape[-2], device=points.device).unsqueeze(-1)
    tensors = [points, points, each, each, places, places, *shared]
    tensors += [] if pair_weights is None else [pair_weights]
    roles = "rcrcrc".ljust(len(tensors), "s") + "->s"
    return over_tiles(body, roles, tensors, points.shape[-1], True)[0].to(y.dtype)
