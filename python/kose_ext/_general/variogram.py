"""The variogram score, over tiles of the pairs of coordinates."""

from __future__ import annotations  # which the compiler then need not trace

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._ops import dispatch
from .._ops.operation import Maybe
from .._ops.problems import Wanted
from .._ops.tiled import accumulator
from .quick import either_way
from .tiles import Results, over_tiles, recomputed

_LISTED_AT_ONCE = 1 << 20  # differences, over the whole batch


def uniform_score(
    y: Tensor, x: Tensor, scales: Maybe, pair_weights: Maybe, order: float, fair: float
) -> Tensor:
    """`score` with equal weights on the members, and one observation."""
    n, kernels = y.shape[-2], dispatch.cpu_kernels() if y.is_cpu else None

    def composed(y: Tensor, x: Tensor, scales: Maybe, pair_weights: Maybe) -> Tensor:
        u, v = y.new_full((n,), 1 / n), y.new_ones(1)
        in_pairs = y.new_full((n,), (n * max(1, n - 1)) ** -0.5)
        return score(y, x, (u, in_pairs, v), scales, pair_weights, order, fair)

    def quick(tensors: Sequence[Any], wanted: Wanted) -> Sequence[Maybe]:
        assert kernels is not None
        return *kernels.variogram(tensors, order, fair, wanted[:2]), None, None

    given = [each for each in (scales, pair_weights) if each is not None]
    if kernels is None or any(a.requires_grad or a.layout != torch.strided for a in given):
        return composed(y, x, scales, pair_weights)
    return either_way(quick, composed, y, x, scales, pair_weights)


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
    dense or coalesced, times its two `scales` (..., d).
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

    columns = (points,) if scales is None else (points, scales.unsqueeze(-1))
    if pair_weights is not None and pair_weights.is_sparse:
        sums = _listed(of_pairs, columns, shared, pair_weights)
    else:
        sums = _dense(of_pairs, columns, shared, pair_weights)
    return torch.stack(sums).sum(0).to(y.dtype)


def _dense(
    of_pairs: Callable[..., Tensor], columns: Results, shared: Results, pair_weights: Maybe
) -> list[Tensor]:
    def of_tile(rows: Results, others: Results | None, parameters: Results) -> Results:
        later = others or rows
        found = of_pairs(rows[0].unsqueeze(-2) - later[0].unsqueeze(-3), *parameters[:3])
        if len(columns) > 1:
            found = found * rows[1] * later[1].mT
        if len(parameters) > 3:
            i, j = rows[-1], later[-1].mT
            found = found * ((parameters[3][i, j] + parameters[3][j, i]) / 2)
        # A tile on the diagonal has each pair in both orders, and zeros between.
        return ((1 if others is None else 2) * found.sum((-2, -1)).to(accumulator(found)),)

    *_, d, size = columns[0].shape
    places = torch.arange(d, device=columns[0].device).unsqueeze(-1)
    parameters = shared if pair_weights is None else (*shared, pair_weights)
    return [
        each[0] for _, _, each in over_tiles(of_tile, (*columns, places), None, parameters, size)
    ]


def _listed(
    of_pairs: Callable[..., Tensor], columns: Results, shared: Results, pair_weights: Tensor
) -> list[Tensor]:
    def of_some(i: Tensor, j: Tensor, weights: Tensor, points: Tensor, *rest: Tensor) -> Results:
        deltas = points.index_select(-2, i) - points.index_select(-2, j)
        found = of_pairs(deltas.unsqueeze(-3), *rest[-3:]).squeeze(-2) * weights
        if len(rest) > 3:
            found = found * (rest[0].index_select(-2, i) * rest[0].index_select(-2, j))[..., 0]
        return (found.sum(-1).to(accumulator(found)),)

    # Each part's backward makes a whole gradient, so it has at least as many pairs as coordinates.
    d = columns[0].shape[-2]
    count = max(d, _LISTED_AT_ONCE * d // max(1, columns[0].numel()))
    listed = *pair_weights.indices(), pair_weights.values()
    parts = zip(*(each.split(count) for each in listed), strict=True)
    return [recomputed(of_some, *part, *columns, *shared)[0] for part in parts]
