"""A whole loss in one native operation, which reads the tensors where they lie.

It gives first derivatives in the points, in reverse mode. Anything more goes through `composed`.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._ops import dispatch
from .._ops.inspections import MEDIAN_SUBSAMPLE
from .._ops.operation import (
    Maybe,
    Operation,
    hidden_derivatives,
    may_reuse_saved,
    placed,
    scale_saved,
)
from .._ops.problems import RIESZ, Score
from . import composed
from .arguments import Call, Inputs, working_dtype
from .sides import prepare

_INPUTS = "Tensor y, Tensor x, Tensor? u, Tensor? v, Tensor? bandwidths"
_SCORE = "str loss, int family, float[] parameters, float fair, str nan_policy, str reduction"
_WANTED = "bool to_y, bool to_x"

# Up to this many points, a pass costs little more than moving its numbers through memory.
_FEW_POINTS = 64
_FLOAT32_MAX = torch.finfo(torch.float32).max


def loss(call: Call) -> Tensor:
    inputs, score, dtype = call
    if not _serves(inputs, score):
        return composed.loss(composed.from_pair_sums, call)
    keeps = torch.is_grad_enabled() and _keeps_gradients(inputs, score)
    wanted = keeps and inputs.y.requires_grad, keeps and inputs.x.requires_grad
    value = _Score.apply(*inputs, *score, *wanted)[0]
    return value if value.dtype == dtype else value.to(dtype)


def _serves(inputs: Inputs, score: Score) -> bool:
    if not inputs.y.is_cpu or dispatch.cpu_kernels() is None or hidden_derivatives():
        return False
    if torch.is_grad_enabled():
        for each in inputs.u, inputs.v, inputs.bandwidths:
            if each is not None and each.requires_grad:
                return False
    if score.parameters or inputs.bandwidths is not None:
        return True
    return inputs.x.shape[-2] + score.both * inputs.y.shape[-2] <= MEDIAN_SUBSAMPLE


def _keeps_gradients(inputs: Inputs, score: Score) -> bool:
    """Whether forward computes the gradients. Otherwise backward makes a pass of its own."""
    y, x = inputs.y, inputs.x
    if y.shape[-2] + x.shape[-2] > _FEW_POINTS:
        return True
    # Scaling the CRPS's gradients takes as long as computing them, and halves cannot be scaled at
    # all without rounding twice. So they are kept only if they are likely to need no scaling. A
    # float16 loss is nearly always scaled, against underflow.
    if not _is_crps(inputs, score) and y.element_size() > 2:
        return True
    unscaled = score.reduction != "none" and y.dtype != torch.float16
    return unscaled and not torch.compiler.is_compiling()


def _is_crps(inputs: Inputs, score: Score) -> bool:
    return inputs.x.shape[-2:] == (1, 1) and score.family == RIESZ and not score.both


def _empty_gradients(inputs: Inputs, wanted: Sequence[bool], kept: bool) -> list[Maybe]:
    """In their inputs' layout and dtype, but for halves that are kept and would be slow to redo."""
    y, x = inputs[:2]
    halves = kept and (y.element_size() == 2 or x.element_size() == 2)
    if halves and y.shape[-2] + x.shape[-2] > _FEW_POINTS:
        dtypes = working_dtype(y, y), working_dtype(x, x)
    else:
        dtypes = y.dtype, x.dtype
    return [
        torch.empty_like(y, dtype=dtypes[0]) if wanted[0] else None,
        torch.empty_like(x, dtype=dtypes[1]) if wanted[1] else None,
    ]


def _run(
    inputs: Inputs,
    score: Score,
    gradients: Sequence[Maybe],
    upstream: Maybe = None,
    values: Maybe = None,
    entries: int | None = None,
) -> tuple[float, int]:
    """The loss and how many entries are kept. A mean is over `entries`, by default all of them."""
    kernels, total = dispatch.cpu_kernels(), None
    entries = math.prod(inputs.y.shape[:-2]) if entries is None else entries
    factor = 1 / entries if score.reduction == "mean" and entries else 1.0
    assert kernels is not None
    given = score.parameters if inputs.bandwidths is None else inputs.bandwidths.tolist()
    if inputs.bandwidths is None or all(0 < each < math.inf for each in given):
        total = kernels.score(score, given, factor, inputs[:4], gradients, upstream, values)
    raises = score.nan_policy == "raise" and upstream is None
    if total is None or (raises and math.isnan(total[0])):
        with torch.no_grad():
            prepare(inputs, score)  # which says what is wrong
    if total is None:
        raise RuntimeError("The native kernels refused input that the checks allow.")
    return total


def _counts_ahead(inputs: Inputs, score: Score, kept: Sequence[bool]) -> bool:
    """Whether forward first counts the entries that a mean keeps, so that its gradients need no
    scaling. The CRPS's observations are cheap to read twice."""
    omits = score.nan_policy == "omit" and score.reduction == "mean"
    return omits and any(kept) and _is_crps(inputs, score)


def _corrects(score: Score, wanted: Sequence[bool]) -> bool:
    """Whether backward must allow for entries that dropped out. A pass of its own sees them."""
    if score.nan_policy != "omit" or score.reduction == "sum":
        return False
    return score.reduction == "mean" or any(wanted)


class _Score(Operation):
    """The loss, the wanted gradients at an upstream gradient of 1, and any correction to that."""

    schema = f"score({_INPUTS}, {_SCORE}, {_WANTED})"

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        inputs, score, wanted = Inputs(*arguments[:5]), Score(*arguments[5:11]), arguments[11:]
        y, dtype = inputs.y, working_dtype(inputs.y, inputs.x)
        gradients = _empty_gradients(inputs, wanted, kept=True)
        results = [each for each in gradients if each is not None]
        if score.reduction == "none":
            values = y.new_empty(y.shape[:-2], dtype=dtype)
            _run(inputs, score, gradients, values=values)
            return [values, *results, *([~values.isnan()] if _corrects(score, wanted) else [])]
        batch = entries = math.prod(y.shape[:-2])
        if _counts_ahead(inputs, score, wanted):  # by scoring each observation against itself
            alone = Inputs(inputs.x, inputs.x, None, None, None)
            entries = _run(alone, score._replace(fair=0.0), (None, None))[1]
        total, kept = _run(inputs, score, gradients, entries=entries)
        if score.reduction == "mean":
            total = total * entries / kept if kept else math.nan
            if _corrects(score, wanted):
                results.append(y.new_full((), batch / kept if kept else 0.0, dtype=dtype))
        if abs(total) > _FLOAT32_MAX and dtype == torch.float32:  # which torch would refuse
            total *= math.inf
        return [torch.scalar_tensor(total, dtype=dtype, device=y.device), *results]

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        inputs, score, wanted = Inputs(*arguments[:5]), Score(*arguments[5:11]), arguments[11:]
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
        inputs, score, kept = Inputs(*saved[:5]), Score(*constants[:6]), constants[6:]
        upstream, wanted = grads[0], needed[:2]
        if upstream is None:
            return ()
        if (
            torch.is_grad_enabled()
            or hidden_derivatives()
            or torch._C._functorch.is_legacy_batchedtensor(upstream)
            or any(needed[2:])
        ):
            return _composed_gradients(inputs, score, upstream, needed)
        given = upstream
        if _corrects(score, kept):
            mean = score.reduction == "mean"
            upstream = upstream * saved[-1] if mean else upstream.where(saved[-1], 0)
        scale = given if _counts_ahead(inputs, score, kept) else upstream  # for what was kept
        gradients = placed(saved[5:], kept)
        if kept == wanted and all(each is None or each.element_size() > 2 for each in gradients):
            return [None if each is None else scale_saved(each, scale) for each in gradients]
        if kept == wanted and may_reuse_saved(upstream, *saved):
            if scale.dim() or scale.item() != 1:
                _run(inputs, score, gradients, upstream)
            return gradients
        return placed(_ScoreGradient.apply(*inputs, upstream, *score, *wanted), wanted)


def _composed_gradients(
    inputs: Inputs, score: Score, upstream: Tensor, needed: Sequence[bool]
) -> list[Maybe]:
    recording = torch.is_grad_enabled()
    with torch.enable_grad():
        # Fresh views keep each gradient apart, where one input was made from another.
        views: list[Any] = [None if each is None else each.view_as(each) for each in inputs]
        value = composed.loss(composed.from_pair_sums, Call(Inputs(*views), score, upstream.dtype))
        leaves = [view for view, need in zip(views, needed, strict=True) if need]
        return placed(torch.autograd.grad(value, leaves, upstream, create_graph=recording), needed)


class _ScoreGradient(Operation):
    """The wanted gradients times `upstream`, each in its input's dtype and layout."""

    schema = f"score_gradient({_INPUTS}, Tensor upstream, {_SCORE}, {_WANTED})"

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        inputs, score = Inputs(*arguments[:5]), Score(*arguments[6:12])
        gradients = _empty_gradients(inputs, arguments[12:], kept=False)
        _run(inputs, score, gradients, upstream=arguments[5])
        return [each for each in gradients if each is not None]

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        gradients = _empty_gradients(Inputs(*arguments[:5]), arguments[12:], kept=False)
        return [each for each in gradients if each is not None]

    @staticmethod
    def differentiable(outputs: Sequence[Tensor]) -> int:
        return 0
