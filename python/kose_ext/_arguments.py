"""Checks and conventions that the fast losses and their plain-torch twins share."""

import math
import numbers
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._ops.inspections import median_bandwidth, require
from ._ops.problems import SERVER_LIMIT
from ._ops.tiled import accumulator
from .kernels import Gaussian, Kernel, Laplacian, Riesz


class Names(NamedTuple):
    """What a loss calls its arguments, for its messages."""

    y: str
    x: str
    u: str
    v: str


class Side(NamedTuple):
    """One of a loss's two point sets, with the batch axes broadcast."""

    points: Tensor  # (..., size, d)
    weights: Tensor | None = None  # (..., size), summing to one, in the widest float
    present: Tensor | None = None  # (...), how many points have weight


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


def as_floats(names: tuple[str, str], first: Any, second: Any) -> tuple[Tensor, Tensor]:
    """Both in the dtype to compute in: float32 for half precision, float64 for integers."""
    first, second = check_tensor(names[0], first), check_tensor(names[1], second)
    if first.device != second.device:
        raise ValueError(
            f"{names[0]} is on {first.device} and {names[1]} on {second.device}. Move one with "
            ".to()."
        )
    dtype = first.dtype
    if dtype == second.dtype and dtype in (torch.float32, torch.float64):
        return first, second
    dtype = torch.promote_types(dtype, second.dtype)
    if dtype != torch.float64:
        dtype = torch.float32 if dtype.is_floating_point else accumulator(first)
    return first.to(dtype), second.to(dtype)


def broadcast(first: Any, second: Any) -> list[int] | None:
    """The shape that two broadcast to, or None. torch.broadcast_shapes is slow to first use."""
    length = max(len(first), len(second))
    first, second = ([1] * (length - len(each)) + list(each) for each in (first, second))
    if any(a != b and a != 1 and b != 1 for a, b in zip(first, second, strict=True)):
        return None
    return [b if a == 1 else a for a, b in zip(first, second, strict=True)]


def _shaped(names: Names, y: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    given = y.shape, x.shape
    if y.dim() == 1 and x.dim() == 1:
        y, x = y.unsqueeze(-1), x.unsqueeze(-1)
    if y.dim() != x.dim() or y.dim() < 2 or y.shape[-1] != x.shape[-1]:
        problem = (
            "They must be (..., n, d) and (..., m, d), with equally many axes, or both 1-D. Use "
            "unsqueeze(-2) for one observation per batch entry, unsqueeze(0) to share points "
            "across the batch, or unsqueeze(-1) for d = 1."
        )
    elif y.shape[-2] == 0 or x.shape[-2] == 0 or y.shape[-1] == 0:
        problem = "Each needs at least one point, with at least one coordinate."
    elif y.shape[:-2] == x.shape[:-2]:
        return y, x
    elif (batch := broadcast(y.shape[:-2], x.shape[:-2])) is None:
        problem = "Their batch axes, all but the last two, must be equal or of length 1."
    else:
        return y.expand(*batch, -1, -1), x.expand(*batch, -1, -1)
    raise ValueError(
        f"{names.y} has shape {tuple(given[0])} and {names.x} {tuple(given[1])}. {problem}"
    )


def _checked_weights(name: str, weights: Any, points: Tensor, fair: float) -> Tensor:
    weights = check_tensor(name, weights).to(points.device, accumulator(points))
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
    least = 2 if fair else 1
    usable = ((weights >= 0) & (weights < math.inf)).all(-1) & ((weights > 0).sum(-1) >= least)
    message = (
        f"{name} must be finite and not negative, with at least {least} positive in each entry."
    )
    if fair:
        message += " With only one, pass unbiased=False."
    return (weights * require(usable, message).unsqueeze(-1)).expand(shape)


def _side(
    name: str, points: Tensor, weight_name: str, weights: Any, fair: float, nan_policy: str
) -> Side:
    if nan_policy == "raise":
        message = f'{name} has NaN or infinite values. Remove them, or pass nan_policy="omit".'
        points = points * require(points.isfinite().all(-1, keepdim=True), message)
    if weights is not None:
        weights = _checked_weights(weight_name, weights, points, fair)
    if nan_policy == "omit":
        present = ~points.isnan().any(-1)
        points = points.where(present.unsqueeze(-1), 0)
        weights = present.to(accumulator(points)) if weights is None else weights * present
    if weights is None:
        return Side(points)
    total = weights.sum(-1, keepdim=True)
    return Side(points, weights / total.where(total > 0, 1), (weights > 0).sum(-1))


def prepare(
    names: Names, arrays: tuple[Any, Any, Any, Any], fair: float, both: bool, nan_policy: str
) -> tuple[Side, Side]:
    """The two point sets. `both` says whether the second is also paired with itself."""
    y, x = _shaped(names, *as_floats((names.y, names.x), arrays[0], arrays[1]))
    if fair and (y.shape[-2] < 2 or (both and x.shape[-2] < 2)):
        raise ValueError(
            f"The unbiased estimator needs at least two points in "
            f"{names.y if y.shape[-2] < 2 else names.x}. As (..., points, d), {names.y} has shape "
            f"{tuple(y.shape)} and {names.x} {tuple(x.shape)}. Add points, or pass unbiased=False."
        )
    return (
        _side(names.y, y, names.u, arrays[2], fair, nan_policy),
        _side(names.x, x, names.v, arrays[3], fair if both else 0.0, nan_policy),
    )


def as_point_sets(ensemble: Any, observation: Any, weights: Any, dim: int) -> tuple[Any, ...]:
    """The arguments of `crps` as those of `kernel_score`."""
    check_tensor("ensemble", ensemble)
    if isinstance(observation, (int, float)):
        dtype = torch.result_type(ensemble, observation)
        observation = torch.full((), observation, dtype=dtype, device=ensemble.device)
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
    return members.unsqueeze(-1), observation[..., None, None], weights, None


def bandwidths(kernel: Kernel, y: Side, x: Side, both: bool) -> list[float | Tensor]:
    """The β or bandwidth of each kernel to average: a number, or a tensor that fits the batch."""
    if isinstance(kernel, Riesz):
        return [float(kernel.beta)]
    given = kernel.bandwidth
    if isinstance(given, Tensor):
        given = given.to(y.points.device, y.points.dtype).reshape(-1)
        usable = require((given > 0) & (given < math.inf), "bandwidth must be positive and finite.")
        return list((given * usable).unbind())
    if not isinstance(given, str):
        return [given] if isinstance(given, (int, float)) else list(given)
    sides = (y, x) if both else (x,)
    counted = None
    if any(side.weights is not None for side in sides):
        counted = torch.cat([_counted(side) for side in sides], -1)
        for side in sides:  # an entry that drops out needs no bandwidth
            counted = counted & _counted(side).any(-1, keepdim=True)
    points = torch.cat([y.points.detach(), x.points.detach()], -2) if both else x.points
    return [median_bandwidth(points, counted, kernel._family)]


def _counted(side: Side) -> Tensor:
    if side.weights is None:
        return torch.ones_like(side.points[..., 0], dtype=torch.bool)
    return side.weights > 0


def reduce(
    values: Tensor, y: Side, x: Side, fair: float, both: bool, omit: bool, how: str
) -> Tensor:
    """Reduces over the batch. With `omit`, entries left without observations drop out, and those
    left with too few points for the estimator are NaN."""
    if not omit:
        if how == "none" or values.dim() == 0:
            return values
        return values.mean() if how == "mean" else values.sum()
    assert y.present is not None
    assert x.present is not None
    kept = (x.present > 0) & (y.present > 0) if both else x.present > 0
    fewest = torch.minimum(y.present, x.present) if both else y.present
    values = values.where(kept & (fewest >= (2 if fair else 1)), math.nan)
    if how == "none":
        return values
    total = values.where(kept, 0).sum()
    return total if how == "sum" else total / kept.sum()


def queue_arguments(service: Any, interarrival: Any, servers: Any) -> tuple[Tensor, Tensor]:
    """The tensors of `lindley`, in one dtype and shape."""
    service, gaps = as_floats(("service", "interarrival"), service, interarrival)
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
        return service, gaps
    return service.expand(shape), gaps.expand(shape)


SCORE_NAMES = Names("samples", "observations", "sample_weights", "observation_weights")
CRPS_NAMES = Names("ensemble", "observation", "weights", "")
MMD_NAMES = Names("x", "y", "x_weights", "y_weights")
