"""A whole loss in one native operation, which reads the tensors where they lie.

It gives first derivatives in the points, in reverse mode. Anything more goes through `composed`.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._ops import dispatch
from .._ops.medians import MEDIAN_SUBSAMPLE
from .._ops.native import whole
from .._ops.operation import (
    Maybe,
    Operation,
    hidden_derivatives,
    may_reuse_saved,
    placed,
    scale_saved,
)
from .._ops.problems import Score
from . import composed, in_place, native_call
from .arguments import Call, Inputs, working_dtype
from .native_call import NativeCall

_INPUTS = "Tensor y, Tensor x, Tensor? u, Tensor? v, Tensor? w, Tensor? c, Tensor? bandwidths"
_SCORE = (
    "str loss, int family, float[] parameters, float fair, str nan_policy, str reduction, "
    "float power, float[] times"
)
_WANTED = "bool to_y, bool to_x"
_TENSORS, _FIELDS = len(Inputs._fields), len(Score._fields)

# Up to this many points, a pass costs little more than moving its numbers through memory.
_FEW_POINTS = 64


def loss(call: Call) -> Tensor:
    inputs, score, dtype = call
    if not serves(inputs, score):
        if not inputs.y.is_cpu and in_place.serves(inputs, score):
            return in_place.loss(call)
        return composed.loss(composed.from_pair_sums, call)
    keeps = torch.is_grad_enabled() and keeps_gradients(inputs, score)
    wanted = keeps and inputs.y.requires_grad, keeps and inputs.x.requires_grad
    value = _Score.apply(*inputs, *score, *wanted)[0]
    return value if value.dtype == dtype else value.to(dtype)


def serves(inputs: Inputs, score: Score) -> bool:
    if not inputs.y.is_cpu or dispatch.cpu_kernels() is None or hidden_derivatives():
        return False
    if torch.is_grad_enabled():
        for each in tuple(inputs)[2:]:  # torch 2.6 cannot compile a named tuple's slice
            if each is not None and each.requires_grad:
                return False
    if score.parameters or inputs.bandwidths is not None:
        return True
    return inputs.x.shape[-2] + int(score.both()) * inputs.y.shape[-2] <= MEDIAN_SUBSAMPLE


def has_few_points(inputs: Inputs) -> bool:
    return inputs.y.shape[-2] + inputs.x.shape[-2] <= _FEW_POINTS


def keeps_gradients(inputs: Inputs, score: Score) -> bool:
    """Whether forward computes the gradients. Otherwise backward makes a pass of its own."""
    y = inputs.y
    if not has_few_points(inputs):
        return True
    # Scaling the CRPS's gradients takes as long as computing them, and halves cannot be scaled at
    # all without rounding twice. So they are kept only if they are likely to need no scaling. A
    # float16 loss is nearly always scaled, against underflow.
    if not native_call.is_crps(inputs, score) and y.element_size() > 2:
        return True
    unscaled = score.reduction != "none" and y.dtype != torch.float16
    return unscaled and not torch.compiler.is_compiling()


def _empty_gradients(inputs: Inputs, wanted: Sequence[bool], kept: bool) -> list[Maybe]:
    """In their inputs' layout and dtype, but for halves that are kept and would be slow to redo."""
    y, x = inputs[:2]
    halves = kept and (y.element_size() == 2 or x.element_size() == 2)
    if halves and not has_few_points(inputs):
        dtypes = working_dtype(y, y), working_dtype(x, x)
    else:
        dtypes = y.dtype, x.dtype
    return [
        torch.empty_like(y, dtype=dtypes[0]) if wanted[0] else None,
        torch.empty_like(x, dtype=dtypes[1]) if wanted[1] else None,
    ]


def _corrects(score: Score, wanted: Sequence[bool]) -> bool:
    """Whether backward must allow for entries that dropped out. A pass of its own sees them."""
    if not score.drops_entries() or score.reduction == "sum":
        return False
    return score.reduction == "mean" or any(wanted)


def _parts(arguments: Sequence[Any]) -> tuple[Inputs, Score, Sequence[bool]]:
    return Inputs(*arguments[:_TENSORS]), Score(*arguments[-2 - _FIELDS : -2]), arguments[-2:]


def _whole(inputs: Inputs) -> Inputs:
    return Inputs(whole(inputs.y), whole(inputs.x), *inputs[2:])


def _fill(gradients: Sequence[Maybe], inputs: Inputs, score: Score, upstream: Tensor) -> None:
    inputs = _whole(inputs)
    NativeCall(inputs, score, gradients, upstream=upstream).run(inputs.y, inputs.x, gradients)


class _Score(Operation):
    """The loss, the wanted gradients at an upstream gradient of 1, and any correction to that."""

    schema = f"score({_INPUTS}, {_SCORE}, {_WANTED})"

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        inputs, score, wanted = _parts(arguments)
        y, dtype = inputs.y, working_dtype(inputs.y, inputs.x)
        gradients = _empty_gradients(inputs, wanted, kept=True)
        values = y.new_empty(y.shape[:-2], dtype=dtype) if score.reduction == "none" else None
        inputs = _whole(inputs)
        found = NativeCall(inputs, score, gradients, values).forward(*inputs[:2], gradients, values)
        if found is None or (score.nan_policy == "raise" and math.isnan(found.total)):
            native_call.explain(inputs, score)
        if found is None:
            raise RuntimeError("The native kernels refused input that the checks allow.")
        native_call.advise(inputs, score, dropped=found.kept != 1)
        results = [native_call.scalar(found.total, dtype) if values is None else values]
        results += [each for each in gradients if each is not None]
        if _corrects(score, wanted) and values is None:
            results.append(native_call.scalar(found.kept and 1 / found.kept, dtype))
        elif _corrects(score, wanted):
            results.append(~results[0].isnan())
        return results

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        inputs, score, wanted = _parts(arguments)
        y, dtype, each = inputs.y, working_dtype(inputs.y, inputs.x), score.reduction == "none"
        value = y.new_empty(y.shape[:-2] if each else (), dtype=dtype)
        results = [
            value,
            *(g for g in _empty_gradients(inputs, wanted, kept=True) if g is not None),
        ]
        if _corrects(score, wanted):
            results.append(torch.empty_like(value, dtype=torch.bool if each else dtype))
        return results

    @staticmethod
    def save(tensors: Sequence[Maybe], outputs: Sequence[Tensor]) -> Sequence[Maybe]:
        return *tensors, *outputs[1:]

    @staticmethod
    def differentiable(outputs: Sequence[Tensor]) -> int:
        return 1

    @staticmethod
    def backward(
        saved: Sequence[Any], constants: Sequence[Any], grads: Sequence[Any], needed: Sequence[bool]
    ) -> Sequence[Maybe]:
        inputs, score, kept = _parts((*saved[:_TENSORS], *constants))
        upstream, wanted = grads[0], needed[:2]
        if upstream is None:
            return ()
        if composed.is_differentiated(upstream) or any(needed[2:]):

            def again(*views: Any) -> Tensor:
                return composed.loss(
                    composed.from_pair_sums, Call(Inputs(*views), score, upstream.dtype)
                )

            return composed.gradients(again, inputs, upstream, needed)
        given = upstream
        if _corrects(score, kept):
            mean = score.reduction == "mean"
            upstream = upstream * saved[-1] if mean else upstream.where(saved[-1], 0)
        scale = given if native_call.counts_ahead(inputs, score, kept) else upstream
        gradients = placed(saved[_TENSORS:], kept)
        if kept == wanted and all(each is None or each.element_size() > 2 for each in gradients):
            return [None if each is None else scale_saved(each, scale) for each in gradients]
        if kept == wanted and may_reuse_saved(upstream, *saved):
            if scale.dim() or scale.item() != 1:
                _fill(gradients, inputs, score, upstream)
            return gradients
        return placed(_ScoreGradient.apply(*inputs, upstream, *score, *wanted), wanted)


class _ScoreGradient(Operation):
    """The wanted gradients times `upstream`, each in its input's dtype and layout."""

    schema = f"score_gradient({_INPUTS}, Tensor upstream, {_SCORE}, {_WANTED})"

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        inputs, score, wanted = _parts(arguments)
        gradients = _empty_gradients(inputs, wanted, kept=False)
        _fill(gradients, inputs, score, arguments[_TENSORS])
        return [each for each in gradients if each is not None]

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        inputs, _, wanted = _parts(arguments)
        return [each for each in _empty_gradients(inputs, wanted, kept=False) if each is not None]

    @staticmethod
    def differentiable(outputs: Sequence[Tensor]) -> int:
        return 0
