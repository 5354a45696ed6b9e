"""Repeats a small call without checking it again.

Python takes several times as long over such a call as the kernel does. What it works out follows
from the options and the tensors' shapes, strides and dtypes, so it is kept under those.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._ops import dispatch
from .._ops.cpu import ScoreCall, score_call
from .._ops.native import whole
from .._ops.operation import Maybe, are_plain, hidden_derivatives, scale_saved
from . import composed, fused, slices
from .arguments import Given, Options, check_call

# With more numbers than this, Python's share of a call is small.
_MOST_NUMBERS = 1 << 21
_MOST_PLANS = 1024  # of about 2 kB each
_NO_WEIGHTS = None, None, None, None


class _Plan(NamedTuple):
    call: ScoreCall
    options: Options
    wanted: tuple[bool, bool]
    batch: torch.Size | None  # the result's shape, unless it is reduced
    upstream_shapes: list[list[int]]  # the batch's axes among those of y, and of x


_plans: dict[tuple[Any, ...], _Plan | None] = {}


def loss(given: Given, options: Options) -> Tensor:
    if not torch.compiler.is_compiling() and (plan := _plan_for(given, options)):
        y, x = given[:2]
        return _apply(y, x, plan) if any(plan.wanted) else _run(y, x, plan)[0]
    return slices.loss(fused.loss, given, options)


def _plan_for(given: Given, options: Options) -> _Plan | None:
    y, x, u, v, w, c = given
    if not (u is v is w is c is None) or y is None or x is None or not are_plain((y, x)):
        return None
    if (
        not (y.is_cpu and x.is_cpu and dispatch.cpu_kernels())
        or whole(y) is not y
        or whole(x) is not x
    ):
        return None
    if hidden_derivatives() or torch._C._get_tracing_state():
        return None
    recording = torch.is_grad_enabled()
    wanted = recording and y.requires_grad, recording and x.requires_grad
    key = options, wanted, y.shape, y.stride(), y.dtype, x.shape, x.stride(), x.dtype
    try:
        return _plans[key]
    except TypeError:  # an option that has no hash
        return None
    except KeyError:
        pass
    if isinstance(getattr(options.kernel, "bandwidth", None), Tensor):
        return None
    if len(_plans) >= _MOST_PLANS:
        _plans.clear()
    plan = _plans[key] = _make(y, x, options, wanted)
    return plan


def _is_dense(tensor: Tensor) -> bool:
    """Whether it fills its memory, so that `empty_like` keeps its strides."""
    return tensor.permute(
        sorted(range(tensor.dim()), key=tensor.stride, reverse=True)
    ).is_contiguous()


@torch.no_grad()
def _make(y: Tensor, x: Tensor, options: Options, wanted: tuple[bool, bool]) -> _Plan | None:
    """None unless the call is one native call on the tensors as they lie."""
    inputs, score, dtype = check_call((y, x, *_NO_WEIGHTS), options)
    if (
        not y.dtype == x.dtype == dtype
        or not y.numel() > 0
        or y.numel() + x.numel() > _MOST_NUMBERS
    ):
        return None
    if score.drops_entries or options.slices or not fused.serves(inputs, score):
        return None
    batch, shapes = inputs.y.shape[:-2], []
    for own, view, want in zip((y, x), inputs[:2], wanted, strict=True):
        # A gradient is laid out like its tensor, so must be written through the same strides.
        alike = own.numel() == view.numel() and _is_dense(own)
        if view.data_ptr() != own.data_ptr() or not view.numel() or (want and not alike):
            return None
        axes = set(zip(batch, view.stride(), strict=False))
        shapes.append([a[0] if a in axes else 1 for a in zip(own.shape, own.stride(), strict=True)])
    factor = 1 / math.prod(batch) if score.reduction == "mean" else 1.0
    gradients = [view if want else None for view, want in zip(inputs[:2], wanted, strict=True)]
    values = y.new_empty(batch) if score.reduction == "none" else None
    call, _ = score_call(score, score.parameters, factor, inputs[:4], gradients, None, values)
    return _Plan(call, options, wanted, None if values is None else batch, shapes)


def _run(y: Tensor, x: Tensor, plan: _Plan) -> tuple[Tensor, Maybe, Maybe]:
    of_y = torch.empty_like(y) if plan.wanted[0] else None
    of_x = torch.empty_like(x) if plan.wanted[1] else None
    values = None if plan.batch is None else y.new_empty(plan.batch)
    kernels: Any = dispatch.cpu_kernels()
    total = kernels.score(plan.call, (y, x, None, None, of_y, of_x, None, None, None, values))
    if total is None or (math.isnan(total[0]) and plan.options.nan_policy == "raise"):
        slices.loss(fused.loss, (y, x, *_NO_WEIGHTS), plan.options)  # which words the error
    return fused.scalar(total[0], y.dtype) if values is None else values, of_y, of_x


class _Planned(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, y: Tensor, x: Tensor, plan: _Plan) -> Tensor:
        value, of_y, of_x = _run(y, x, plan)
        ctx.save_for_backward(y, x, of_y, of_x)
        ctx.plan = plan
        return value

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Maybe, ...]:
        (y, x, *gradients), plan, (upstream,) = ctx.saved_tensors, ctx.plan, grads
        if torch.is_grad_enabled() or hidden_derivatives():

            def again(y: Tensor, x: Tensor) -> Tensor:
                call = check_call((y, x, *_NO_WEIGHTS), plan.options)
                return composed.loss(composed.from_pair_sums, call)

            return *composed.gradients(again, (y, x), upstream, plan.wanted), None
        for k, gradient in enumerate(gradients):
            if gradient is not None:
                each = upstream.reshape(plan.upstream_shapes[k]) if plan.batch else upstream
                gradients[k] = scale_saved(gradient, each)
        return *gradients, None


# Function.apply only unwraps what torch.func has left behind, and then calls this.
_apply = super(torch.autograd.Function, _Planned).apply
