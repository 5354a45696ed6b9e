"""A whole loss as one operator with one backward rule, on the tensors as the user gave them.

It gives first derivatives in the points, in reverse mode. Anything more goes through `composed`.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._ops import dispatch, ensembles
from .._ops.cuda import Cuda
from .._ops.native import whole
from .._ops.operation import Maybe, Operation, placed
from .._ops.problems import Arrays, Inputs, Score
from .._ops.torch_internals import (
    are_plain,
    hidden_derivatives,
    is_differentiated,
    quick_apply,
    with_autograd,
)
from . import composed, cpu_call, kept, pipeline, plans, shapes
from .arguments import Call, Given, Loss, Options, Parts, check_call

_INPUTS = "Tensor y, Tensor x, Tensor? u, Tensor? v, Tensor? w, Tensor? c, Tensor? bandwidths"
_CONSTANTS = (
    "str loss, int family, float[] parameters, float fair, str nan_policy, str reduction, "
    "float power, float[] times, float spread_weight, bool parts, int? dim, int[] over, "
    "bool to_y, bool to_x"
)
_TENSORS, _FIELDS = len(Inputs._fields), len(Score._fields)
_MOST_COPIED = 1 << 18  # weights on the CPU, which may then be changed before backward


def loss(given: Given, options: Options) -> Any:
    """A plain eager call that has been checked before goes straight to its plan."""
    if not torch.compiler.is_compiling() and (plan := _plan_for(given, options)):
        y, x, *weights = given
        if torch.is_grad_enabled() and (y.requires_grad or x.requires_grad):
            return (
                _record(y, x, weights, plan)
                if not options.parts
                else Parts(*_record(y, x, weights, plan))
            )
        return _packed(plan.forward((*given, None))[:-1])
    return pipeline.loss(_either_form, given, options)


def _packed(results: Sequence[Tensor]) -> Loss:
    return results[0] if len(results) == 1 else Parts(*results)


def _plan_for(given: Given, options: Options) -> plans.Plan | None:
    y, x = given[:2]
    if y is None or x is None or not are_plain(given) or hidden_derivatives():
        return None
    recording = torch.is_grad_enabled()
    for k, each in enumerate(given):
        if each is not None and (
            each.layout != torch.strided
            or whole(each) is not each
            or (k > 1 and recording and each.requires_grad)
        ):
            return None
    wanted = recording and y.requires_grad, recording and x.requires_grad

    def make() -> plans.Plan | None:
        call = check_call(given, options)
        as_given = all(a is b for a, b in zip(call.given, (*given, None), strict=True))
        return plans.made(call, wanted, True) if as_given and not options.slices else None

    if isinstance(getattr(options.kernel, "bandwidth", None), Tensor):
        return None
    try:
        return plans.remembered((options, wanted), given, make)
    except TypeError:  # an option that has no hash, or one that the checks will refuse again
        return None


def _either_form(call: Call) -> Loss:
    if not _is_fused(call):
        return composed.loss(composed.from_pair_sums, call)
    if call.inputs.y.is_cpu and not shapes.lie_as_vectors(call.inputs[:2], call.score):
        call = call.flattened()
    recording = torch.is_grad_enabled()
    wanted = recording and call.given.y.requires_grad, recording and call.given.x.requires_grad
    operation = _RaisingScore if call.score.nan_policy == "raise" else _Score
    results = operation.apply(*call.given, *call.score, *wanted)[:-1]
    return _packed([each.to(call.dtype) for each in results])


def _is_fused(call: Call) -> bool:
    y = call.inputs.y
    if hidden_derivatives():
        return False
    if torch.is_grad_enabled():
        for each in tuple(call.inputs)[2:]:  # torch 2.6 cannot compile a named tuple's slice
            if each is not None and each.requires_grad:
                return False
    if y.is_cpu and dispatch.cpu_kernels():
        return cpu_call.suits(call)
    # A trace cannot try the device's kernels. If they fail it, the operator is the general form.
    traced = torch.compiler.is_compiling() or (y.is_cuda and not are_plain([y]))
    on_gpu = y.is_cuda if traced else isinstance(dispatch.backend_for(y.device), Cuda)
    return on_gpu and ensembles.suits(call.inputs, call.score)


def _general(score: Score, *tensors: Any) -> list[Tensor]:
    found = composed.loss(composed.from_pair_sums, Call.of(Inputs(*tensors), score))
    return list(found) if score.parts else [found]  # type: ignore[list-item]


def _gradients(
    tensors: Arrays, state: Tensor, upstreams: Arrays, score: Score, wanted: Sequence[bool]
) -> Sequence[Maybe]:
    """From the upstream gradients of the score, and of any skill and spread."""
    upstream = upstreams[0]
    # A compiler passes zeros for the parts that were not used.
    if upstream is not None and all(a is None or (a.is_cpu and not a.any()) for a in upstreams[1:]):
        found, ready = kept.taken(state, upstream, wanted)
        if ready:
            return found
        tensors = [each if each is None else whole(each) for each in tensors]
        plan = plans.plan_for(tensors, score, wanted, False)
        if plan and (found := plan.backward(tensors, state, whole(upstream), found)):
            return found
    with with_autograd():
        leaves = [a if a is None else a.detach() for a in tensors]
        for each, want in zip(leaves, wanted, strict=False):
            each.requires_grad_(want)  # type: ignore[union-attr]
        found = composed.gradients(lambda *a: _general(score, *a), leaves, upstreams, wanted, False)
    return [
        b if b is None else torch.empty_like(a).copy_(b)
        for a, b in zip(tensors, found, strict=False)
    ]  # type: ignore[arg-type]


def _backward(
    saved: Sequence[Any], score: Score, grads: Arrays, needed: Sequence[bool]
) -> Sequence[Maybe]:
    *tensors, state = saved
    upstreams = grads[:3] if score.parts else (grads[0], None, None)
    if all(each is None for each in upstreams):
        return None, None
    if any(needed[2:]) or any(each is not None and is_differentiated(each) for each in upstreams):
        return composed.gradients(
            lambda *a: _general(score, *a), tensors, upstreams, needed, torch.is_grad_enabled()
        )
    if are_plain((*saved, *upstreams)):
        return _gradients(tensors, state, upstreams, score, needed[:2])
    return placed(_ScoreGradient.apply(*saved, *upstreams, *score, *needed[:2]), needed[:2])


class _Score(Operation):
    """The loss or its parts, and the state that backward needs."""

    schema = f"score({_INPUTS}, {_CONSTANTS})"

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        tensors = [each if each is None else whole(each) for each in arguments[:_TENSORS]]
        score = Score(*arguments[_TENSORS:-2])
        if plan := plans.plan_for(tensors, score, arguments[-2:], True):
            return plan.forward(tensors)
        *results, state = _Score.fake(*arguments)
        found = zip(results, _general(score, *tensors), strict=True)
        return [*(each.copy_(value) for each, value in found), state.fill_(torch.nan)]

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        call = Call.of(Inputs(*arguments[:_TENSORS]), Score(*arguments[_TENSORS:-2]))
        y, count = call.given.y, 4 if call.score.parts else 1
        results = [y.new_empty(call.result_shape(), dtype=call.dtype) for _ in range(count)]
        size = () if y.is_cpu else ensembles.state_size(call.inputs, call.score)
        return [*results, y.new_empty(size, dtype=torch.float64)]

    @staticmethod
    def save(tensors: Sequence[Maybe], outputs: Sequence[Tensor]) -> Sequence[Maybe]:
        return *tensors, outputs[-1]

    @staticmethod
    def differentiable(outputs: Sequence[Tensor]) -> int:
        return min(3, len(outputs) - 1)

    @staticmethod
    def backward(
        saved: Sequence[Any], constants: Sequence[Any], grads: Sequence[Any], needed: Sequence[bool]
    ) -> Sequence[Maybe]:
        return _backward(saved, Score(*constants[:-2]), grads, needed)


class _RaisingScore(_Score):
    schema, synchronises = f"raising_score({_INPUTS}, {_CONSTANTS})", True


class _ScoreGradient(Operation):
    """The wanted gradients, each in its input's dtype and layout."""

    schema = (
        f"score_gradient({_INPUTS}, Tensor state, Tensor? of_score, Tensor? of_skill, "
        f"Tensor? of_spread, {_CONSTANTS})"
    )

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        tensors, (state, *upstreams) = arguments[:_TENSORS], arguments[_TENSORS : -2 - _FIELDS]
        score = Score(*arguments[-2 - _FIELDS : -2])
        found = zip(
            tensors, _gradients(tensors, state, upstreams, score, arguments[-2:]), strict=False
        )
        return [each.to(like.dtype) for like, each in found if each is not None]

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        return [
            torch.empty_like(a) for a, want in zip(arguments, arguments[-2:], strict=False) if want
        ]

    @staticmethod
    def differentiable(outputs: Sequence[Tensor]) -> int:
        return 0


class _Planned(torch.autograd.Function):
    """`_Score`, less the time that its arguments take to pass."""

    @staticmethod
    def forward(ctx: Any, y: Tensor, x: Tensor, weights: Arrays, plan: plans.Plan) -> Any:
        *results, state = plan.forward((y, x, *weights, None))
        weights = [
            a.clone() if a is not None and a.is_cpu and a.numel() <= _MOST_COPIED else a
            for a in weights
        ]
        ctx.save_for_backward(y, x, *weights, None, state)
        ctx.score = plan.score
        if len(results) == 1:
            return results[0]
        ctx.mark_non_differentiable(results[-1])
        ctx.set_materialize_grads(False)
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Maybe, ...]:
        return (
            *_backward(ctx.saved_tensors, ctx.score, grads, ctx.needs_input_grad[:2])[:2],
            None,
            None,
        )


_record = quick_apply(_Planned)
