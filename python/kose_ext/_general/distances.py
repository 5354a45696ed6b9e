"""Squared distances by matrix products, with derivatives of every order.

Products of centred points lose the distance of two that are close beside their centre. Those pairs
are marked `close`, and done again by differences: here, and in the two bilinear operations that all
the derivatives are made of. Where `b` is None, the points of `a` are paired with each other.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._ops.operation import Maybe, Operation, placed
from .._ops.tiled import full_precision

_CLOSE = 1 / 16  # of |a|² + |b|²: below it, a product loses over four bits of a squared distance
_MOST_GATHERED = 1 << 20  # coordinates of close pairs at once
_CENTRE_SAMPLE = 8  # points, whose mean is near enough to the middle
WIDEST_BY_DIFFERENCES = 4  # with no more coordinates, many pairs are close


def squared_distances(a: Tensor, b: Maybe) -> Tensor:
    """(..., n, m), from (..., n, d) and (..., m, d) with equal batch axes."""
    other = a if b is None else b
    if a.shape[-1] > WIDEST_BY_DIFFERENCES and min(a.shape[-2], other.shape[-2]) > 1:
        return _Distances.apply(a, b)[0]
    deltas = a.mT.unsqueeze(-1) - other.mT.unsqueeze(-2)
    return (deltas * deltas).sum(-3)


def _flat(tensor: Tensor) -> Tensor:
    return tensor.reshape(tensor.shape[:-2].numel(), *tensor.shape[-2:])


def _squared_norms(points: Tensor) -> Tensor:
    return torch.linalg.vector_norm(points, dim=-1).square_()


class _Points:
    """Two sets, with one batch axis."""

    def __init__(self, a: Tensor, b: Maybe) -> None:
        self.a, self.b = _flat(a), _flat(a if b is None else b)
        centre = self.a[:, :: 1 + (a.shape[-2] - 1) // _CENTRE_SAMPLE].mean(1, keepdim=True)
        self.rows = self.a - centre
        self.columns = self.rows if b is None else self.b - centre

    def close(self, marks: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """The entries, rows and columns of the marked pairs, some at a time."""
        if marks.numel() and marks.view(torch.uint8).amax():  # which is quicker than `any`
            for part in _flat(marks).nonzero().split(1 + _MOST_GATHERED // self.a.shape[-1]):
                yield part.unbind(1)

    def deltas(self, entries: Tensor, i: Tensor, j: Tensor) -> Tensor:
        return self.a[entries, i] - self.b[entries, j]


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
        points, out = _Points(*arguments), _matrix_like(*arguments)
        own = _squared_norms(points.rows)
        theirs = own if arguments[1] is None else _squared_norms(points.columns)
        norms, found = own.unsqueeze(2) + theirs.unsqueeze(1), _flat(out)
        with full_precision(out.device):
            torch.baddbmm(norms, points.rows, points.columns.mT, alpha=-2, out=found)
        close = (found > norms.mul_(_CLOSE)).logical_not_()  # a NaN may be only an overflow
        if arguments[1] is None:
            close.diagonal(0, 1, 2).zero_()
            found.diagonal(0, 1, 2).copy_(points.a[..., 0] * 0)
        for pairs in points.close(close):
            found[pairs] = points.deltas(*pairs).square_().sum(1)
        return [out, close.view(out.shape)]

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
        first, second = _Points(*arguments[:2]), _Points(*arguments[2:4])
        own, theirs = (first.rows * second.rows).sum(2), (first.columns * second.columns).sum(2)
        with full_precision(own.device):
            mixed = first.rows @ second.columns.mT + second.rows @ first.columns.mT
        found = own.unsqueeze(2) + theirs.unsqueeze(1) - mixed
        if arguments[1] is None:
            found.diagonal(0, 1, 2).zero_()
        for pairs in first.close(arguments[4]):
            found[pairs] = (first.deltas(*pairs) * second.deltas(*pairs)).sum(1)
        return [2 * found.view(arguments[4].shape)]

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
        points, given = _Points(a, b), _flat(given)
        repairs = list(points.close(close))
        weights = given.masked_fill(_flat(close), 0) if repairs else given
        if b is None:
            weights = weights + weights.mT
            weights.diagonal(0, 1, 2).zero_()
        sides = (weights, points.rows, points.columns), (weights.mT, points.columns, points.rows)
        with full_precision(a.device):
            found = [
                (own * each.sum(2, keepdim=True)).baddbmm_(each, other, beta=2, alpha=-2)
                if want
                else None
                for (each, own, other), want in zip(sides, wanted, strict=True)
            ]
        for entries, i, j in repairs:
            pulls = points.deltas(entries, i, j).mul_(2 * given[entries, i, j, None])
            for to, k, sign in (found[0], i, 1), (found[0 if b is None else 1], j, -1):
                if to is not None:
                    to.index_put_((entries, k), sign * pulls, accumulate=True)
        pairs = zip(found, (a, b), strict=True)
        return [each.contiguous().view(like.shape) for each, like in pairs if each is not None]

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
