"""The checks of types and shapes that the fast losses and their plain-torch twins share."""

import numbers
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._ops.problems import DTYPES, SERVER_LIMIT, Score
from .._ops.tiled import accumulator
from ..kernels import Gaussian, Kernel, Laplacian, Riesz

# What each loss calls y, x and their weights, for its messages.
NAMES = {
    "kernel_score": ("samples", "observations", "sample_weights", "observation_weights"),
    "crps": ("ensemble", "observation", "weights", ""),
    "mmd2": ("x", "y", "x_weights", "y_weights"),
}
_LONG_INTEGERS = (torch.int32, torch.int64, torch.uint32, torch.uint64)  # beyond float32's digits


class Inputs(NamedTuple):
    """A loss's tensors, each in a float dtype of its own, with the batch axes broadcast."""

    y: Tensor  # (..., n, d)
    x: Tensor  # (..., m, d)
    u: Tensor | None  # y's weights, which broadcast to (..., n)
    v: Tensor | None
    bandwidths: Tensor | None  # (count,), in place of the score's parameters


class Call(NamedTuple):
    inputs: Inputs
    score: Score
    dtype: torch.dtype  # the result's


def check_kernel(kernel: Any) -> None:
    if not isinstance(kernel, (Riesz, Gaussian, Laplacian)):
        raise TypeError(f"kernel must be kose.Riesz(), Gaussian() or Laplacian(), not {kernel!r}.")


def check_options(kernel: Any, unbiased: Any, nan_policy: Any, reduction: Any) -> float:
    """Returns the U-statistic's share of the estimator."""
    check_kernel(kernel)
    if nan_policy not in ("propagate", "omit", "raise"):
        raise ValueError(f'nan_policy must be "propagate", "omit" or "raise", not {nan_policy!r}.')
    if reduction not in ("mean", "sum", "none"):
        raise ValueError(f'reduction must be "mean", "sum" or "none", not {reduction!r}.')
    if not isinstance(unbiased, (int, float, numbers.Real)) or not 0 <= float(unbiased) <= 1:
        raise ValueError(f"unbiased must be True, False or a fraction in [0, 1], not {unbiased!r}.")
    return float(unbiased)


def check_tensor(name: str, value: Any) -> Tensor:
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{name} must be a tensor, not {type(value).__name__}. Convert it with torch.as_tensor."
        )
    if value.is_complex() or value.layout != torch.strided:
        raise TypeError(f"{name} must be real and dense, not {value.dtype} and {value.layout}.")
    return value


def _as_float(tensor: Tensor) -> Tensor:
    """In a float dtype that holds its values."""
    if tensor.dtype in DTYPES:
        return tensor
    return tensor.to(accumulator(tensor) if tensor.dtype in _LONG_INTEGERS else torch.float32)


def _result_dtype(like: Tensor, first: torch.dtype, second: torch.dtype) -> torch.dtype:
    """float32 for half precision, and the widest float for two integers."""
    if torch.float64 in (first, second):
        return torch.float64
    return (
        torch.float32 if first.is_floating_point or second.is_floating_point else accumulator(like)
    )


def _as_floats(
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
    dtype = _result_dtype(first, dtype, second.dtype)
    if not (first.is_floating_point() or second.is_floating_point()):
        return first.to(dtype), second.to(dtype), dtype
    return _as_float(first), _as_float(second), dtype


def working_dtype(first: Tensor, second: Tensor) -> torch.dtype:
    """What two float tensors are computed in."""
    return torch.float64 if torch.float64 in (first.dtype, second.dtype) else torch.float32


def broadcast(first: Any, second: Any) -> list[int] | None:
    """The shape that two broadcast to, or None. torch.broadcast_shapes is slow to first use."""
    length = max(len(first), len(second))
    first, second = ([1] * (length - len(each)) + list(each) for each in (first, second))
    if any(a != b and a != 1 and b != 1 for a, b in zip(first, second, strict=True)):
        return None
    return [b if a == 1 else a for a, b in zip(first, second, strict=True)]


def _expanded(points: Tensor, batch: list[int]) -> Tensor:
    if list(points.shape[:-2]) == batch:
        return points
    # The entries' gradients are summed in this dtype, so it cannot be a half.
    return points.to(working_dtype(points, points)).expand(*batch, -1, -1)


def _shaped(names: tuple[str, ...], y: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    given = first, second = y.shape, x.shape
    if len(first) == 1 and len(second) == 1:
        y, x = y.unsqueeze(-1), x.unsqueeze(-1)
        first, second = y.shape, x.shape
    if len(first) != len(second) or len(first) < 2 or first[-1] != second[-1]:
        problem = (
            "They must be (..., n, d) and (..., m, d), with equally many axes, or both 1-D. Use "
            "unsqueeze(-2) for one observation per batch entry, unsqueeze(0) to share points "
            "across the batch, or unsqueeze(-1) for d = 1."
        )
    elif first[-2] == 0 or second[-2] == 0 or first[-1] == 0:
        problem = "Each needs at least one point, with at least one coordinate."
    elif first[:-2] == second[:-2]:
        return y, x
    elif (batch := broadcast(first[:-2], second[:-2])) is None:
        problem = "Their batch axes, all but the last two, must be equal or of length 1."
    else:
        return _expanded(y, batch), _expanded(x, batch)
    raise ValueError(
        f"{names[0]} has shape {tuple(given[0])} and {names[1]} {tuple(given[1])}. {problem}"
    )


def _shaped_weights(name: str, weights: Any, points: Tensor) -> Tensor | None:
    if weights is None:
        return None
    weights = check_tensor(name, weights)
    shape = points.shape[:-1]
    if (
        weights.dim() not in (1, len(shape))
        or weights.shape[-1] != shape[-1]
        or broadcast(weights.shape, shape) != list(shape)
    ):
        raise ValueError(
            f"{name} has shape {tuple(weights.shape)}, but needs one weight for each point: "
            f"({shape[-1]},) or {tuple(shape)}."
        )
    if weights.device != points.device:
        return weights.to(points.device, accumulator(points))
    return _as_float(weights)


def _parameters(kernel: Kernel, like: Tensor) -> tuple[list[float], Tensor | None]:
    """β or the bandwidths, as numbers or as a tensor. Neither stands for the median."""
    if isinstance(kernel, Riesz):
        return [float(kernel.beta)], None
    given = kernel.bandwidth
    if isinstance(given, Tensor):
        return [], given.to(like.device, accumulator(like)).reshape(-1)
    if isinstance(given, str):
        return [], None
    return [given] if isinstance(given, (int, float)) else list(given), None


def check_call(
    loss: str, arrays: tuple[Any, ...], kernel: Kernel, unbiased: Any, nan_policy: Any, how: Any
) -> Call:
    """For a loss in NAMES, and its arrays (y, x, y's weights, x's)."""
    fair, names = check_options(kernel, unbiased, nan_policy, how), NAMES[loss]
    y, x, dtype = _as_floats(names, arrays[0], arrays[1])
    y, x = _shaped(names, y, x)
    parameters, bandwidths = _parameters(kernel, y)
    score = Score(loss, kernel._family, parameters, fair, nan_policy, how)
    if fair and (y.shape[-2] < 2 or (score.both and x.shape[-2] < 2)):
        raise ValueError(
            f"The unbiased estimator needs at least two points in "
            f"{names[0] if y.shape[-2] < 2 else names[1]}. As (..., points, d), {names[0]} has "
            f"shape {tuple(y.shape)} and {names[1]} {tuple(x.shape)}. Add points, or pass "
            "unbiased=False."
        )
    u, v = _shaped_weights(names[2], arrays[2], y), _shaped_weights(names[3], arrays[3], x)
    return Call(Inputs(y, x, u, v, bandwidths), score, dtype)


def check_crps(ensemble: Any, observation: Any, weights: Any, dim: int, *options: Any) -> Call:
    """As `check_call`, whose last arguments `options` are, with each ensemble as a point set."""
    check_tensor("ensemble", ensemble)
    dtype = None
    if isinstance(observation, (int, float)):
        # The number keeps all its digits, but as elsewhere in torch it does not widen the result.
        dtype = _result_dtype(ensemble, ensemble.dtype, torch.result_type(ensemble, observation))
        observation = ensemble.new_full((), float(observation), dtype=accumulator(ensemble))
    check_tensor("observation", observation)
    if not -ensemble.dim() <= dim < ensemble.dim():
        raise ValueError(f"dim={dim} is no axis of an ensemble of shape {tuple(ensemble.shape)}.")
    members = ensemble if dim == -1 else ensemble.movedim(dim, -1)
    if observation.shape != members.shape[:-1]:
        raise ValueError(
            f"ensemble has shape {tuple(ensemble.shape)} with its members along dim={dim}, so "
            f"observation must have shape {tuple(members.shape[:-1])}, not "
            f"{tuple(observation.shape)}. Expand or reshape it, or name the members' axis with dim."
        )
    if weights is not None and check_tensor("weights", weights).dim() == ensemble.dim():
        weights = weights.movedim(dim, -1)
    arrays = members.unsqueeze(-1), observation[..., None, None], weights, None
    call = check_call("crps", arrays, *options)
    return call if dtype is None else Call(call.inputs, call.score, dtype)


def check_queue(
    service: Any, interarrival: Any, servers: Any
) -> tuple[Tensor, Tensor, torch.dtype]:
    """The tensors of `lindley`, in one dtype and shape, and the result's dtype."""
    service, gaps, dtype = _as_floats(("service", "interarrival"), service, interarrival)
    working = working_dtype(service, gaps)
    service, gaps = service.to(working), gaps.to(working)
    if isinstance(servers, bool) or not isinstance(servers, (int, numbers.Integral)):
        raise TypeError(f"servers must be a whole number, not {servers!r}.")
    if not 1 <= int(servers) < SERVER_LIMIT:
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
