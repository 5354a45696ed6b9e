"""The quick way to a first derivative in eager code: forward makes the gradients with the value,
and backward only scales them. Anything more is left to a composition of torch operations."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._ops import dispatch, geometry
from .._ops.operation import Maybe, placed, scale_saved
from .._ops.problems import DOT, Arrays, Wanted
from .._ops.tiled import full_precision
from .._ops.torch_internals import are_plain, hidden_derivatives, is_differentiated, quick_apply

# (tensors, which need gradients) -> each entry's value, and then those gradients. Each has the
# batch's axes, even if its tensor only broadcasts to them.
Quick = Callable[[Sequence[Any], Wanted], Sequence[Any]]

# The native matrix holds all of an entry's pairs at once, and costs an allocation for each entry.
_MOST_STORED, _MOST_ENTRIES = 1 << 19, 4096


def either_way(quick: Quick, composed: Callable[..., Tensor], *tensors: Any) -> Tensor:
    """composed(*tensors), where the first holds points."""
    if torch.compiler.is_compiling() or hidden_derivatives():
        return composed(*tensors)
    if not (are_plain(tensors) and tensors[0].numel()):
        return composed(*tensors)
    with full_precision(tensors[0].device):
        if torch.is_grad_enabled() and any(a is not None and a.requires_grad for a in tensors):
            return _record(quick, composed, *tensors)
        with torch.no_grad():
            return quick(tensors, [False] * len(tensors))[0]


class _WithGradients(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, quick: Quick, composed: Callable[..., Tensor], *tensors: Maybe) -> Tensor:
        value, *gradients = quick(tensors, ctx.needs_input_grad[2:])
        ctx.composed = composed
        ctx.save_for_backward(*tensors, *gradients)
        return value

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Maybe, ...]:
        saved, needed = ctx.saved_tensors, ctx.needs_input_grad[2:]
        if not is_differentiated(upstream):
            gradients = saved[len(needed) :]
            return None, None, *(a if a is None else scale_saved(a, upstream) for a in gradients)
        recording = torch.is_grad_enabled()
        with torch.enable_grad():
            # Fresh views keep each gradient apart, where one input was made from another.
            views: list[Any] = [a if a is None else a.view_as(a) for a in saved[: len(needed)]]
            leaves = [a for a, need in zip(views, needed, strict=True) if need]
            found = torch.autograd.grad(
                ctx.composed(*views), leaves, upstream, create_graph=recording, allow_unused=True
            )
        return None, None, *placed(found, needed)


_record = quick_apply(_WithGradients)


def geometry_for(family: int, y: Tensor, x: Maybe, rows: int, wanted: Wanted) -> geometry.Geometry:
    """For the first `rows` of both sets' points against them all."""
    kernels, entries = dispatch.cpu_kernels() if y.is_cpu else None, y.shape[:-2].numel()
    size = y.shape[-2] + (0 if x is None else x.shape[-2])
    small = rows * size <= max(_MOST_STORED / entries, geometry.LEAST_PAIRS)
    if kernels and family != DOT and small and entries <= _MOST_ENTRIES:
        return kernels.stored_distances(family, y, x, rows, wanted)
    return geometry.in_torch(family, geometry.pooled(y, x), y.shape[-2], wanted)


def finished(found: Arrays, finite: Tensor, like: Tensor) -> list[Maybe]:
    """Results with one batch axis, given those of some points and their dtype. They are NaN where
    `finite` is."""
    batch = like.shape[:-2]
    if not (finite.is_cpu and finite.sum().item() == len(finite)):
        found = [a if a is None else a * finite.view(-1, *[1] * (a.dim() - 1)) for a in found]
    results = [a if a is None else a.reshape(batch + a.shape[1:]) for a in found]
    assert results[0] is not None
    return [results[0].to(like.dtype, copy=True), *results[1:]]
