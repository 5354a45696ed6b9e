"""Squared distances by matrix products, with derivatives of every order.

A product loses the distance between two close points to rounding. Such pairs are marked `close`,
and are done again by differences. All the derivatives are built from two bilinear operations, which
do the same. Where `b` is None, the points of `a` are paired with each other.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._ops.geometry import WIDEST_BY_DIFFERENCES, Products, Tile, pooled
from .._ops.operation import Maybe, Operation, placed


def squared_distances(a: Tensor, b: Maybe) -> Tensor:
    """(..., n, m), from (..., n, d) and (..., m, d) with equal batch axes."""
    other = a if b is None else b
    if a.shape[-1] > WIDEST_BY_DIFFERENCES and min(a.shape[-2], other.shape[-2]) > 1:
        return _Distances.apply(a, b)[0]
    deltas = a.mT.unsqueeze(-1) - other.mT.unsqueeze(-2)
    return (deltas * deltas).sum(-3)


def _products(a: Tensor, b: Maybe, wanted: Sequence[bool] = (False, False)) -> Products:
    return Products(pooled(a, b), a.shape[-2], wanted)


def _spans(a: Tensor, b: Maybe) -> tuple[slice, slice]:
    n = a.shape[-2]
    return slice(0, n), slice(0, n) if b is None else slice(n, n + b.shape[-2])


def _tile(a: Tensor, b: Maybe, close: Tensor) -> Tile:
    marks = pooled(close, None)
    has_any = marks.numel() and marks.view(torch.uint8).amax()  # which is quicker than `any`
    return Tile(*_spans(a, b), marks, marks.nonzero(as_tuple=True) if has_any else ())


def _matrix_like(a: Tensor, b: Maybe) -> Tensor:
    return a.new_empty(*a.shape[:-1], (a if b is None else b).shape[-2])


def _or_zeros(given: Sequence[Maybe], points: Sequence[Maybe]) -> list[Maybe]:
    pairs = zip(given, points, strict=True)
    return [torch.zeros_like(b) if a is None and b is not None else a for a, b in pairs]


def _pulled(weights: Tensor, a: Tensor, b: Maybe, close: Tensor, needed: Sequence[bool]) -> Any:
    wanted = needed[0], needed[1]
    return placed(_Pull.apply(weights, a, b, close, *wanted) if any(wanted) else (), wanted)


class _Distances(Operation):
    schema = "squared_distances(Tensor a, Tensor? b)"
    synchronises = True

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        (a, b), (out, close) = arguments, _Distances.fake(*arguments)
        if not out.numel():
            return [out, close]
        geometry = _products(a, b)
        tile = geometry.repaired(geometry.unrepaired(*_spans(a, b)))
        if b is None:  # which shows a point that is not finite
            tile.matrix.diagonal(0, 1, 2).copy_(0 * geometry.points[..., 0])
        close.zero_()
        if tile.kept:
            close.view_as(tile.matrix)[tile.kept] = True
        return [tile.matrix.view_as(out), close]

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        return [out := _matrix_like(*arguments), torch.empty_like(out, dtype=torch.bool)]

    @staticmethod
    def save(tensors: Sequence[Maybe], outputs: Sequence[Tensor]) -> Sequence[Maybe]:
        return *tensors, outputs[1]

    @staticmethod
    def differentiable(outputs: Sequence[Tensor]) -> int:
        return 1

    @staticmethod
    def backward(
        saved: Sequence[Any], constants: Sequence[Any], grads: Sequence[Any], needed: Sequence[bool]
    ) -> Sequence[Maybe]:
        return _pulled(grads[0], saved[0], saved[1], saved[2], needed)

    @staticmethod
    def jvp(
        saved: Sequence[Any], constants: Sequence[Any], tangents: Sequence[Maybe]
    ) -> Sequence[Maybe]:
        return _Inner.apply(*saved[:2], *_or_zeros(tangents, saved[:2]), saved[2])


class _Inner(Operation):
    """2 (aᵢ − bⱼ) · (cᵢ − dⱼ)."""

    schema = "pair_inner(Tensor a, Tensor? b, Tensor c, Tensor? d, Tensor close)"
    synchronises = True

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        a, b, c, d, close = arguments
        first, second, tile = _products(a, b), _products(c, d), _tile(a, b, close)
        own, (rows, columns) = (first.centred * second.centred).sum(2), tile[:2]
        found = own[:, rows, None] + own[:, None, columns]
        for one, other in (first, second), (second, first):
            found.baddbmm_(one.centred[:, rows], other.centred[:, columns].mT, alpha=-1)
        if b is None:
            found.diagonal(0, 1, 2).zero_()
        both = (each.deltas(tile, tile.kept) for each in (first, second))
        for (pairs, deltas), (_, moves) in zip(*both, strict=True):
            found[pairs] = (deltas * moves).sum(1)
        return [2 * found.view(close.shape)]

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        return [_matrix_like(*arguments[:2])]

    @staticmethod
    def save(tensors: Sequence[Maybe], outputs: Sequence[Tensor]) -> Sequence[Maybe]:
        return tensors

    @staticmethod
    def backward(
        saved: Sequence[Any], constants: Sequence[Any], grads: Sequence[Any], needed: Sequence[bool]
    ) -> Sequence[Maybe]:
        a, b, c, d, close = saved
        return *_pulled(grads[0], c, d, close, needed), *_pulled(grads[0], a, b, close, needed[2:])

    @staticmethod
    def jvp(
        saved: Sequence[Any], constants: Sequence[Any], tangents: Sequence[Maybe]
    ) -> Sequence[Maybe]:
        moves = _or_zeros(tangents[:4], saved[:4])
        return [
            _Inner.apply(*moves[:2], *saved[2:])[0]
            + _Inner.apply(*saved[:2], *moves[2:], saved[4])[0]
        ]


class _Pull(Operation):
    """The wanted gradients of Σ weightᵢⱼ ‖aᵢ − bⱼ‖²."""

    schema = "pair_pull(Tensor weights, Tensor a, Tensor? b, Tensor close, bool to_a, bool to_b)"
    synchronises = True
    save = _Inner.save

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        given, a, b, close, *wanted = arguments
        geometry, tile, slopes = _products(a, b, wanted), _tile(a, b, close), pooled(given, None)
        if b is None:
            slopes = (slopes + slopes.mT).mul_(0.5)
            slopes.diagonal(0, 1, 2).zero_()
        geometry.pull(tile, slopes.clone() if b is not None and tile.kept else slopes)
        pairs = zip(geometry.gradients(), (a, b), strict=True)
        return [
            like.new_empty(like.shape).copy_(each.view_as(like))
            for each, like in pairs
            if each is not None
        ]

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        pairs = zip(arguments[1:3], arguments[4:], strict=True)
        return [each.new_empty(each.shape) for each, want in pairs if want]

    @staticmethod
    def backward(
        saved: Sequence[Any], constants: Sequence[Any], grads: Sequence[Any], needed: Sequence[bool]
    ) -> Sequence[Maybe]:
        weights, a, b, close = saved
        c, d = _or_zeros(placed(grads, constants), (a, b))
        assert c is not None
        to_weights = _Inner.apply(a, b, c, d, close)[0] if needed[0] else None
        return to_weights, *_pulled(weights, c, d, close, needed[1:])

    @staticmethod
    def jvp(
        saved: Sequence[Any], constants: Sequence[Any], tangents: Sequence[Maybe]
    ) -> Sequence[Maybe]:
        moves = _or_zeros(tangents[:3], saved[:3])
        by_weights = _Pull.apply(moves[0], *saved[1:], *constants)
        by_points = _Pull.apply(saved[0], *moves[1:], saved[3], *constants)
        return [a + b for a, b in zip(by_weights, by_points, strict=True)]
