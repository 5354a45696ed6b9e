"""Averages an operation over several bandwidths, for the backends that take one at a time."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .problems import Pairs

_Method = TypeVar("_Method", bound=Callable[..., list[Tensor]])


def one_at_a_time(method: _Method) -> _Method:
    """Lets a backend's method, which knows nothing of `Pairs.times`, take them."""

    @functools.wraps(method)
    def averaged(self: Any, pairs: Pairs, *arguments: Any) -> list[Tensor]:
        if not pairs.times:
            return method(self, pairs, *arguments)
        each = [method(self, pairs.stretched(times), *arguments) for times in pairs.times]
        return [torch.stack(parts).mean(0) for parts in zip(*each, strict=True)]

    return cast(_Method, averaged)
