"""Checks a CPU call's case weights, coordinate weights and bandwidths, and puts them in the form
that the kernels take."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._ops.cpu import ScoreCall
from .._ops.operation import Maybe
from .._ops.problems import Inputs, Score
from . import coordinates
from .arguments import working_dtype

_MODERATE = 2.0**20  # case weights of this size leave float32 room for a mean and its gradient
_MOST_REMEMBERED = 4096  # numbers; with more, preparing them is a small part of a call


class Weighted(NamedTuple):
    call: ScoreCall
    whole: float  # the sum of the case weights, which a mean divides by
    unit: float = 1.0  # of that, and of the call's own
    scales: Maybe = None  # of the coordinates


class Weigher:
    """For tensors that lie as these `inputs` do, which are in the order of memory."""

    def __init__(self, call: ScoreCall, inputs: Inputs, score: Score) -> None:
        self._score, self._dtype = score, working_dtype(inputs.y, inputs.x)
        self._plain = Weighted(call, math.prod(call.sizes[0]))
        self._vector = inputs.y.shape[-score.vector_axes() :]
        self._views: Any = [a if a is None else (a.shape, a.stride()) for a in inputs[4:6]]
        self._places = [k for k in range(4, len(inputs)) if inputs[k] is not None]
        count = sum(inputs[k].numel() for k in self._places)  # type: ignore[union-attr]
        count += (inputs.c is not None) * call.sizes[3]
        dense = all(inputs[k].is_contiguous() for k in self._places)  # type: ignore[union-attr]
        self._remembers = dense and count <= _MOST_REMEMBERED
        self._last: tuple[list[Tensor], Weighted] | None = None

    def __call__(self, tensors: Any, upstream: Maybe = None) -> Weighted:
        """An `upstream` gradient for each entry multiplies the case weights."""
        found = self._remembered(tensors) if self._places else self._plain
        if upstream is None:
            return found
        cases = found.call.cases
        cases = upstream if cases is None else cases.to(self._dtype) * upstream
        return found._replace(call=found.call.times(cases))

    def _remembered(self, tensors: Any) -> Weighted:
        if not self._remembers:
            return self._prepared(*tensors[4:])
        last = self._last
        if not (last and all(torch.equal(tensors[k], last[0][k]) for k in self._places)):
            copies: Any = [
                a.detach().clone() if k in self._places else None for k, a in enumerate(tensors)
            ]
            last = self._last = copies, self._prepared(*copies[4:])
        return last[1]

    @torch.no_grad()
    def _prepared(self, w: Maybe, c: Maybe, bandwidths: Maybe) -> Weighted:
        (call, whole, *_), unit = self._plain, 1.0
        if (w := w if whole else None) is not None:
            w, largest = coordinates.checked_range("case_weights", w.as_strided(*self._views[0]))
            extreme = largest and not 1 / _MODERATE < largest < _MODERATE
            if extreme and self._score.reduction == "mean":
                w, unit = w.double() / largest, largest
            whole *= float(w.sum(dtype=torch.float64)) / w.numel()
        if c is not None:
            c = coordinates.checked_range("coordinate_weights", c.as_strided(*self._views[1]))[0]
            c = coordinates.scales_of(c.double(), self._score).expand(self._vector).reshape(-1)
        if bandwidths is not None:
            call = call._replace(parameters=bandwidths.tolist())
            if not all(0 < each < math.inf for each in call.parameters):
                raise ValueError("bandwidth must be positive and finite.")
        return Weighted(call.times(w), whole, unit, c)
