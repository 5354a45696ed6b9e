"""The fused loss on the CPU, with its weights, its errors and its warnings."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._ops.cpu import Cpu, ScoreCall, score_call
from .._ops.medians import MEDIAN_SUBSAMPLE
from .._ops.operation import Maybe
from .._ops.problems import RIESZ, Arrays, Inputs
from . import advice, coordinates, shapes
from .arguments import Call, working_dtype
from .kept import Guess, Kept, is_moderate
from .sides import prepare

_MODERATE = 2.0**20  # case weights of this size leave float32 room for a mean and its gradient
_FLOAT32_MAX = torch.finfo(torch.float32).max
# Up to this many points, a pass costs little more than moving its numbers through memory.
_FEW_POINTS = 64


def suits(call: Call) -> bool:
    inputs, score = call.inputs, call.score
    if score.parameters or inputs.bandwidths is not None:
        return True
    n, m = (each.shape[-1 - score.vector_axes()] for each in (inputs.y, inputs.x))
    return m + int(score.both()) * n <= MEDIAN_SUBSAMPLE


def _scalar(total: float, dtype: torch.dtype) -> Tensor:
    if abs(total) > _FLOAT32_MAX and dtype == torch.float32:  # which torch would refuse
        total *= math.inf
    return torch.scalar_tensor(total, dtype=dtype, device="cpu")


class _Weighted(NamedTuple):
    """A call with this time's weights and bandwidths."""

    call: ScoreCall
    whole: float  # the sum of the case weights, which a mean divides by
    cases: Maybe = None  # what multiplies each entry
    unit: float = 1.0  # of those two
    scales: Maybe = None


class CpuCall:
    """It runs on any tensors that lie as the call's did, and does not hold on to those. They must
    be `whole`. Forward keeps the `wanted` gradients where that is likely to pay."""

    def __init__(self, kernels: Cpu, call: Call, wanted: Sequence[bool], forward: bool) -> None:
        self._kernels, self.score, given = kernels, call.score, call.given
        inputs, order = shapes.in_memory_order(call.inputs, self.score)
        y, x, score = *(shapes.as_vectors(each, self.score) for each in inputs[:2]), self.score
        self._vector = inputs.y.shape[-score.vector_axes() :]
        self._batch, self._dtype = y.shape[:-2], working_dtype(y, x)
        self._each, self._mean = score.reduction == "none", score.reduction == "mean"
        is_crps = x.shape[-2:] == (1, 1) and inputs.c is None and score.family == RIESZ
        sizes = {each.element_size() for each, want in zip((y, x), wanted, strict=True) if want}
        few = y.shape[-2] + x.shape[-2] <= _FEW_POINTS
        # Scaling the CRPS's gradients takes as long as making them, and halves cannot be scaled.
        if (
            forward
            and few
            and ((len(sizes) > 1 and 2 in sizes) or (self._each and (is_crps or 2 in sizes)))
        ):
            wanted, sizes = (False, False), set()
        self._guess = Guess() if few and sizes == {2} else None
        self._dtypes = [
            (each.dtype if few or not forward else working_dtype(each, each)) if want else None
            for each, want in zip((y, x), wanted, strict=True)
        ]
        gradients = [
            each if each is None else shapes.as_vectors(each.permute(order), score)
            for each in call.gradients(self._dtypes)
        ]
        self._views = [each is not None and (each.shape, each.stride()) for each in gradients]
        self._weights = [each is not None and (each.shape, each.stride()) for each in inputs[4:6]]
        self._count = (4 if score.parts and forward else 1) * (self._each and forward)
        values = [torch.empty(self._batch, dtype=self._dtype, device="meta")] * self._count
        score = score._replace(parts=score.parts and forward)
        self._plain = _Weighted(
            score_call(score, (y, x, *inputs[2:4]), gradients, values), y[..., 0, 0].numel()
        )
        self._is_plain = all(each is None for each in given[4:])
        self._advises = any(each is not None and each.dim() > 1 for each in inputs[2:4])
        # The CRPS's observations are cheap to read twice. So the entries that a mean keeps are
        # counted first, and its gradients need no scaling.
        self._counts_ahead = score.drops_entries() and self._mean and is_crps and not score.both()
        alone = score._replace(fair=0.0, parts=False), (x, x, None, None)
        self._counting = score_call(*alone) if self._counts_ahead and forward and sizes else None

    def _weighted(self, tensors: Arrays, upstream: Maybe = None) -> _Weighted:
        if self._is_plain and upstream is None:
            return self._plain
        (call, whole, *_), (w, c, bandwidths), unit = self._plain, tensors[4:], 1.0
        if w is not None and whole:
            w, largest = coordinates.checked_range("case_weights", w.as_strided(*self._weights[0]))
            if self._mean and largest and not 1 / _MODERATE < largest < _MODERATE:
                w, unit = w.double() / largest, largest
            whole *= float(w.sum(dtype=torch.float64)) / w.numel()
            upstream = w if upstream is None else w.to(self._dtype) * upstream
        if c is not None:
            c = coordinates.checked_range("coordinate_weights", c.as_strided(*self._weights[1]))[0]
            c = coordinates.scales_of(c.double(), self.score).expand(self._vector).reshape(-1)
        if bandwidths is not None:
            call = call._replace(parameters=bandwidths.tolist())
            if not all(0 < each < math.inf for each in call.parameters):
                self._explain(tensors)
        return _Weighted(call, whole, upstream, unit, c)

    def _empty_gradients(self, tensors: Any, spare: Arrays = (None, None)) -> list[Maybe]:
        return [
            dtype
            and (
                own
                if own is not None and own.stride() == like.stride()
                else torch.empty_like(like, dtype=dtype)
            )
            for dtype, like, own in zip(self._dtypes, tensors, spare, strict=False)
        ]

    @torch.no_grad()
    def _explain(self, tensors: Arrays) -> None:
        """Raises the error that the general form has for these values, if it has one."""
        prepare(Call.of(Inputs(*tensors), self.score).flat(), self.score)

    def forward(self, tensors: Arrays) -> list[Tensor]:
        """The results, and the state: what makes up for a mean's entries that dropped out."""
        (call, whole, cases, unit, scales), score = self._weighted(tensors), self.score
        factor, ahead = 1 / whole if self._mean and whole else 1.0, 1.0
        if self._counting:
            counted = self._kernels.score(
                self._counting, (tensors[1], tensors[1], None, None), cases
            )
            ahead = whole / counted[1] if counted and counted[1] else 1.0
        gradients, scale = self._empty_gradients(tensors), self._guess.scale if self._guess else 1.0
        results = [
            torch.empty(self._batch, dtype=self._dtype, device="cpu") for _ in range(self._count)
        ]
        arrays = *tensors[:4], *gradients, *results
        found = self._kernels.score(call, arrays, cases, scales, factor * ahead, scale)
        if found is None or (score.nan_policy == "raise" and math.isnan(found[0])):
            self._explain(tensors)
        if found is None:
            raise RuntimeError("The native kernels refused input that the checks allow.")
        total, kept, skill, spread = found
        dropped = score.drops_entries() and kept != whole
        if self._advises or (dropped and score.nan_policy == "omit"):
            advice.on_call(Call.of(Inputs(*tensors), score), dropped)

        correction = whole / kept if self._mean and dropped and kept else 1.0
        if not self._each:
            times = correction / ahead if kept or not self._mean else math.nan
            sums = (total * times, skill * times, spread * times, kept * unit)
            results = [_scalar(each, self._dtype) for each in sums[: 4 if score.parts else 1]]
        state = _scalar(ahead if self._counting else correction, torch.float64)
        if any(self._dtypes):
            defined = ~results[0].isnan() if self._each and score.drops_entries() else None
            owed, views = 1.0 if self._counting else correction, self._views * self._each
            Kept(gradients, owed, self._guess, scale, views, defined).hang_on(state)
        return [*results, state]

    def backward(self, tensors: Arrays, state: Tensor, upstream: Tensor, spare: Arrays) -> Arrays:
        """Nothing, if the state is not from the native kernels."""
        if math.isnan(correction := state.item()):
            return ()
        call, whole, cases, _, scales = self._weighted(tensors, upstream if self._each else None)
        factor, scale = (
            1 / whole if self._mean and whole else 1.0,
            1.0 if self._each else upstream.item(),
        )
        # The factors are applied as in forward, so that its guess changes no bit.
        factor, scale = (
            (factor * correction, scale) if self._counts_ahead else (factor, scale * correction)
        )
        if not (self._guess and is_moderate(scale)):
            factor, scale = factor * scale, 1.0
        gradients = self._empty_gradients(tensors, spare)
        self._kernels.score(call, (*tensors[:4], *gradients), cases, scales, factor, scale)
        return gradients
