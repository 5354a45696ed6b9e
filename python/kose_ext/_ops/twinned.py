"""A native operation with first derivatives, whose twin in plain torch has all the others."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from .operation import Maybe, Operation, placed, scale_saved
from .problems import Arrays, Wanted
from .torch_internals import hidden_derivatives, is_differentiated


def through(
    function: Callable[..., Sequence[Tensor]], tensors: Arrays, upstreams: Arrays, needed: Wanted
) -> list[Maybe]:
    """In backward, the gradients of a function's results, which are computed again. They can be
    differentiated in turn."""
    recording = torch.is_grad_enabled()
    with torch.enable_grad():
        # Fresh views keep each gradient apart, where one input was made from another.
        views: list[Any] = [None if each is None else each.view_as(each) for each in tensors]
        leaves = [view for view, need in zip(views, needed, strict=False) if need]
        pairs = zip(function(*views), upstreams, strict=False)
        results, given = zip(*((a, b) for a, b in pairs if b is not None), strict=True)
        found = torch.autograd.grad(
            results, leaves, given, create_graph=recording, materialize_grads=True
        )
    return placed(found, needed)


class Twinned(Operation):
    """The schema is (tensors, Tensor? upstream, constants, int[] wanted). Without an upstream the
    operation gives its value, and then in either case the wanted gradients."""

    pads = False
    # Whether the value is one number for each entry, whose gradients forward can then make.
    at_once: ClassVar[bool] = True

    @staticmethod
    def twin(*arguments: Any) -> Tensor:
        """Of the tensors and the constants."""
        raise NotImplementedError

    @staticmethod
    def shape(*tensors: Any) -> Sequence[int]:
        """The value's."""
        return tensors[0].shape[:-2]

    @classmethod
    def call(cls, natively: bool, tensors: Sequence[Any], *constants: Any) -> Tensor:
        if not natively or hidden_derivatives():
            return cls.twin(*tensors, *constants)
        made = cls.at_once and torch.is_grad_enabled()
        wanted = [int(made and each is not None and each.requires_grad) for each in tensors]
        return cls.apply(*tensors, None, *constants, wanted)[0]

    @classmethod
    def fake(cls, *arguments: Any) -> list[Tensor]:
        *tensors, upstream = arguments[: cls._tensors]
        found = [tensors[0].new_empty(cls.shape(*tensors))] if upstream is None else []
        pairs = zip(tensors, arguments[-1], strict=True)
        return found + [each.new_empty(each.shape) for each, want in pairs if want]

    @staticmethod
    def save(tensors: Sequence[Maybe], outputs: Sequence[Tensor]) -> Sequence[Maybe]:
        return *tensors[:-1], *outputs[1:]

    @staticmethod
    def differentiable(outputs: Sequence[Tensor]) -> int:
        return 1

    @classmethod
    def backward(
        cls, saved: Sequence[Any], constants: Sequence[Any], grads: Sequence[Any], needed: Any
    ) -> Sequence[Maybe]:
        (*constants, wanted), upstream, needed = constants, grads[0], [*map(int, needed[:-1])]
        tensors, made = saved[: len(needed)], saved[len(needed) :]
        if is_differentiated(upstream):
            return through(lambda *own: [cls.twin(*own, *constants)], tensors, grads, needed)
        if wanted == needed:
            return placed([scale_saved(each, upstream) for each in made], needed)
        if not cls.at_once:
            return placed(cls.apply(*tensors, upstream, *constants, needed), needed)
        made = cls.apply(*tensors, None, *constants, needed)[1:]
        return placed([scale_saved(each, upstream) for each in made], needed)
