"""Repeats a call without checking it again.

Python takes several times as long over a small call as the kernel does. What it works out follows
from the options and the tensors' shapes, strides and dtypes, so it is kept under those.
"""

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._ops import dispatch
from .._ops.cpu import ScoreCall, score_call
from .._ops.native import whole
from .._ops.operation import Maybe, are_plain, hidden_derivatives, may_reuse_saved, scale_saved
from .._ops.problems import Arrays
from . import composed, fused, slices
from .arguments import Given, Options, check_call

# Up to this many numbers, a plan saves more than leaving the gradients to backward would.
_MOST_NUMBERS = 1 << 18
_MOST_PLANS = 1024  # of about 2 kB each
_NO_WEIGHTS = None, None, None, None


class _Plan(NamedTuple):
    call: ScoreCall
    options: Options
    wanted: tuple[bool, bool]
    strides: tuple[tuple[int, ...], ...]  # y's and x's
    dtype: torch.dtype  # the result's
    batch: torch.Size | None  # the result's shape, unless it is reduced
    upstream_shapes: list[list[int]]  # the batch's axes among those of y, and of x


_plans: dict[tuple[Any, ...], _Plan | None] = {}


def loss(given: Given, options: Options) -> Tensor:
    if not torch.compiler.is_compiling() and (plan := _plan_for(given, options)):
        y, x = given[:2]
        return _apply(y, x, plan) if any(plan.wanted) else _forward(y, x, plan)[0]
    return slices.loss(fused.loss, given, options)


def _plan_for(given: Given, options: Options) -> _Plan | None:
    y, x, u, v, w, c = given
    if not (u is v is w is c is None) or y is None or x is None or not are_plain((y, x)):
        return None
    if not (y.is_cpu and x.is_cpu and dispatch.cpu_kernels()) or hidden_derivatives():
        return None
    if torch._C._get_tracing_state() or whole(y) is not y or whole(x) is not x:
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
    order = sorted(range(tensor.dim()), key=tensor.stride, reverse=True)
    return tensor.permute(order).is_contiguous()


@torch.no_grad()
def _make(y: Tensor, x: Tensor, options: Options, wanted: tuple[bool, bool]) -> _Plan | None:
    """None unless the call is one native call on the tensors as they lie."""
    inputs, score, dtype = check_call((y, x, *_NO_WEIGHTS), options)
    if score.drops_entries or options.slices or not fused.serves(inputs, score):
        return None
    batch, shapes, each = inputs.y.shape[:-2], [], score.reduction == "none"
    for own, view, want in zip((y, x), inputs[:2], wanted, strict=True):
        if view.data_ptr() != own.data_ptr() or not view.numel():
            return None
        # A gradient is laid out like its tensor, so must be written through the same strides.
        if want and not (own.numel() == view.numel() and _is_dense(own)):
            return None
        if want and own.element_size() == 2 and (each or not fused.has_few_points(inputs)):
            return None
        axes = set(zip(batch, view.stride(), strict=False))
        shapes.append([a[0] if a in axes else 1 for a in zip(own.shape, own.stride(), strict=True)])
    if any(wanted) and y.numel() > _MOST_NUMBERS and not fused.keeps_gradients(inputs, score):
        return None
    factor = 1 / math.prod(batch) if score.reduction == "mean" else 1.0
    gradients = [view if want else None for view, want in zip(inputs[:2], wanted, strict=True)]
    values = y.new_empty(batch, dtype=dtype) if each else None
    call, _ = score_call(score, score.parameters, factor, inputs[:4], gradients, None, values)
    return _Plan(
        call, options, wanted, (y.stride(), x.stride()), dtype, batch if each else None, shapes
    )


def _score(call: ScoreCall, y: Tensor, x: Tensor, gradients: Arrays, values: Maybe = None) -> Any:
    kernels: Any = dispatch.cpu_kernels()
    return kernels.score(call, (y, x, None, None, *gradients, None, None, None, values))


def _forward(y: Tensor, x: Tensor, plan: _Plan) -> tuple[Tensor, Maybe, Maybe]:
    of_y = torch.empty_like(y) if plan.wanted[0] else None
    of_x = torch.empty_like(x) if plan.wanted[1] else None
    values = None if plan.batch is None else y.new_empty(plan.batch, dtype=plan.dtype)
    total = _score(plan.call, y, x, (of_y, of_x), values)
    if total is None or (math.isnan(total[0]) and plan.options.nan_policy == "raise"):
        slices.loss(fused.loss, (y, x, *_NO_WEIGHTS), plan.options)  # which words the error
    return fused.scalar(total[0], plan.dtype) if values is None else values, of_y, of_x


def _backward(
    y: Tensor, x: Tensor, gradients: list[Maybe], plan: _Plan, upstream: Tensor
) -> Arrays:
    method = fused.loss
    if torch.is_grad_enabled() or hidden_derivatives():
        method = functools.partial(composed.loss, composed.from_pair_sums)
    elif all(each is None or each.element_size() > 2 for each in gradients):
        for k, each in enumerate(gradients):
            if each is not None:
                scale = upstream.reshape(plan.upstream_shapes[k]) if plan.batch else upstream
                gradients[k] = scale_saved(each, scale)
        return gradients
    elif may_reuse_saved(upstream, y, x, *gradients):  # scaling a half would round it twice
        if (factor := upstream.item()) == 1:
            return gradients
        arrays = y, x, *gradients
        # A hook on saved tensors may have handed them back in another layout.
        if all(a is None or a.stride() == s for a, s in zip(arrays, plan.strides * 2, strict=True)):
            _score(plan.call.times(factor), whole(y), whole(x), gradients)
            return gradients

    def again(y: Tensor, x: Tensor) -> Tensor:
        return slices.loss(method, (y, x, *_NO_WEIGHTS), plan.options)

    return composed.gradients(again, (y, x), upstream, plan.wanted)


class _Planned(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, y: Tensor, x: Tensor, plan: _Plan) -> Tensor:
        value, of_y, of_x = _forward(y, x, plan)
        ctx.save_for_backward(y, x, of_y, of_x)
        ctx.plan = plan
        return value

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Maybe, ...]:
        y, x, *gradients = ctx.saved_tensors
        return *_backward(y, x, gradients, ctx.plan, grads[0]), None


# Function.apply only unwraps what torch.func has left behind, and then calls this.
_apply = super(torch.autograd.Function, _Planned).apply
