"""Scores on a graph, in which each node is a case: fused, or else through their twin."""

from __future__ import annotations  # which the compiler then need not trace

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._lib.structs import Slots
from .._ops import dispatch, graph_scores
from .._ops.graph_scores import MOST_AXES, MOST_MEMBERS, Rule
from .._ops.inspections import Inspection, inspect, required
from .._ops.native import Native
from .._ops.operation import Constants, Maybe, Operation, Tensors, placed, scale_saved
from .._ops.problems import Arrays, Score, Wanted
from .._ops.torch_internals import hidden_derivatives, is_differentiated, with_autograd
from .._ops.twinned import through
from ..graph import Graph
from . import general
from .arguments import NAMES, Given, Loss, Options, Parts, check_call, unlabelled
from .coordinates import checked_weights
from .shapes import Axes, fitted
from .sides import checked_point_weights
from .tensors import check_weights, working_dtype

_TENSORS = "Tensor y, Tensor x, Tensor? u, Tensor? w, Tensor table, Tensor weights"
_CONSTANTS = (
    "int kind, float power, float fair, float spread_weight, str nan_policy, str reduction, "
    "bool parts, int reach, int[] wanted"
)


def loss(kind: int, power: float, graph: Graph, given: Given, options: Options) -> Loss:
    if not isinstance(graph, Graph):
        raise TypeError(f"graph must be a kose.Graph, not {type(graph).__name__}.")
    given, options = unlabelled(given, options)
    if given[3] is not None or given[5] is not None or options.slices is not None:
        raise ValueError(
            "A graph takes no observation_weights, coordinate_weights or slices. Weigh its edges "
            "with Graph(edges, weights), and its nodes with case_weights."
        )
    fields: Any = tuple(options)[:-1]  # less `keep`, which may name the nodes' axes
    call = check_call((given[0], given[1], given[2], None, None, None), Options(*fields))
    (y, x, u, *_), score, names = call.flat(), call.score, NAMES[options.loss]
    if x.shape[-2] != 1 or y.shape[-1] != graph.nodes:
        raise ValueError(
            f"The graph has {graph.nodes} nodes, and needs one observation. As (..., points, "
            f"nodes), {names[0]} has shape {tuple(y.shape)} and {names[1]} {tuple(x.shape)}. Name "
            "the members' axis with dim, and the nodes' with over."
        )
    shape = call.given.y.shape if call.given.y.dim() > 1 else y.shape
    axes = Axes(names, shape, -2 if score.dim is None else score.dim, score.over or None)
    cases, w = axes.without_members(), check_weights("case_weights", given[4], y)
    if w is not None:
        w = fitted("case_weights", axes.as_observation(w), cases, "one member")
    keep = axes.kept(options.keep, among_nodes=True) if score.reduction != "none" else []

    arranged = None if w is None else axes.by_node(w)
    tensors = y, x, None if u is None else u.unsqueeze(-1), arranged
    found = scored(kind, power, graph, tensors, score, call.dtype, each=bool(keep))
    if keep:
        each = [axes.from_nodes(a) for a in found]
        found = general.by_groups(each, score, keep)
    elif score.reduction == "none":
        found = [axes.from_nodes(each) for each in found]
    return Parts(*found) if score.parts else found[0]


def scored(
    kind: int, power: float, graph: Graph, tensors: Any, score: Score, dtype: Any, each: bool
) -> Sequence[Tensor]:
    """Of y, x, u and w as `graph_scores` has them. With `each`, all four parts for each node."""
    y, x, u, w = tensors
    reduction, parts = ("none", True) if each else (score.reduction, score.parts)
    rule: Any = kind, power, score.fair, score.spread_weight, score.nan_policy, reduction, parts
    rule += (graph._reach,)
    if score.nan_policy == "raise":
        message = 'There are NaN or infinite values. Remove them, or pass nan_policy="omit".'
        y, x = (required(a, a.isfinite().all(-1, keepdim=True), message, True) for a in (y, x))
    table, weights = graph._on(y.device, working_dtype(y, x))
    tensors = y, x, u, w, table, weights
    learned = [a is not None and a.requires_grad and torch.is_grad_enabled() for a in tensors]
    small = y.shape[-2] <= MOST_MEMBERS and y.dim() - 2 <= MOST_AXES and y.numel() > 0
    if not small or True in learned[2:] or hidden_derivatives() or not dispatch.may_be_native(y):
        found = _by_twin(Rule(*rule), *tensors)
    else:
        # One number will scale the gradients, so the CPU can make them along with the value.
        early = (
            y.is_cpu and reduction != "none" and not parts and y.dtype == x.dtype == weights.dtype
        )
        wanted = [int(early and a) for a in learned[:2]]
        found = _GraphScore.apply(*tensors, *rule, wanted)[: 4 if parts else 1]
    return [a.to(dtype) for a in found]


def _check(rule: Rule, u: Maybe, w: Maybe) -> Tensors:
    if u is not None:
        u = checked_point_weights("The members' weights", u[..., 0], rule.fair).unsqueeze(-1)
    if w is not None:
        drops = rule.nan_policy in ("omit", "mask")
        checked_weights("case_weights", w.masked_fill(w.isnan(), 0) if drops else w)
    return u, w


def _by_twin(rule: Rule, *tensors: Any) -> Sequence[Tensor]:
    y, x, u, w, table, weights = tensors
    u = u if u is None else _check(rule, u, None)[0]
    *found, kept, defined = graph_scores.twin(rule, table, weights, (y, x, u))
    kept = kept if w is None else kept & (defined | (w != 0))
    results = [general.reduced(a, kept, w, rule.reduction) for a in found[: 3 if rule.parts else 1]]
    if rule.parts:
        results.append(general.total_weight(found[0], kept, w, rule.reduction))
    return [each.to(weights.dtype) for each in results]


def _kernels(y: Tensor) -> Native | None:
    """None if a GPU's turn out not to work."""
    found = dispatch.backend_for(y.device)
    return found if isinstance(found, Native) and found.scores_graphs() else None


class _GraphScore(Operation):
    """The score or its four parts, the sum of the weights that were kept, and any gradients of the
    sum."""

    schema, pads = f"graph_score({_TENSORS}, {_CONSTANTS})", False

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        (y, x, u, w, table, weights), rule = arguments[:6], Rule(*arguments[6:-1])
        outputs, count = _GraphScore.fake(*arguments), 4 if rule.parts else 1
        if (kernels := _kernels(y)) is None:
            found = zip(outputs, _by_twin(rule, *arguments[:6]), strict=False)
            return [*(a.copy_(b) for a, b in found), outputs[count].zero_()]
        if u is not None or w is not None:
            inspect(y, (rule, u is None, w is None), lambda: _check(rule, u, w))
        gradients = placed(outputs[count + 1 :], arguments[-1])
        ends = outputs[count], None, *outputs[:count]
        arrays = Slots(*(y, x, u, None, w, None, None, *gradients, None, *ends))
        graph_scores.run(kernels, rule, table, weights, arrays)
        return outputs

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        x, weights, rule = arguments[1], arguments[5], Rule(*arguments[6:-1])
        like = x if rule.reduction == "none" else x.new_empty(())
        results = [torch.empty_like(like, dtype=weights.dtype) for _ in range(1 + 3 * rule.parts)]
        made = [torch.empty_like(a) for a, b in zip(arguments, arguments[-1], strict=False) if b]
        return [*results, x.new_empty((), dtype=torch.float64), *made]

    @staticmethod
    def save(tensors: Arrays, outputs: Sequence[Tensor]) -> Arrays:
        return *tensors, *outputs[4 if len(outputs) == 5 else 1 :]

    @staticmethod
    def differentiable(outputs: Sequence[Tensor]) -> int:
        return 3 if len(outputs) == 5 else 1

    @staticmethod
    def backward(saved: Tensors, constants: Constants, grads: Tensors, needed: Wanted) -> Arrays:
        rule, wanted, (state, *made) = Rule(*constants[:-1]), [*map(int, needed[:2])], saved[6:]
        upstreams = (*grads[: 3 if rule.parts else 1], None, None)[:3]
        if any(is_differentiated(each) for each in upstreams if each is not None):
            return through(functools.partial(_by_twin, rule), saved[:6], upstreams, needed)
        if made and wanted == constants[-1]:
            total = state.where(state > 0, 1) if rule.reduction == "mean" else 1
            scale = (grads[0] / total).to(made[0].dtype)
            return placed([scale_saved(each, scale) for each in made], needed[:2])
        return placed(_GraphGradient.apply(*saved[:7], *upstreams, *rule, wanted), needed[:2])


class _GraphGradient(Inspection, Operation):
    schema = (
        f"graph_gradient({_TENSORS}, Tensor state, Tensor? of_score, Tensor? of_skill, "
        f"Tensor? of_spread, {_CONSTANTS})"
    )
    pads = False

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        (y, x, u, w, table, weights, state, *upstreams), wanted = arguments[:10], arguments[-1]
        outputs, rule = _GraphGradient.fake(*arguments), Rule(*arguments[10:-1])
        if (kernels := _kernels(y)) is None:
            with with_autograd():
                own = y.detach().requires_grad_(), x.detach().requires_grad_(), *arguments[2:6]
                found = through(functools.partial(_by_twin, rule), own, upstreams, wanted)
            return [
                a.copy_(b)
                for a, b in zip(outputs, (a for a in found if a is not None), strict=True)
            ]
        of_score = weights.new_zeros(()) if upstreams[0] is None else upstreams[0]
        ends = state, of_score, None, *upstreams[1:]
        arrays = Slots(*(y, x, u, None, w, None, None, *placed(outputs, wanted), None, *ends))
        graph_scores.run(kernels, rule, table, weights, arrays)
        return outputs

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        return [torch.empty_like(a) for a, b in zip(arguments, arguments[-1], strict=False) if b]
