"""The differentiable Lindley recursion.

It is piecewise linear, so its derivatives of every order come from two linear maps that replay
its route, each the other's transpose.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .dispatch import backend_for
from .operation import Constants, Operation, Tensors
from .problems import Arrays, Wanted


def lindley(service: Tensor, gaps: Tensor, servers: int) -> Tensor:
    """The waits, for two tensors of one shape, dtype and device."""
    return _Lindley.apply(service, gaps, servers)[0]


def _empty(like: Tensor, count: int) -> list[Tensor]:
    return [like.new_empty(like.shape) for _ in range(count)]


def _push(route: Tensor, tangents: Arrays, servers: int) -> Sequence[Tensor]:
    filled = (torch.zeros_like(route) if each is None else each for each in tangents)
    return _Tangent.apply(route, *filled, servers)


class _Lindley(Operation):
    schema = "lindley(Tensor service, Tensor gaps, int servers)"

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        return backend_for(arguments[0].device).lindley(*arguments)

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        return _empty(arguments[0], 1 if arguments[2] == 1 else 2)

    @staticmethod
    def save(tensors: Arrays, outputs: Sequence[Tensor]) -> Arrays:
        return outputs[-1:]

    @staticmethod
    def differentiable(outputs: Sequence[Tensor]) -> int:
        return 1

    @staticmethod
    def backward(saved: Tensors, constants: Constants, grads: Tensors, needed: Wanted) -> Arrays:
        return () if grads[0] is None else _Adjoint.apply(saved[0].detach(), grads[0], *constants)

    @staticmethod
    def jvp(saved: Tensors, constants: Constants, tangents: Arrays) -> Arrays:
        return _push(saved[0].detach(), tangents, *constants)


class _Tangent(Operation):
    schema = "lindley_tangent(Tensor route, Tensor d_service, Tensor d_gaps, int servers)"

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        return backend_for(arguments[0].device).lindley_tangent(*arguments)

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        return _empty(arguments[0], 1)

    @staticmethod
    def save(tensors: Arrays, outputs: Sequence[Tensor]) -> Arrays:
        return tensors[:1]

    @staticmethod
    def backward(saved: Tensors, constants: Constants, grads: Tensors, needed: Wanted) -> Arrays:
        return None, *_Adjoint.apply(saved[0], grads[0], *constants)

    @staticmethod
    def jvp(saved: Tensors, constants: Constants, tangents: Arrays) -> Arrays:
        return _push(saved[0], tangents[1:], *constants)


class _Adjoint(Operation):
    schema = "lindley_adjoint(Tensor route, Tensor g_waits, int servers)"
    save = _Tangent.save

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        return backend_for(arguments[0].device).lindley_adjoint(*arguments)

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        return _empty(arguments[0], 2)

    @staticmethod
    def backward(saved: Tensors, constants: Constants, grads: Tensors, needed: Wanted) -> Arrays:
        return None, *_push(saved[0], grads, *constants)

    @staticmethod
    def jvp(saved: Tensors, constants: Constants, tangents: Arrays) -> Arrays:
        return _Adjoint.apply(saved[0], tangents[1], *constants)
