"""Checks the variogram score's own arguments, and computes it from a checked call."""

from __future__ import annotations  # which the compiler then need not trace

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._ops import dispatch
from .._ops.problems import Inputs, Score
from .._ops.uploads import moved_once
from .._pairs import variogram
from .._pairs.functions import unless_finite
from . import general
from .arguments import Call, Loss, check_tensor
from .coordinates import checked_weights
from .sides import sides_of


def check_order(order: Any) -> float:
    if isinstance(order, bool) or not isinstance(order, (int, float, numbers.Real)):
        raise TypeError(f"order must be a plain number, not {type(order).__name__}.")
    if not 0 < float(order) < math.inf:
        raise ValueError(f"order must be positive and finite, not {order}. The usual one is 0.5.")
    return float(order)


@torch.compiler.disable
def _listed(given: Any) -> tuple[Tensor, Tensor]:
    """The places and the values of a sparse array, which no compiler can follow."""
    if isinstance(given, Tensor):
        given = given.to_sparse_coo().coalesce()
        return given.indices(), given.values()
    given = given.tocoo()
    return torch.tensor(np.array([given.row, given.col])).long(), torch.tensor(given.data)


def _pair_weights(given: Any, like: Tensor) -> Tensor | tuple[Tensor, Tensor]:
    sparse = given.layout != torch.strided if isinstance(given, Tensor) else hasattr(given, "tocoo")
    d, shape = (
        like.shape[-1],
        tuple(np.shape(given) if sparse else check_tensor("pair_weights", given).shape),
    )
    places, weights = _listed(given) if sparse else (None, check_tensor("pair_weights", given))
    if shape != (d, d) or weights.dim() != (1 if sparse else 2):
        raise ValueError(
            f"pair_weights has shape {shape}, but needs a weight for each pair of a "
            f"vector's coordinates: ({d}, {d}). Several axes are numbered as by flatten."
        )
    weights = checked_weights("pair_weights", moved_once(weights, like.device, weights.dtype))
    weights = weights.to(like.dtype)
    return weights if places is None else (moved_once(places, like.device, places.dtype), weights)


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
    dtype, n = y.points.dtype, y.points.shape[-2]
    scales = None if inputs.c is None else checked_weights("coordinate_weights", inputs.c).to(dtype)
    if score.nan_policy == "mask":
        there = ~inputs.x.isnan().any(-2)
        scales = there.to(dtype) if scales is None else there * scales
    if scales is not None:
        scales = scales.expand_as(y.points[..., 0, :])
    rest = scales, None if pair_weights is None else _pair_weights(pair_weights, y.points)

    if y.weights is None and x.points.shape[-2] == 1 and not isinstance(rest[1], tuple):
        learned = any(isinstance(each, Tensor) and each.requires_grad for each in rest)
        natively = y.points.is_cpu and dispatch.cpu_kernels() is not None and not learned
        values = variogram.Uniform.call(natively, (y.points, x.points, *rest), order, score.fair)
    else:
        u, v = (general.shares_of(each) for each in (y, x))
        weights = [each.to(dtype) for each in (u, general.for_pairs(u, 1) if n > 1 else u, v)]
        values = variogram.score(y.points, x.points, weights, *rest, order, score.fair)
    values = values * unless_finite(y.points, x.points)
    return general.from_terms(lambda *_: values, y, x, call)
