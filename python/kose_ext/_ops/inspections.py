"""Steps that look at values and may raise. As operations, they work under vmap and compile too.

Reading a value back makes a GPU wait, and cannot be captured in a CUDA graph. So off the CPU each
check looks only the first time that it meets a shape. Later, what it would refuse gives NaN.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .operation import Constants, Operation, Tensors
from .problems import Arrays
from .torch_internals import is_readable

_MOST_PASSED = 4096
_passed: set[tuple[Any, ...]] = set()


def inspect(tensor: Tensor, topic: Any, check: Callable[[], object]) -> None:
    """Runs `check`, unless it has passed for this topic and a tensor like this one off the CPU."""
    key = topic, tensor.shape, tensor.device
    if key in _passed or (tensor.is_cuda and torch.cuda.is_current_stream_capturing()):
        return
    check()
    if len(_passed) >= _MOST_PASSED:
        _passed.clear()
    if not tensor.is_cpu:
        _passed.add(key)


def required(values: Tensor, condition: Tensor, message: str, always: bool = False) -> Tensor:
    """The values, or a ValueError unless all of `condition` holds."""
    if is_readable(condition) and condition.all():
        return values
    return values.where((_Demand if always else _Require).apply(condition, message)[0], math.nan)


class Inspection:
    """For an operation that has no derivative."""

    @staticmethod
    def save(tensors: Arrays, outputs: Sequence[Tensor]) -> Arrays:
        return ()

    @staticmethod
    def differentiable(outputs: Sequence[Tensor]) -> int:
        return 0

    @staticmethod
    def jvp(saved: Tensors, constants: Constants, tangents: Arrays) -> Arrays:
        return ()


class _Demand(Inspection, Operation):
    schema, synchronises = "demand(Tensor condition, str message)", True

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        condition, message = arguments
        if not condition.all():
            raise ValueError(message)
        return [condition.new_ones(condition.shape)]

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        return [arguments[0].new_empty(arguments[0].shape)]


class _Require(_Demand):
    schema, synchronises = "require(Tensor condition, str message)", False

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        inspect(arguments[0], arguments[1], lambda: _Demand.compute(*arguments))
        return [arguments[0].clone(memory_format=torch.contiguous_format)]
