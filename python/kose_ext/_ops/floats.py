"""The precision and the range to compute in."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

_LARGEST_SHIFT = {torch.float32: 120, torch.float64: 1000}


def accumulator(like: Tensor) -> torch.dtype:
    """The widest float that the tensor's device has."""
    return torch.float32 if like.device.type == "mps" else torch.float64


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Keeps autocast from narrowing a matrix product."""
    kind = device.type
    narrows = kind != "meta" and (torch.compiler.is_compiling() or torch.is_autocast_enabled(kind))
    return torch.autocast(kind, enabled=False) if narrows else nullcontext()


def unit_for(lengths: Tensor, exponent: int = 0) -> Tensor:
    """Powers of two that bring them near 2^exponent, so that their squares stay in range. They are
    made from their bits, since a GPU compiles `exp2` on first use, which needs NVRTC."""
    limit, single = _LARGEST_SHIFT[lengths.dtype], lengths.dtype == torch.float32
    shift = (exponent - lengths.detach().log2().ceil()).nan_to_num(0, 0, 0).clamp(-limit, limit)
    whole, bias, digits = (torch.int32, 127, 23) if single else (torch.int64, 1023, 52)
    return ((shift.to(whole) + bias) * 2**digits).view(lengths.dtype)
