"""The short way to the fused loss, for a plain eager call like one that was checked before."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._ops.native import whole
from .._ops.operation import Maybe
from .._ops.torch_internals import are_plain, hidden_derivatives, is_differentiated, quick_apply
from . import fused, plans, shared
from .arguments import Given, Loss, Options, Parts, check_call
from .own_kernels import keyed, recorded

_MOST_COPIED = 1 << 18  # weights on the CPU, which may then be changed before backward


def by_plan(given: Given, options: Options) -> Loss | None:
    """None if the call has no plan."""
    y, x, u, v, w, c = given
    if y is None or x is None or not _are_ordinary(given) or not (kernel := keyed(options, y, x)):
        return None
    tensors = y, x, u, v, w, c, (parameters := kernel[1])
    if parameters is not None and not _are_ordinary([parameters]):
        return None
    recording = torch.is_grad_enabled()
    learned = [recording and each is not None and each.requires_grad for each in tensors]
    # 1 and 1.0 are equal, and only one of them is an axis.
    types = type(options.dim), type(options.parts), repr(options.over), repr(options.keep)
    key = options.loss, kernel[0], options[2:], types, *learned
    try:
        plan = plans.remembered(key, tensors, _plan, tensors, options, learned)
    except TypeError:  # an option that has no hash, or one that the checks will refuse again
        return None
    if plan is None:
        return None
    if plan.views:
        y, x = y.view(plan.views[0]), x.view(plan.views[1])
    if True not in learned:
        return fused.packed(plan.forward((y, x, u, v, w, c, parameters))[:-1])
    found = _record(y, x, w if learned[4] else None, parameters, [u, v, w, c], plan)
    return Parts(*found) if options.parts else found


def _are_ordinary(tensors: Sequence[Any]) -> bool:
    if not are_plain(tensors) or hidden_derivatives():
        return False
    for each in tensors:
        if each is not None and (each.layout != torch.strided or whole(each) is not each):
            return False
    return True


def _lies_as(view: Tensor, given: Tensor) -> bool:
    facts = [(each.data_ptr(), each.numel(), each.dtype) for each in (view, given)]
    return facts[0] == facts[1] and view.is_contiguous() and given.is_contiguous()


def _plan(tensors: Any, options: Options, learned: Sequence[bool]) -> plans.Plan | None:
    checked = recorded(check_call(tensors[:-1], options))
    call = shared.as_one_case(checked)
    if call.function or options.slices or fused.keeps_later(call) or not fused.takes(call):
        return None
    if learned[4] and not (tensors[0].is_cpu and _has_every_case(tensors, options)):
        return None
    same = [a is b for a, b in zip(call.given, tensors, strict=True)]
    viewed = call is not checked and all(map(_lies_as, call.given[:2], tensors))
    if not (all(same[2:-1]) and (viewed or all(same[:2]))):
        return None
    # The parameters were made twice, and it is these that later calls will be like.
    given, inputs = (each._replace(parameters=tensors[-1]) for each in call[:2])
    plan = plans.made(call._replace(given=given, inputs=inputs), (*learned[:2], learned[-1]))
    if plan and viewed:
        plan.views = given.y.shape, given.x.shape
    return plan


def _has_every_case(tensors: Any, options: Options) -> bool:
    """Whether the loss is one plain sum or mean, from which no case can drop out."""
    plain = options.reduction != "none" and options.keep is None and not options.parts
    unweighted = tensors[2] is None and tensors[3] is None
    return plain and unweighted and options.nan_policy in ("propagate", "raise")


def _to_case_weights(plan: plans.Plan, saved: Any, upstream: Tensor) -> Tensor:
    """Each case's own loss, which a mean takes less its value and over the sum of the weights."""
    (y, x, _, _, w, c, parameters, _), score = saved, plan.score
    tensors = [a if a is None else whole(a) for a in (y, x, None, None, None, c, parameters)]
    by_case = plans.plan_for(tensors, score._replace(reduction="none"), (False,) * 3)
    assert by_case is not None
    each, scale = by_case.forward(tensors)[0], upstream.item()
    each = each.to(torch.promote_types(each.dtype, w.dtype))
    if score.reduction == "mean":
        shares = w.reshape(plan.case_shape).expand_as(each).double()
        total = shares.sum().item() or math.inf  # with no weight, there is no gradient
        each, scale = each.sub_((shares * each).sum().item() / total), scale / total
    return each.mul_(scale).sum_to_size(plan.case_shape).reshape(w.shape)


class _Planned(torch.autograd.Function):
    """The fused operator, less the time that its arguments take to pass."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Any:
        y, x, learned, parameters, weights, ctx.plan = arguments
        *results, state = ctx.plan.forward((y, x, *weights, parameters))
        for k, each in enumerate(weights):
            if each is not None and each is not learned:
                weights[k] = each.clone() if each.is_cpu and each.numel() <= _MOST_COPIED else each
        ctx.save_for_backward(y, x, *weights, parameters, state)
        if len(results) == 1:
            return results[0]
        ctx.mark_non_differentiable(results[-1])
        ctx.set_materialize_grads(False)
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Maybe, ...]:
        (y, x, w, parameters, *_), saved = ctx.needs_input_grad, ctx.saved_tensors
        to_w = None
        if w and not is_differentiated(grads[0]) and are_plain(grads):
            to_w, w = _to_case_weights(ctx.plan, saved, grads[0]), False
        needed, score = (y, x, False, False, w, False, parameters), ctx.plan.score
        found = fused.backward(saved, score, grads, needed) if any(needed) else [None] * len(needed)
        return found[0], found[1], found[4] if w else to_w, found[6], None, None


_record = quick_apply(_Planned)
