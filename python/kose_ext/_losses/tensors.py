"""Takes a loss's arrays as tensors, and chooses the dtypes to compute in and to return."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import whole_number
from .._ops.floats import accumulator
from .._ops.problems import DTYPES, SERVER_LIMIT
from .._ops.uploads import moved_once
from . import labelled
from .shapes import broadcast

_LONG_INTEGERS = (torch.int32, torch.int64, torch.uint32, torch.uint64)  # beyond float32's digits


def check_tensor(name: str, value: Any, may_be_complex: bool = False) -> Tensor:
    if not isinstance(value, Tensor):
        value = _from_numpy(name, value)
    if value.layout != torch.strided or (value.is_complex() and not may_be_complex):
        raise TypeError(f"{name} must be real and dense, not {value.dtype} and {value.layout}.")
    return value


def _from_numpy(name: str, value: Any) -> Tensor:
    """Masked cells become NaN."""
    value = value.to_numpy() if labelled.is_labelled(value) else value
    if not isinstance(value, np.ndarray | np.generic) or value.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must be a tensor or a NumPy array of numbers, not {type(value).__name__}. "
            "Convert it with torch.as_tensor, or with np.ma.array if it has masked cells."
        )
    if np.ma.is_masked(value):
        value = np.where(np.ma.getmaskarray(value), np.nan, np.ma.getdata(value))
    # Torch cannot share memory that is read-only, reversed or in the other byte order.
    array = np.require(np.asarray(value), value.dtype.newbyteorder("="), ["A", "W"])
    return torch.from_numpy(array.copy() if min(array.strides, default=0) < 0 else array)


def _as_float(tensor: Tensor) -> Tensor:
    """In a float dtype that holds its values."""
    if tensor.dtype in DTYPES:
        return tensor
    return tensor.to(accumulator(tensor) if tensor.dtype in _LONG_INTEGERS else torch.float32)


def result_dtype(like: Tensor, first: torch.dtype, second: torch.dtype) -> torch.dtype:
    """float32 for half precision, and the widest float for two integers."""
    if torch.float64 in (first, second):
        return torch.float64
    return (
        torch.float32 if first.is_floating_point or second.is_floating_point else accumulator(like)
    )


def as_floats(
    names: tuple[str, ...], first: Any, second: Any
) -> tuple[Tensor, Tensor, torch.dtype]:
    """Both as floats, with no value rounded, and the result's dtype."""
    first, second = check_tensor(names[0], first), check_tensor(names[1], second)
    if not (first.is_cpu and second.is_cpu) and first.device != second.device:
        raise ValueError(
            f"{names[0]} is on {first.device} and {names[1]} on {second.device}. Move one with "
            ".to()."
        )
    dtype = first.dtype
    if dtype == second.dtype and dtype in (torch.float32, torch.float64):
        return first, second, dtype
    dtype = result_dtype(first, dtype, second.dtype)
    if not (first.is_floating_point() or second.is_floating_point()):
        return first.to(dtype), second.to(dtype), dtype
    return _as_float(first), _as_float(second), dtype


def working_dtype(first: Tensor, second: Tensor) -> torch.dtype:
    """What two float tensors are computed in."""
    return torch.float64 if torch.float64 in (first.dtype, second.dtype) else torch.float32


def check_weights(name: str, weights: Any, like: Tensor) -> Tensor | None:
    if weights is None:
        return None
    weights = check_tensor(name, weights)
    if weights.device != like.device:
        return moved_once(weights, like.device, accumulator(like))
    return _as_float(weights)


def bandwidths_of(given: Tensor, times: Sequence[float] | None, like: Tensor) -> Tensor:
    """At each of their multiples, along one axis."""
    if times or given.device != like.device or given.dtype not in (torch.float32, torch.float64):
        given = moved_once(given, like.device, accumulator(like))
    given = given if given.dim() == 1 else given.reshape(-1)
    return torch.cat([given * each for each in times]) if times else given


def check_queue(
    service: Any, interarrival: Any, servers: Any
) -> tuple[Tensor, Tensor, torch.dtype]:
    """The tensors of `lindley`, in one dtype and shape, and the result's dtype."""
    service, gaps, dtype = as_floats(("service", "interarrival"), service, interarrival)
    working = working_dtype(service, gaps)
    service, gaps = service.to(working), gaps.to(working)
    if whole_number("servers", servers) >= SERVER_LIMIT:
        raise ValueError(f"servers must be from 1 to {SERVER_LIMIT - 1}, not {servers}.")
    shape = broadcast(service.shape, gaps.shape)
    if not shape or service.shape[-1:] != gaps.shape[-1:]:
        raise ValueError(
            f"service has shape {tuple(service.shape)} and interarrival {tuple(gaps.shape)}. Both "
            "must be (..., customers), with one number of customers and batch axes that broadcast."
        )
    if service.shape == gaps.shape:
        return service, gaps, dtype
    return service.expand(shape), gaps.expand(shape), dtype
