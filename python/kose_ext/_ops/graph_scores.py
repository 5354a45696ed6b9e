"""A score on a graph in the native kernels, and its twin in plain torch. See csrc/common/graph.h.

The members are (..., n, nodes), and their weights broadcast to that. The observation and the case
weights have 1 in place of n.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._lib.structs import GraphLoss, Layout, Slots
from .floats import accumulator
from .native import Native, _Invocation, whole
from .problems import DTYPES, Arrays
from .scores import MISSING, REDUCE, addresses_of

ENERGY, CRPS, VARIOGRAM = range(3)
MOST_MEMBERS, MOST_AXES = 64, 4  # of the native kernels; the axes are the batch's


class Rule(NamedTuple):
    kind: int
    power: float  # β, or the variogram's order
    fair: float
    spread_weight: float
    nan_policy: str
    reduction: str
    parts: bool
    reach: int

    def floors(self, weighted: bool) -> bool:
        """Whether only rounding can make the score negative."""
        if self.kind == VARIOGRAM:
            return not self.fair
        return self.spread_weight <= 1 and (not self.fair or (self.power <= 1 and not weighted))


def run(backend: Native, rule: Rule, table: Tensor, weights: Tensor, arrays: Slots) -> None:
    """Forward, or backward if the arrays have an upstream gradient."""
    (*batch, n, nodes), edges, call = arrays.y.shape, weights.shape[-1], _Invocation(weights)
    if n > MOST_MEMBERS or len(batch) > MOST_AXES or not math.prod(batch):
        raise ValueError(f"The kernels for graphs do not take members of shape {arrays.y.shape}.")
    arrays = Slots._make(each if each is None else whole(each) for each in arrays)
    layouts = Slots._make(
        a if a is None else Layout(DTYPES[a.dtype], a.expand(*batch, n, nodes).stride())
        for a in arrays
    )
    loss = GraphLoss(
        *(rule.kind, n, nodes, edges, rule.reach, rule.power, rule.fair, rule.spread_weight),
        floors=rule.floors(arrays.u is not None),
        missing=MISSING.get(rule.nan_policy, 0),
        reduce=REDUCE[rule.reduction],
        table=call.read(table, (2 * (nodes + 1 + edges),), torch.int32),
        weights=call.read(weights, (2, edges)),
    )
    backend._run("graph_score", call, loss, batch, layouts, addresses_of(arrays))


def _power(sizes: Tensor, power: float) -> Tensor:
    """With no derivative at zero."""
    return (sizes.where(sizes != 0, 1) ** power).where(sizes != 0, 0)


def twin(rule: Rule, table: Tensor, weights: Tensor, tensors: Arrays) -> Sequence[Tensor]:
    """Each node's score, skill and spread, which are NaN with too few members; whether it has
    anything left of its observation; and whether it has enough members."""
    y, x, u = tensors
    assert y is not None
    assert x is not None
    (n, nodes), edges, dtype = y.shape[-2:], weights.shape[-1], weights.dtype
    starts, j = table[1 : nodes + 1].long(), table[2 * (nodes + 1) :][:edges].long()
    i = torch.searchsorted(starts, torch.arange(edges, device=y.device), right=True)

    def by_node(values: Tensor) -> Tensor:
        return values.new_zeros((*values.shape[:-1], nodes)).index_add(-1, i, values)

    def on_edges(points: Tensor) -> Tensor:
        found = points.index_select(-1, j)
        return found if rule.kind == ENERGY else found - points.index_select(-1, i)

    points, w = torch.cat([y.to(dtype), x.to(dtype)], -2), weights[0]
    gaps = on_edges(points.detach().where(points.isnan(), 0)).isnan()
    lacking, degrees = by_node(gaps.to(dtype)), by_node(torch.ones_like(w))
    u = torch.ones_like(points[..., :n, :]) * (1 if u is None else u.to(dtype))
    observed, left_out = torch.ones_like(lacking[..., n:, :], dtype=torch.bool), None
    if rule.nan_policy == "mask":
        observed = lacking[..., n:, :] < degrees.clamp(min=1)
        left_out = gaps[..., n:, :]
    if rule.nan_policy == "omit":
        observed, u = lacking[..., n:, :] == 0, u.where(lacking[..., :n, :] == 0, 0)
        left_out = (lacking > 0).index_select(-1, i)
    values = on_edges(points) if left_out is None else on_edges(points).where(~left_out, 0)

    total = u.sum(-2, keepdim=True)
    u = u / total.where(total > 0, 1)
    pairs = 2 * (u[..., 1:, :] * u[..., :-1, :].cumsum(-2)).sum(-2, keepdim=True)
    excess = rule.fair / pairs.where(pairs > 0, 1)
    within, defined = excess + (1 - rule.fair), (pairs if rule.fair else total) > 0

    def distances(a: int) -> Tensor:
        """From point a to the members before it."""
        deltas = values[..., :a, :] - values[..., a : a + 1, :]
        if rule.kind == CRPS:
            return by_node(w * deltas.abs())
        wide = deltas.to(accumulator(deltas))  # so that the squares stay in range
        return _power(by_node(w * wide.square()), rule.power / 2).to(dtype)

    spread: Any = torch.zeros_like(total)
    if rule.kind == VARIOGRAM:
        powers = _power(values.abs(), rule.power)
        terms = u.index_select(-1, i) * (powers[..., :n, :] - powers[..., n:, :])
        means, squares = terms.sum(-2, keepdim=True), terms.square().sum(-2, keepdim=True)
        skill = within * by_node(w * means.square()) - excess * by_node(w * squares)
    else:
        skill = (u * distances(n)).sum(-2, keepdim=True)
        for a in range(1, n):
            each = u[..., :a, :] * u[..., a : a + 1, :] * distances(a)
            spread = spread + 2 * within * each.sum(-2, keepdim=True)
    value = skill - rule.spread_weight / 2 * spread
    if rule.floors(tensors[2] is not None):
        value = value - value.detach().clamp(max=0)
    sound = value.isfinite() & defined
    return *(each.where(sound, math.nan) for each in (value, skill, spread)), observed, defined
