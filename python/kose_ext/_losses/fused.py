"""A whole loss as one operator with one backward rule, on the tensors as the user gave them.

It gives first derivatives in reverse mode. Anything more goes through `general`.
"""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._ops import dispatch
from .._ops.cpu import Cpu
from .._ops.cuda import Cuda
from .._ops.native import whole
from .._ops.operation import Constants, Maybe, Operation, Tensors, placed
from .._ops.problems import FAMILIES, Arrays, Inputs, Score, Wanted
from .._ops.torch_internals import (
    are_plain,
    hidden_derivatives,
    is_differentiated,
    is_exporting,
    with_autograd,
)
from .._ops.twinned import through
from . import general, kept, plans, shapes
from .arguments import Call, Loss, Parts
from .sides import bandwidths, sides_of

_INPUTS = "Tensor y, Tensor x, Tensor? u, Tensor? v, Tensor? w, Tensor? c, Tensor? parameters"
_CONSTANTS = (
    "str loss, int family, float[] constants, float fair, str nan_policy, str reduction, "
    "float power, float[] times, float spread_weight, bool parts, int[] program, bool definite, "
    "int[] keep, int? dim, int[] over, int[] wanted"
)
_TENSORS, _FIELDS = len(Inputs._fields), len(Score._fields)
_MOST_LEARNED_ON_A_LINE = 1600  # points; with more, the general form's sorting wins
_LEAST_KEPT_APART = 4096  # numbers between two places along a kept axis, to repay a call for each


def packed(results: Sequence[Tensor]) -> Loss:
    return results[0] if len(results) == 1 else Parts(*results)


def is_learned(tensor: Maybe) -> bool:
    return tensor is not None and tensor.requires_grad and torch.is_grad_enabled()


def keeps_later(call: Call) -> bool:
    """The CPU takes each place along the kept axes in turn, if each has long runs of memory."""
    y, keep = call.inputs.y, call.score.keep
    if keep and not (y.is_cpu and y.numel() > 0):
        return True
    return any([y.shape[k] > 1 and y.stride(k) < _LEAST_KEPT_APART for k in keep])  # noqa: C419


def takes(call: Call) -> bool:
    y, x, u, v, _, c, parameters = call.inputs
    if call.weighs_by_case():
        return False
    if hidden_derivatives() or is_learned(u) or is_learned(v) or is_learned(c):
        return False
    if y.is_cpu and dispatch.cpu_kernels():
        on_a_line = is_learned(parameters) and call.score.family in FAMILIES and call.d() == 1
        axis = -1 - call.score.vector_axes()
        return not on_a_line or y.shape[axis] + x.shape[axis] <= _MOST_LEARNED_ON_A_LINE
    return not y.is_cpu and dispatch.may_be_native(y) and Cuda.fuses(call.inputs, call.score)


def loss(call: Call) -> Loss:
    if is_learned(call.inputs.w) or keeps_later(call):
        return _by_entry(call)
    if call.inputs.y.is_cpu and not shapes.lie_as_vectors(tuple(call.inputs)[:2], call.score):
        call = call.flattened()
    *tensors, parameters = call.given
    # An exported size may lie on both sides of the limit, so the operator decides when it runs.
    if call.inputs.y.is_cpu and not (is_exporting() or Cpu.fuses(call.inputs, call.score)):
        with torch.no_grad():
            parameters = bandwidths(None, *sides_of(call.flat(), call.score), call.score)
    wanted = [int(is_learned(each)) for each in (call.given.y, call.given.x, parameters)]
    operation = _RaisingScore if call.score.nan_policy == "raise" else _FusedScore
    results = operation.apply(*tensors, parameters, *call.score, wanted)[:-1]
    return packed([each.to(call.dtype) for each in results])


def _by_entry(call: Call) -> Loss:
    """Weighs and reduces each entry's loss afterwards, which gives case weights their gradients."""
    score, weights = call.score, call.inputs.w
    may_lack = score.drops_entries() or call.inputs.u is not None or call.inputs.v is not None
    parts = score.parts or score.drops_entries()
    fields: Any = *tuple(score)[:5], "none", *tuple(score)[6:9], parts
    fields += *tuple(score)[10:12], [], score.dim, score.over
    given, inputs = (
        Inputs(a.y, a.x, a.u, a.v, None, a.c, a.parameters) for a in (call.given, call.inputs)
    )
    found = loss(Call(given, inputs, Score(*fields), call.dtype))
    each, counted = [found] if isinstance(found, Tensor) else list(found), None
    if may_lack:  # an entry with too few points counts only if it has weight
        counted = None if weights is None else ~each[0].isnan() | (weights != 0)
    if score.drops_entries():
        counted = each[3] > 0 if counted is None else counted & (each[3] > 0)
    count = 3 if score.parts else 1
    how: Any = counted, weights, score.reduction, score.keep
    results = [general.reduced(a, *how) for a in each[:count]]
    results += [general.total_weight(each[0], *how)] if score.parts else []
    return packed([a.to(call.dtype) for a in results])


def _native_gradients(
    tensors: Tensors, state: Tensor, upstreams: Arrays, score: Score, wanted: Wanted
) -> Arrays:
    """Nothing, unless a native kernel has them."""
    of_score, *of_parts = upstreams
    spare: Arrays = None, None, None
    on_cpu, plain = state.is_cpu, not of_parts
    if of_parts and on_cpu:  # where a compiler's zeros for the parts that were not used can be seen
        of_parts = [None if each is None or not each.any() else each for each in of_parts]
        plain = all(each is None for each in of_parts)
    if of_score is None:  # by which the kernels know a backward call
        of_score = torch.zeros_like(next(each for each in upstreams if each is not None))
    if on_cpu:
        spare, ready = kept.taken(state, of_score if plain else None, wanted)
        if ready:
            return spare
        if score.reduction == "none" and not plain:
            return _by_terms(tensors, state, (of_score, *of_parts), score, wanted)
    return _pass(tensors, state, (of_score, *of_parts), score, wanted, spare)


def _pass(
    tensors: Tensors, state: Tensor, upstreams: Arrays, score: Score, wanted: Wanted, spare: Arrays
) -> Arrays:
    tensors, upstreams = _whole(tensors), _whole([*upstreams, None, None][:3])
    plan = plans.plan_for(tensors, score, wanted, upstreams)
    return plan.backward(tensors, whole(state), upstreams, spare) if plan else ()


def _by_terms(
    tensors: Tensors, state: Tensor, upstreams: Tensors, score: Score, wanted: Wanted
) -> Arrays:
    """Each entry's mixture of the parts is one of the skill and of the proper score."""
    of_score, of_skill, of_spread = (0 if each is None else each for each in upstreams)
    proper: Any = of_score * score.spread_weight - 2 * of_spread
    found: list[Any] = [
        _pass(tensors, state, [each], score._replace(spread_weight=weight), wanted, [None] * 3)
        for weight, each in ((0.0, of_score + of_skill - proper), (1.0, proper))
    ]
    return [a if a is None else a.add_(b) for a, b in zip(*found, strict=True)]


def _whole(tensors: Arrays) -> list[Any]:
    return [each if each is None else whole(each) for each in tensors]


def _gradients(
    tensors: Tensors, state: Tensor, upstreams: Arrays, score: Score, wanted: Wanted
) -> Arrays:
    """The three, from the upstream gradients of the score, and of any skill and spread."""
    if found := _native_gradients(tensors, state, upstreams, score, wanted):
        to_y, to_x, each = found
        return to_y, to_x, each if each is None else each.sum_to_size(tensors[-1].shape)
    needed = _among_inputs(wanted)
    with with_autograd():
        own = [
            a.detach().requires_grad_() if b else a for a, b in zip(tensors, needed, strict=True)
        ]
        found = through(functools.partial(general.results, score), own, upstreams, needed)
    pairs = zip(own, found, strict=True)
    return _of_three([b if b is None else torch.empty_like(a).copy_(b.detach()) for a, b in pairs])


def _among_inputs(three: Tensors) -> Tensors:
    return three[0], three[1], None, None, None, None, three[2]


def _of_three(inputs: Tensors) -> Tensors:
    return inputs[0], inputs[1], inputs[_TENSORS - 1]


def backward(saved: Tensors, score: Score, grads: Arrays, needed: Wanted) -> Arrays:
    tensors, state, wanted = saved[:-1], saved[-1], _of_three(needed)
    upstreams = grads[: 3 if score.parts else 1]
    given = [each for each in upstreams if each is not None]
    if not given:
        return [None] * _TENSORS
    if True in needed[2:-1] or any(map(is_differentiated, given)):
        return through(functools.partial(general.results, score), tensors, upstreams, needed)
    if are_plain((*saved, *given)):
        return _among_inputs(_gradients(tensors, state, upstreams, score, wanted))
    found = _ScoreGradient.apply(*saved, *(*upstreams, None, None)[:3], *score, [*map(int, wanted)])
    return _among_inputs(placed(found, wanted))


class _FusedScore(Operation):
    """The loss or its parts, and the state that backward needs."""

    schema, pads = f"score({_INPUTS}, {_CONSTANTS})", False

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        tensors = _whole(arguments[:_TENSORS])
        score = Score(*arguments[_TENSORS:-1])
        if plan := plans.plan_for(tensors, score, arguments[-1]):
            return plan.forward(tensors)
        *results, state = _FusedScore.fake(*arguments)
        found = zip(results, general.results(score, *tensors), strict=True)
        return [*(each.copy_(value) for each, value in found), state.zero_()]

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        call = Call.of(Inputs(*arguments[:_TENSORS]), Score(*arguments[_TENSORS:-1]))
        y, count = call.given.y, 4 if call.score.parts else 1
        results = [y.new_empty(call.result_shape(), dtype=call.dtype) for _ in range(count)]
        size = (Cpu if y.is_cpu else Cuda).state_size(call.inputs, call.score)
        return [*results, y.new_empty(size, dtype=torch.float64)]

    @staticmethod
    def save(tensors: Arrays, outputs: Sequence[Tensor]) -> Arrays:
        return *tensors, outputs[-1]

    @staticmethod
    def differentiable(outputs: Sequence[Tensor]) -> int:
        return min(3, len(outputs) - 1)

    @staticmethod
    def backward(saved: Tensors, constants: Constants, grads: Tensors, needed: Wanted) -> Arrays:
        return backward(saved, Score(*constants[:-1]), grads, needed)


class _RaisingScore(_FusedScore):
    schema, synchronises = f"raising_score({_INPUTS}, {_CONSTANTS})", True


class _ScoreGradient(Operation):
    """The wanted gradients, each in its input's dtype and layout."""

    schema = (
        f"score_gradient({_INPUTS}, Tensor state, Tensor? of_score, Tensor? of_skill, "
        f"Tensor? of_spread, {_CONSTANTS})"
    )
    pads = False

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        tensors, (state, *upstreams) = arguments[:_TENSORS], arguments[_TENSORS : -1 - _FIELDS]
        score = Score(*arguments[-1 - _FIELDS : -1])
        found = _gradients(tensors, state, upstreams, score, arguments[-1])
        pairs = zip(_of_three(tensors), found, strict=True)
        return [each.to(like.dtype) for like, each in pairs if each is not None]

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        pairs = zip(_of_three(arguments), arguments[-1], strict=True)
        return [torch.empty_like(each) for each, want in pairs if want]

    @staticmethod
    def differentiable(outputs: Sequence[Tensor]) -> int:
        return 0
