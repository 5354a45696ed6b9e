"""The losses on tiles of a kernel's matrix: for a user's own kernel, and for many bandwidths that
are being learned."""

from __future__ import annotations  # which the compiler then need not trace

import functools

import torch
from torch import Tensor

from .._general.matrices import Matrices, of_built_in, of_custom, of_riesz, unless_finite
from .._general.tiles import kernel_sum
from .._ops.problems import LAPLACIAN, RIESZ, Score, Setting
from ..kernels import AnyKernel, Custom
from . import composed
from .arguments import Call, Loss
from .sides import Side, prepare

# Tiles cost about as much as this many native passes, plus a pass over this many
# coordinates. Each bandwidth would take a pass.
_PASSES, _COORDINATES = 2, 1500


def shares_distances(call: Call) -> bool:
    bandwidths = call.inputs.bandwidths
    if bandwidths is None or not (bandwidths.requires_grad and torch.is_grad_enabled()):
        return False
    if not bandwidths.is_cpu:  # where the close pairs would have to be read back
        return False
    return call.score.family != LAPLACIAN and (len(bandwidths) - _PASSES) * call.d() >= _COORDINATES


def matrices(kernel: AnyKernel, call: Call, points: Tensor) -> Matrices:
    """For points like these."""
    if isinstance(kernel, Custom):
        return of_custom(kernel, points)
    if call.score.family == RIESZ:
        return of_riesz(call.score.parameters[0])
    return _of_settings(call.score, prepare(call.inputs, call.score)[2], points)


def _of_settings(score: Score, settings: list[Setting], like: Tensor) -> Matrices:
    values = [
        torch.as_tensor(value * each, dtype=like.dtype, device=like.device)
        for value, times in settings
        for each in times or [1.0]
    ]
    return of_built_in(score.family, torch.stack(values, -1), score.power)


def loss(kernel: Custom | None, call: Call) -> Loss:
    """Without a kernel, it is the call's own built-in one."""
    y, x, settings = prepare(call.flat(), call.score)
    own = of_custom(kernel, y.points) if kernel else _of_settings(call.score, settings, y.points)
    return composed.from_terms(functools.partial(_terms, own, y, x, call.score), y, x, call)


def _terms(kernel: Matrices, y: Side, x: Side, score: Score, own: float, between: float) -> Tensor:
    sides, fair = (y, x), score.fair
    points = [kernel.scaled(each.points) for each in sides]

    def weights(k: int) -> Tensor:
        given = sides[k].weights
        return (
            torch.full_like(points[k][..., 0], 1 / points[k].shape[-2]) if given is None else given
        )

    def weighted(k: int, weights: Tensor) -> tuple[Tensor, Tensor]:
        return points[k], weights.to(points[k].dtype).unsqueeze(-1)

    def within(k: int) -> Tensor:
        n = points[k].shape[-2]
        if (given := sides[k].weights) is None:
            factor = fair / (n * max(1, n - 1)) + (1 - fair) / n**2
            value = 2 * factor * kernel_sum(kernel, (points[k],), None)
        else:
            value = 2 * kernel_sum(kernel, weighted(k, composed.for_pairs(given, fair)), None)
        if fair == 1:
            return value
        return value + (1 - fair) * (weights(k).square() * kernel.diagonal(points[k])).sum(-1)

    sums = [share * within(k) for k, share in enumerate((own, score.both())) if share]
    if between and y.weights is None and x.weights is None:
        count = points[0].shape[-2] * points[1].shape[-2]
        sums.append(-2 / count * kernel_sum(kernel, (points[0],), (points[1],)))
    elif between:
        sums.append(-2 * kernel_sum(kernel, weighted(0, weights(0)), weighted(1, weights(1))))
    return sum(sums[1:], sums[0]).to(y.points.dtype) * unless_finite(y.points, x.points)
