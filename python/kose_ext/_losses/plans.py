"""Repeats a call without checking it again.

Python takes several times as long over a small call as the kernel does, and half as long over the
CRPS of a million points. What it works out follows from the options, the weights, and the points'
shapes, strides and dtypes, so it is kept under those.

Gradients that are halves cannot be scaled without rounding twice. So forward makes them for the
upstream gradient that the plan last met, and backward makes them again if that was wrong. The
guess changes no bit of any result.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._ops import dispatch
from .._ops.native import whole
from .._ops.operation import Maybe, are_plain, hidden_derivatives, may_reuse_saved, scale_saved
from .._ops.problems import Arrays
from . import composed, fused, native_call, pipeline
from .arguments import Call, Given, Options, check_call
from .native_call import NativeCall

# Up to this many numbers, a plan saves more than leaving the gradients to backward would.
_FEW_NUMBERS = 1 << 18
# A plan keeps a copy of its weights, and may keep them written out, so plans with any are few.
_MOST_WEIGHTS, _MOST_PLANS, _MOST_WEIGHTED_PLANS = 1 << 18, 1024, 8
# Float32 holds a scale of this size, and leaves room for its products. Others are not guessed.
_MODERATE = 2.0**64


@dataclass
class _Guess:
    scale: float = 1.0


class _Plan(NamedTuple):
    call: NativeCall
    options: Options
    weights: tuple[Any, Any, Any, Any]  # copies of the four that were given
    wanted: tuple[bool, bool]
    strides: tuple[tuple[int, ...], ...]  # y's and x's
    dtype: torch.dtype  # the result's
    batch: torch.Size | None  # the result's shape, unless it is reduced
    upstream_shapes: list[list[int]]  # the batch's axes among those of y, and of x
    corrects: bool  # whether it is a mean that entries may drop out of
    counts_ahead: bool
    guess: _Guess | None  # if all the gradients are halves


_plans: dict[tuple[Any, ...], _Plan | None] = {}
_weighted_plans: dict[tuple[Any, ...], _Plan | None] = {}


def loss(given: Given, options: Options) -> Tensor:
    if not torch.compiler.is_compiling() and (plan := _plan_for(given, options)):
        y, x = given[:2]
        return _apply(y, x, plan) if any(plan.wanted) else _forward(y, x, plan)[0]
    return pipeline.loss(fused.loss, given, options)


def _plan_for(given: Given, options: Options) -> _Plan | None:
    y, x, u, v, w, c = given
    if y is None or x is None or not are_plain(given) or not (y.is_cpu and x.is_cpu):
        return None
    if hidden_derivatives() or torch._C._get_tracing_state() or not dispatch.cpu_kernels():
        return None
    if whole(y) is not y or whole(x) is not x:
        return None
    recording = torch.is_grad_enabled()
    wanted = recording and y.requires_grad, recording and x.requires_grad
    key: Any = options, wanted, y.shape, y.stride(), y.dtype, x.shape, x.stride(), x.dtype
    plans, most, weighted = _plans, _MOST_PLANS, not (u is v is w is c is None)
    if weighted:
        if not all(each is None or _is_constant(each) for each in given[2:]):
            return None
        key = key, *(None if each is None else (each.shape, each.dtype) for each in given[2:])
        plans, most = _weighted_plans, _MOST_WEIGHTED_PLANS
    try:
        plan = plans[key]
        if not weighted or plan is None:
            return plan
        if all(
            a is None or torch.equal(a, b) for a, b in zip(given[2:], plan.weights, strict=True)
        ):
            return plan
    except TypeError:  # an option that has no hash
        return None
    except KeyError:
        if isinstance(getattr(options.kernel, "bandwidth", None), Tensor):
            return None
        if len(plans) >= most:
            plans.clear()
    plan = plans[key] = _make(given, options, wanted)
    return plan


def _is_constant(weights: Tensor) -> bool:
    learned = weights.requires_grad and torch.is_grad_enabled()
    return (
        weights.is_cpu
        and weights.numel() <= _MOST_WEIGHTS
        and not learned
        and whole(weights) is weights
    )


def _is_dense(tensor: Tensor) -> bool:
    """Whether it fills its memory, so that `empty_like` keeps its strides."""
    order = sorted(range(tensor.dim()), key=tensor.stride, reverse=True)
    return tensor.permute(order).is_contiguous()


def _repeats(call: Call, y: Tensor, x: Tensor, wanted: tuple[bool, bool]) -> bool:
    """Whether it is a native call on the tensors as they lie, with nothing to warn of."""
    inputs, score, _ = call
    each = score.reduction == "none"
    if not fused.serves(inputs, score) or (score.drops_entries() and each):
        return False
    if score.nan_policy == "omit" and inputs.y.shape[-1] > 1:
        return False
    if any(weights is not None and weights.dim() > 1 for weights in inputs[2:4]):
        return False
    for own, view, want in zip((y, x), inputs[:2], wanted, strict=True):
        if view.data_ptr() != own.data_ptr() or not view.numel():
            return False
        # A gradient is laid out like its tensor, so must be written through the same strides.
        if want and not (own.numel() == view.numel() and _is_dense(own)):
            return False
        if want and own.element_size() == 2 and (each or not fused.has_few_points(inputs)):
            return False
    if not any(wanted) or y.numel() <= _FEW_NUMBERS or _are_halves(y, x, wanted):
        return True
    return fused.keeps_gradients(inputs, score)


def _are_halves(y: Tensor, x: Tensor, wanted: tuple[bool, bool]) -> bool:
    return {each.element_size() for each, want in zip((y, x), wanted, strict=True) if want} == {2}


def _batch_axes(own: Tensor, view: Tensor) -> list[int]:
    """A dense tensor's shape, with 1 for the axes that its view (..., points, d) has last."""
    batch = set(zip(view.shape[:-2], view.stride(), strict=False))
    return [axis[0] if axis in batch else 1 for axis in zip(own.shape, own.stride(), strict=True)]


@torch.no_grad()
def _make(given: Given, options: Options, wanted: tuple[bool, bool]) -> _Plan | None:
    y, x = given[:2]
    weights: Any = tuple(None if each is None else each.clone() for each in given[2:])
    inputs, score, dtype = call = check_call((y, x, *weights), options)
    if options.slices or not _repeats(call, y, x, wanted):
        return None
    batch = inputs.y.shape[:-2] if score.reduction == "none" else None
    gradients = [view if want else None for view, want in zip(inputs[:2], wanted, strict=True)]
    values = None if batch is None else y.new_empty(batch, dtype=dtype)
    return _Plan(
        NativeCall(inputs, score, gradients, values),
        options,
        weights,
        wanted,
        (y.stride(), x.stride()),
        dtype,
        batch,
        [_batch_axes(y, inputs.y), _batch_axes(x, inputs.x)],
        score.drops_entries() and score.reduction == "mean",
        native_call.counts_ahead(inputs, score, wanted),
        _Guess() if _are_halves(y, x, wanted) else None,
    )


def _forward(y: Tensor, x: Tensor, plan: _Plan, scale: float = 1) -> tuple[Tensor, Arrays, float]:
    """The loss, its gradients, and the share of the case weights that was kept."""
    gradients = (
        torch.empty_like(y) if plan.wanted[0] else None,
        torch.empty_like(x) if plan.wanted[1] else None,
    )
    values = None if plan.batch is None else y.new_empty(plan.batch, dtype=plan.dtype)
    found = plan.call.forward(y, x, gradients, values, scale)
    if found is None or (math.isnan(found.total) and plan.options.nan_policy == "raise"):
        pipeline.loss(fused.loss, (y, x, *plan.weights), plan.options)  # which words the error
    assert found is not None
    value = native_call.scalar(found.total, plan.dtype) if values is None else values
    return value, gradients, found.kept


def _backward(saved: Any, plan: _Plan, kept: float, upstream: Tensor) -> Arrays:
    (y, x, *gradients, guessed), method = saved, fused.loss
    correction = 1 / kept if plan.corrects and kept else 1.0
    owed = 1.0 if plan.counts_ahead else correction  # by the gradients that were saved
    if torch.is_grad_enabled() or hidden_derivatives():
        method = functools.partial(composed.loss, composed.from_pair_sums)
    elif all(each is None or each.element_size() > 2 for each in gradients):
        upstream = upstream if owed == 1 else upstream * owed
        for k, each in enumerate(gradients):
            if each is not None:
                scale = upstream.reshape(plan.upstream_shapes[k]) if plan.batch else upstream
                gradients[k] = scale_saved(each, scale)
        return gradients
    elif may_reuse_saved(upstream, *saved):
        factor = upstream.item()
        if factor * owed == (1 if guessed is None else guessed.item()):
            return gradients
        # A hook on saved tensors may have handed them back in another layout.
        layouts = zip((y, x, *gradients), plan.strides * 2, strict=True)
        if all(each is None or each.stride() == strides for each, strides in layouts):
            if plan.guess and 1 / _MODERATE < abs(factor * owed) < _MODERATE:
                plan.guess.scale = guess = factor * owed
                plan.call.forward(whole(y), whole(x), gradients, None, guess)
            else:
                plan.call.run(whole(y), whole(x), gradients, None, factor * correction)
            return gradients

    def again(y: Tensor, x: Tensor) -> Tensor:
        return pipeline.loss(method, (y, x, *plan.weights), plan.options)

    return composed.gradients(again, (y, x), upstream, plan.wanted)


class _Planned(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, y: Tensor, x: Tensor, plan: _Plan) -> Tensor:
        scale = plan.guess.scale if plan.guess else 1.0
        value, gradients, ctx.kept = _forward(y, x, plan, scale)
        # It is saved with the gradients, since a checkpoint makes them again under a later guess.
        guessed = native_call.scalar(scale, torch.float64) if plan.guess else None
        ctx.save_for_backward(y, x, *gradients, guessed)
        ctx.plan = plan
        return value

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Maybe, ...]:
        return *_backward(ctx.saved_tensors, ctx.plan, ctx.kept, grads[0]), None


# Function.apply only unwraps what torch.func has left behind, and then calls this.
_apply = super(torch.autograd.Function, _Planned).apply
