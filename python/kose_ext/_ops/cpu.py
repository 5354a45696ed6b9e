"""What the CPU modules have beyond the operations of every backend."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._lib import structs
from .native import Native, _Invocation
from .problems import MEDIAN_SUBSAMPLE, Arrays, Inputs, Score, Spec, Wanted, check_sizes

# A kernel; its rows, any columns and any parameters; and which of those get gradients.
Factor = tuple[Spec, Arrays, Wanted]
_ENOUGH_TASKS = 16  # for the threads to share a variogram of few entries
_WORTH_A_BAND = 64  # coordinates


class State(NamedTuple):
    """What a fused loss's forward leaves. csrc/cpu/loss.cpp explains it."""

    factor: float
    owed: float
    made_for: float
    dropped: float
    spoiled: float
    refused: float

    @staticmethod
    def of(numbers: list[float]) -> "State":
        """With `keep` there is one for each place. Where they differ, what is owed is NaN."""
        size = len(State._fields)
        first = State._make(numbers[:size])
        if len(numbers) == size or first.refused:
            return first
        _, owed, _, dropped, spoiled, _ = (set(numbers[k::size]) for k in range(size))
        owed_by_all = first.owed if len(owed) == 1 else math.nan
        return first._replace(owed=owed_by_all, dropped=max(dropped), spoiled=max(spoiled))


class Cpu(Native):
    @staticmethod
    def fuses(inputs: Inputs, score: Score) -> bool:
        """All but a median that needs a subsample."""
        if not score.kernel().needs_median(inputs.parameters):
            return True
        n, m = (each.shape[-1 - score.vector_axes()] for each in (inputs.y, inputs.x))
        return m + int(score.both()) * n <= MEDIAN_SUBSAMPLE

    @staticmethod
    def state_size(inputs: Inputs, score: Score) -> int:
        return len(State._fields) * math.prod([inputs.y.shape[k] for k in score.keep])

    def median_distances(self, points: Tensor, counts: Tensor | None, family: int) -> Tensor:
        """The median non-zero distance among the first `counts` points of each entry of
        (batch, n, d), or zero if there is none."""
        call, (batch, n, d) = _Invocation(points), points.shape
        first, step = call.read(points, points.shape), n * d * points.element_size()
        sizes = [n] * batch if counts is None else counts.clamp(0, n).tolist()
        found = [
            self._run("median_distance", call, family, first + k * step, size, d) if size else 0
            for k, size in zip(range(batch), sizes, strict=True)
        ]
        return points.new_tensor(found, dtype=torch.float64)

    def product_sums(self, first: Factor, second: Factor, unbiased: bool) -> list[Tensor]:
        """As in csrc/common/cpu.h: the sum, then the wanted gradients. Nothing if a bandwidth is
        unusable."""
        rows, columns, _ = first[1]
        assert rows is not None
        call, (*batch, n, _), factors = _Invocation(rows), rows.shape, []
        m, value = 0 if columns is None else columns.shape[-2], call.write(batch)
        for kernel, tensors, wanted in first, second:
            spec, d = kernel.native(tensors[2]), tensors[0].shape[-1]  # type: ignore[union-attr]
            check_sizes(n, m, d)
            shapes = (*batch, n, d), (*batch, m, d), (*batch, spec.parameters)
            gradients = [call.write(a) if b else 0 for a, b in zip(shapes, wanted, strict=True)]
            factors.append(structs.Factor(spec, d, *map(call.read, tensors, shapes), *gradients))
        product = structs.Product(math.prod(batch), n, m, unbiased)
        return call.outputs if self._run("product_sums", call, product, *factors, value) else []

    def variogram(
        self, tensors: Sequence[Any], order: float, fair: float, wanted: Wanted
    ) -> list[Tensor]:
        """Each entry's score and its wanted gradients, from members, one observation, and any
        scales of the coordinates and weights of their ordered pairs."""
        (y, x, scales, weights), (*batch, n, d) = tensors, tensors[0].shape
        call, entries = _Invocation(y), math.prod(batch)
        bands = max(1, min(_ENOUGH_TASKS // entries, d // _WORTH_A_BAND))
        both = call.read(None if weights is None else (weights + weights.mT) / 2, (d, d))
        each = call.read(scales, (*batch, d))
        problem = structs.Variogram(entries, n, d, bands, order, fair, both, each)
        points = call.read(y, y.shape), call.read(x, (*batch, 1, d))
        values = call.write((*batch, bands))
        gradients = call.write((*batch, bands, n + 1, d)) if any(wanted) else 0
        self._run("variogram", call, problem, *points, values, gradients)
        found = [2 * call.outputs[0].sum(-1)]
        if gradients:
            parts = zip(call.outputs[1].split([n, 1], -2), wanted, strict=True)
            found += [each.sum(-3).mul_(2) for each, want in parts if want]
        return found
