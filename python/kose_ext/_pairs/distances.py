"""Squared distances by matrix products of centred points, with derivatives of every order.

A product loses the distance between two close points to rounding. Such pairs are marked `close`,
and are done again by differences. All the derivatives are built from two bilinear operations, which
do the same.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._ops.floats import accumulator, full_precision
from .._ops.operation import Constants, Operation, Tensors, placed
from .._ops.problems import Arrays, Wanted

WIDEST_BY_DIFFERENCES = 4  # with no more coordinates, many pairs are close
_CLOSE = 1 / 16  # of |a|² + |b|²: below it, a product loses over four bits of a squared distance
_CENTRE_SAMPLE = 8  # points, whose mean is near enough to the middle
_MOST_GATHERED = 1 << 20  # coordinates of close pairs at once
_LONGEST_PRODUCT = 4096  # coordinates in one call of the BLAS, which may add them in one chain
# With more than this share of close pairs, it is quicker to do all again in float64.
_MANY_CLOSE, _SPARE_DIGITS = 1 / 128, 2.0**-24


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """(..., n, m), from (..., n, d) and (..., m, d) with equal batch axes."""
    if a.shape[-1] > WIDEST_BY_DIFFERENCES and min(a.shape[-2], b.shape[-2]) > 1:
        return _Distances.apply(a, b)[0]
    deltas = a.mT.unsqueeze(-1) - b.mT.unsqueeze(-2)
    return (deltas * deltas).sum(-3)


def _flat(*tensors: Tensor) -> list[Tensor]:
    return [each.reshape(each.shape[:-2].numel(), *each.shape[-2:]) for each in tensors]


def _centred(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    centre = a[:, :: 1 + (a.shape[1] - 1) // _CENTRE_SAMPLE].mean(1, keepdim=True)
    return a - centre, b - centre


def _deltas(close: Tensor, *sets: Tensor) -> Iterator[tuple[Any, list[Tensor]]]:
    """Some of the close pairs at a time, and their differences in each two of the sets."""
    if not (close.numel() and close.view(torch.uint8).amax()):  # which is quicker than `any`
        return
    count = 1 + _MOST_GATHERED // sets[0].shape[2]
    for k, i, j in zip(*(each.split(count) for each in close.nonzero().T), strict=True):
        yield (k, i, j), [a[k, i] - b[k, j] for a, b in zip(sets[::2], sets[1::2], strict=True)]


def _measured(a: Tensor, b: Tensor, share: float) -> tuple[Tensor, Tensor]:
    first, second = _centred(a, b)
    rows, columns = first.square().sum(2, keepdim=True), second.square().sum(2).unsqueeze(1)
    found = rows + columns
    parts = zip(first.split(_LONGEST_PRODUCT, 2), second.split(_LONGEST_PRODUCT, 2), strict=True)
    for own, other in parts:
        found.baddbmm_(own, other.mT, alpha=-2)
    # Where the columns begin with the rows themselves, those pairs need not be looked for.
    same = len(a) == 1 and (a.data_ptr(), a[0].stride()) == (b.data_ptr(), b[0].stride())
    selves = min(found.shape[1:]) * same
    found.diagonal(0, 1, 2)[:, :selves] = math.inf
    if found.numel() and found.amin() > share * (rows.amax() + columns.amax()):
        close = torch.zeros_like(found, dtype=torch.bool)
    else:
        close = (found > share * rows + share * columns).logical_not_()
        many = _MANY_CLOSE * close.numel() + close.shape[0] * close.shape[1]
        if a.dtype != (wide := accumulator(a)) and close.count_nonzero() > many:
            found = _measured(a.to(wide), b.to(wide), share * _SPARE_DIGITS)[0].to(a.dtype)
        else:
            for pairs, (deltas,) in _deltas(close, a, b):
                found[pairs] = deltas.square_().sum(1)
    found.diagonal(0, 1, 2)[:, :selves] = (0 * a[:, :selves]).sum(2)
    close.diagonal(0, 1, 2)[:, :selves] = True
    return found, close


def _or_zeros(given: Arrays, points: Sequence[Tensor]) -> list[Tensor]:
    return [torch.zeros_like(b) if a is None else a for a, b in zip(given, points, strict=True)]


def _pulled(weights: Tensor, a: Tensor, b: Tensor, close: Tensor, needed: Sequence[bool]) -> Any:
    wanted = needed[0], needed[1]
    return placed(_Pull.apply(weights, a, b, close, *wanted) if any(wanted) else (), wanted)


class _Distances(Operation):
    schema, synchronises = "squared_distances(Tensor a, Tensor b)", True

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        (a, b), shape = _flat(*arguments), (*arguments[0].shape[:-1], arguments[1].shape[-2])
        return [each.view(shape) for each in _measured(a, b, _CLOSE)]

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        out = arguments[0].new_empty(*arguments[0].shape[:-1], arguments[1].shape[-2])
        return [out, torch.empty_like(out, dtype=torch.bool)]

    @staticmethod
    def save(tensors: Arrays, outputs: Sequence[Tensor]) -> Arrays:
        return *tensors, outputs[1]

    @staticmethod
    def differentiable(outputs: Sequence[Tensor]) -> int:
        return 1

    @staticmethod
    def backward(saved: Tensors, constants: Constants, grads: Tensors, needed: Wanted) -> Arrays:
        return _pulled(grads[0], saved[0], saved[1], saved[2], needed)

    @staticmethod
    def jvp(saved: Tensors, constants: Constants, tangents: Arrays) -> Arrays:
        return _Inner.apply(*saved[:2], *_or_zeros(tangents, saved[:2]), saved[2])


class _Inner(Operation):
    """2 (aᵢ − bⱼ) · (cᵢ − dⱼ)."""

    schema = "pair_inner(Tensor a, Tensor b, Tensor c, Tensor d, Tensor close)"
    synchronises = True

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        *sets, close = _flat(*arguments)
        (a, b), (c, d) = _centred(*sets[:2]), _centred(*sets[2:])
        found = (a * c).sum(2, keepdim=True) + (b * d).sum(2).unsqueeze(1)
        found.baddbmm_(a, d.mT, alpha=-1).baddbmm_(c, b.mT, alpha=-1)
        for pairs, (deltas, moves) in _deltas(close, *sets):
            found[pairs] = (deltas * moves).sum(1)
        return [2 * found.view(arguments[4].shape)]

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        return _Distances.fake(*arguments)[:1]

    @staticmethod
    def backward(saved: Tensors, constants: Constants, grads: Tensors, needed: Wanted) -> Arrays:
        a, b, c, d, close = saved
        return *_pulled(grads[0], c, d, close, needed), *_pulled(grads[0], a, b, close, needed[2:])

    @staticmethod
    def jvp(saved: Tensors, constants: Constants, tangents: Arrays) -> Arrays:
        moves = _or_zeros(tangents[:4], saved[:4])
        (first,) = _Inner.apply(*moves[:2], *saved[2:])
        return [first + _Inner.apply(*saved[:2], *moves[2:], saved[4])[0]]


class _Pull(Operation):
    """The wanted gradients of Σ weightᵢⱼ ‖aᵢ − bⱼ‖², by Σ w (a − b) = a Σ w − Σ w b."""

    schema = "pair_pull(Tensor weights, Tensor a, Tensor b, Tensor close, bool to_a, bool to_b)"
    synchronises = True

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        (weights, a, b, close), found = _flat(*arguments[:4]), {}
        apart, centred = weights.masked_fill(close, 0), _centred(a, b)
        for k, each in enumerate((apart, apart.mT)):
            if arguments[4 + k]:
                with full_precision(a.device):
                    found[k] = centred[k] * each.sum(2, keepdim=True) - each @ centred[1 - k]
        for pairs, (deltas,) in _deltas(close, a, b):
            deltas *= weights[pairs].unsqueeze(1)
            for k, each in found.items():
                each.index_put_((pairs[0], pairs[1 + k]), (1 - 2 * k) * deltas, accumulate=True)
        return [(2 * each).contiguous().view(arguments[1 + k].shape) for k, each in found.items()]

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        pairs = zip(arguments[1:3], arguments[4:], strict=True)
        return [each.new_empty(each.shape) for each, want in pairs if want]

    @staticmethod
    def backward(saved: Tensors, constants: Constants, grads: Tensors, needed: Wanted) -> Arrays:
        weights, a, b, close = saved
        c, d = _or_zeros(placed(grads, constants), (a, b))
        to_weights = _Inner.apply(a, b, c, d, close)[0] if needed[0] else None
        return to_weights, *_pulled(weights, c, d, close, needed[1:])

    @staticmethod
    def jvp(saved: Tensors, constants: Constants, tangents: Arrays) -> Arrays:
        moves = _or_zeros(tangents[:3], saved[:3])
        by_weights = _Pull.apply(moves[0], *saved[1:], *constants)
        by_points = _Pull.apply(saved[0], *moves[1:], saved[3], *constants)
        return [a + b for a, b in zip(by_weights, by_points, strict=True)]
