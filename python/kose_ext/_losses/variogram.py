"""Checks the variogram score's own arguments, and computes it from a checked call."""

from __future__ import annotations  # which the compiler then need not trace

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._ops import dispatch
from .._ops.graph_scores import VARIOGRAM
from .._ops.problems import Inputs, Score
from .._ops.uploads import moved_once
from .._pairs import variogram
from .._pairs.functions import unless_finite
from ..graph import Graph
from . import general
from .arguments import Call, Loss
from .coordinates import checked_weights
from .neighbourhoods import scored
from .sides import Side, sides_of
from .tensors import check_tensor

_last_graph = [Graph([[], []])]


def check_order(order: Any) -> float:
    if isinstance(order, bool) or not isinstance(order, (int, float, numbers.Real)):
        raise TypeError(f"order must be a plain number, not {type(order).__name__}.")
    if not 0 < float(order) < math.inf:
        raise ValueError(f"order must be positive and finite, not {order}. The usual one is 0.5.")
    return float(order)


def _dense(given: Any, like: Tensor) -> Tensor:
    weights = check_tensor("pair_weights", given)
    _check_shape(weights.shape, like.shape[-1])
    return checked_weights("pair_weights", moved_once(weights, like.device, weights.dtype))


def _check_shape(shape: Sequence[int], d: int) -> None:
    if tuple(shape) != (d, d):
        raise ValueError(
            f"pair_weights has shape {tuple(shape)}, but needs a weight for each pair of a "
            f"vector's coordinates: ({d}, {d}). Several axes are numbered as by flatten."
        )


def _as_graph(given: Any, d: int, scales: Tensor | None) -> Graph:
    """Of a sparse array, which no compiler can follow. The last is kept, since sorting it takes
    longer than a score."""
    _check_shape(np.shape(given), d)
    if isinstance(given, Tensor):
        given = given.to_sparse_coo().coalesce()
        places, weights = given.indices().cpu(), given.values()
        _check_shape(given.shape[: given.sparse_dim()], d)
    else:
        given = given.tocoo()
        places, weights = torch.tensor(np.array([given.row, given.col])), torch.tensor(given.data)
    weights = checked_weights("pair_weights", weights)
    if scales is not None:
        weights = weights * scales.to(weights.device)[places.long()].prod(0)
    if weights.requires_grad:
        return Graph(places, weights, nodes=d)
    last, weights = _last_graph[0], weights.cpu()
    if not (last.nodes == d and last.edges.equal(places.long()) and last.weights.equal(weights)):
        last = _last_graph[0] = Graph(places, weights, nodes=d)
    return last


def _on_listed_pairs(order: float, given: Any, y: Side, x: Side, call: Call) -> Tensor:
    """Each pair is an edge, and each observation an entry."""
    if call.weighs_by_case():
        raise ValueError("Coordinate weights that differ by case need dense pair_weights.")
    inputs, masks = call.flat(), call.score.nan_policy == "mask"
    scales = None if inputs.c is None else checked_weights("coordinate_weights", inputs.c)
    eagerly = torch.compiler.disable(_as_graph) if torch.compiler.is_compiling() else _as_graph
    graph = eagerly(given, call.d(), scales)
    observed = x.points.masked_fill(inputs.x.isnan().any(-2, True), math.nan) if masks else x.points
    members = y.points.unsqueeze(-3).expand(*x.points.shape[:-1], -1, -1)
    u = None if y.weights is None else y.weights[..., None, :, None]
    policy = "mask" if masks else "propagate"
    score = Score("variogram_score", 0, [], call.score.fair, policy, "none")
    tensors = members, observed.unsqueeze(-2), u, None
    (each,) = scored(VARIOGRAM, order, graph, tensors, score, y.points.dtype, each=False)
    # The nodes that a mask empties are NaN. So are the entries that the caller will mark anyway.
    return (each.where(~each.isnan(), 0).sum((-2, -1)) * general.shares_of(x)).sum(-1)


def loss(order: float, pair_weights: Any, call: Call) -> Loss:
    if call.d() < 2:
        raise ValueError(
            f"The variogram score compares a vector's coordinates, and an ensemble of shape "
            f"{tuple(call.given.y.shape)} has only one. Put them on the last axis, or in over."
        )
    # It is no kernel score, so nothing is known of its sign, and it takes the weights itself.
    fields: Any = tuple(call.score)  # torch 2.6 cannot compile `_replace`
    score = Score(*fields[:11], *(False, *fields[12:]))
    call, inputs = Call(call.given, call.inputs, score, call.dtype), call.flat()
    y, x = sides_of(Inputs(inputs.y, inputs.x, inputs.u, inputs.v), score)
    dtype, n, finite = y.points.dtype, y.points.shape[-2], unless_finite(y.points, x.points)
    if getattr(pair_weights, "layout", torch.strided) != torch.strided or hasattr(
        pair_weights, "tocoo"
    ):
        listed = _on_listed_pairs(order, pair_weights, y, x, call) * finite
        return general.from_terms(lambda *_: listed, y, x, call)
    scales = None if inputs.c is None else checked_weights("coordinate_weights", inputs.c).to(dtype)
    scales = scales[..., 0, :] if scales is not None and call.weighs_by_case() else scales
    if score.nan_policy == "mask":
        there = ~inputs.x.isnan().any(-2)
        scales = there.to(dtype) if scales is None else there * scales
    if scales is not None:
        scales = scales.expand_as(y.points[..., 0, :])
    rest = scales, None if pair_weights is None else _dense(pair_weights, y.points).to(dtype)

    if y.weights is None and x.points.shape[-2] == 1:
        learned = any(isinstance(each, Tensor) and each.requires_grad for each in rest)
        natively = y.points.is_cpu and dispatch.cpu_kernels() is not None and not learned
        values = variogram.Uniform.call(natively, (y.points, x.points, *rest), order, score.fair)
    else:
        u, v = (general.shares_of(each) for each in (y, x))
        weights = [each.to(dtype) for each in (u, general.for_pairs(u, 1) if n > 1 else u, v)]
        values = variogram.score(y.points, x.points, weights, *rest, order, score.fair)
    values = values * finite
    return general.from_terms(lambda *_: values, y, x, call)
