"""The losses on tiles of a kernel's matrix: for a user's own kernel, and for many bandwidths that
are being learned."""

from __future__ import annotations  # which the compiler then need not trace

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._general.matrices import Matrices, of_built_in, of_custom, of_riesz
from .._general.sums import pair_sums
from .._ops.pairs import coefficients
from .._ops.problems import LAPLACIAN, RIESZ
from .._ops.sweep import Sum
from .._ops.torch_internals import is_readable
from ..kernels import AnyKernel, Custom
from . import composed
from .arguments import Call, Loss
from .sides import Side, checked_bandwidths, median, sides_of

# Each bandwidth would take a native pass. In plain eager code one stored matrix is quicker for up
# to this many pairs, whatever the kernel. Tiles cost about as much as so many passes, plus a pass
# over so many coordinates.
_FEW_PAIRS, _PASSES, _COORDINATES = 1 << 18, 2, 1500


def shares_distances(call: Call) -> bool:
    bandwidths = call.inputs.bandwidths
    if bandwidths is None or not (bandwidths.requires_grad and torch.is_grad_enabled()):
        return False
    if not bandwidths.is_cpu:  # where the close pairs would have to be read back
        return False
    n, m = (each.shape[-1 - call.score.vector_axes()] for each in (call.inputs.y, call.inputs.x))
    if is_readable(bandwidths) and (n + m * call.score.both()) * (n + m) <= _FEW_PAIRS:
        return True
    return call.score.family != LAPLACIAN and (len(bandwidths) - _PASSES) * call.d() >= _COORDINATES


def matrices(kernel: AnyKernel | None, call: Call, y: Side, x: Side) -> Matrices:
    """Of a user's own kernel, or else of the call's built-in one."""
    score, like = call.score, y.points
    if isinstance(kernel, Custom):
        return of_custom(kernel, like)
    if score.family == RIESZ:
        return of_riesz(score.parameters[0])
    if call.inputs.bandwidths is not None:
        bandwidths = checked_bandwidths(call.inputs.bandwidths, like.dtype)
    elif score.parameters:
        bandwidths = like.new_tensor(score.parameters)
    else:
        found = median(y, x, score)
        bandwidths = torch.stack([found * each for each in score.times or [1.0]], -1)
    return of_built_in(score.family, bandwidths, score.power)


def loss(kernel: Custom | None, call: Call) -> Loss:
    y, x = sides_of(call.flat(), call.score)
    own = matrices(kernel, call, y, x)
    y, x = (Side(own.scaled(each.points), each.weights, each.present) for each in (y, x))

    def sums(arrays: Sequence[Any], *shares: float) -> Tensor:
        n, m = (0 if each is None else each.shape[-2] for each in arrays[:2])
        terms = Sum(n, m, *coefficients(arrays, *shares))
        return pair_sums(own, arrays[0], arrays[1], arrays[2], arrays[3], terms)

    def self_pairs(side: Side) -> Tensor:
        return (composed.shares_of(side).square() * own.diagonal(side.points)).sum(-1)

    def terms(within: float, between: float) -> Tensor:
        return composed.from_sums(sums, self_pairs, y, x, call.score, within, between)

    return composed.from_terms(terms, y, x, call)
