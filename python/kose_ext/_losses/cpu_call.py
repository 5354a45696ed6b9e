"""The fused loss on the CPU, with its errors and its warnings."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._ops.cpu import Cpu, score_call
from .._ops.medians import MEDIAN_SUBSAMPLE
from .._ops.problems import RIESZ, Arrays, Inputs
from . import advice, shapes
from .arguments import Call, working_dtype
from .cpu_weights import Weigher
from .kept import Guess, Kept, is_moderate
from .sides import prepare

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


class CpuCall:
    """It runs on any tensors that lie as the call's did, and does not hold on to those. They must
    be `whole`. Forward keeps the `wanted` gradients where that is likely to pay."""

    def __init__(self, kernels: Cpu, call: Call, wanted: Sequence[bool], forward: bool) -> None:
        score = self.score = call.score
        inputs, order = shapes.in_memory_order(call.inputs, score)
        y, x = (shapes.as_vectors(each, score) for each in inputs[:2])
        self._kernels, self._batch, self._dtype = kernels, y.shape[:-2], working_dtype(y, x)
        self._each, self._mean = score.reduction == "none", score.reduction == "mean"
        self._drops = score.drops_entries()
        is_crps = (
            x.shape[-2:] == (1, 1)
            and inputs.c is None
            and score.family == RIESZ
            and not score.both()
        )

        # Halves cannot be scaled, so those of many points wait in float32. Those of few are made
        # again instead, as are the CRPS's, unless one number is likely to scale them all.
        few = y.shape[-2] + x.shape[-2] <= _FEW_POINTS
        halves = {
            each.element_size() == 2 for each, want in zip((y, x), wanted, strict=True) if want
        }
        if forward and few and (len(halves) > 1 or (self._each and (is_crps or True in halves))):
            wanted = False, False
        self._guess = Guess() if few and halves == {True} else None
        dtypes = [
            each.dtype if few or not forward else working_dtype(each, each) for each in (y, x)
        ]
        self._dtypes = [each if want else None for each, want in zip(dtypes, wanted, strict=True)]
        gradients = [
            each if each is None else shapes.as_vectors(each.permute(order), score)
            for each in call.gradients(self._dtypes)
        ]
        self._views = [a if a is None else (a.shape, a.stride()) for a in gradients] * self._each

        self._outputs = (4 if score.parts else 1) * (self._each and forward)
        outputs = [torch.empty(self._batch, dtype=self._dtype, device="meta")] * self._outputs
        own = score._replace(parts=score.parts and forward)
        self._weigh = Weigher(
            score_call(own, (y, x, *inputs[2:4]), gradients, outputs), inputs, score
        )
        # The CRPS's observations are cheap to read twice. So the entries that a mean keeps are
        # counted first, by scoring each against itself, and its gradients need no scaling.
        self._counts_ahead = self._drops and self._mean and is_crps
        alone = score._replace(fair=0.0, parts=False), (x, x, None, None)
        self._counting = score_call(*alone) if self._counts_ahead and any(wanted) else None
        self._omits_vectors = score.nan_policy == "omit" and y.shape[-1] > 1
        self._weighs_by_entry = any(each is not None and each.dim() > 1 for each in inputs[2:4])

    def _gradient(self, tensors: Any, k: int, spare: Tensor | None = None) -> Tensor | None:
        if (dtype := self._dtypes[k]) is None:
            return None
        fits = spare is not None and spare.stride() == tensors[k].stride()
        return spare if fits else torch.empty_like(tensors[k], dtype=dtype)

    @torch.no_grad()
    def _explain(self, tensors: Arrays) -> None:
        """Raises the error that the general form has for these values, if it has one."""
        prepare(Call.of(Inputs(*tensors), self.score).flat(), self.score)

    def forward(self, tensors: Arrays) -> list[Tensor]:
        """The results, and the state: what makes up for a mean's entries that dropped out."""
        (call, whole, unit, scales), score = self._weigh(tensors), self.score
        factor, ahead = 1 / whole if self._mean and whole else 1.0, 1.0
        if self._counting:
            counted = self._kernels.score(
                self._counting.times(call.cases), (tensors[1], tensors[1])
            )
            ahead = whole / counted[1] if counted and counted[1] else 1.0
        gradients = self._gradient(tensors, 0), self._gradient(tensors, 1)
        scale, results = self._guess.scale if self._guess else 1.0, []
        for _ in range(self._outputs):
            results.append(torch.empty(self._batch, dtype=self._dtype, device="cpu"))
        arrays = *tensors[:4], *gradients, *results
        found = self._kernels.score(call, arrays, scales, factor * ahead, scale)
        if found is None or (score.nan_policy == "raise" and math.isnan(found[0])):
            self._explain(tensors)
        if found is None:
            raise RuntimeError("The native kernels refused input that the checks allow.")
        total, kept, skill, spread = found
        dropped = self._drops and kept != whole
        if self._weighs_by_entry or (dropped and self._omits_vectors):
            advice.on_call(Call.of(Inputs(*tensors), score), dropped)

        owed = whole / kept / ahead if self._mean and dropped and kept else 1.0
        if not self._each:
            times = owed if kept or not self._mean else math.nan
            results.append(_scalar(total * times, self._dtype))
            if score.parts:
                results += (
                    _scalar(a, self._dtype) for a in (skill * times, spread * times, kept * unit)
                )
        owed = 1.0 if self._counting else owed
        results.append(state := _scalar(ahead * owed, torch.float64))
        if self._dtypes[0] or self._dtypes[1]:
            defined = ~results[0].isnan() if self._each and self._drops else None
            Kept(gradients, owed, self._guess, scale, self._views, defined).hang_on(state)
        return results

    def backward(self, tensors: Arrays, state: Tensor, upstream: Tensor, spare: Arrays) -> Arrays:
        """Nothing, if the state is not from the native kernels."""
        if math.isnan(correction := state.item()):
            return ()
        call, whole, _, scales = self._weigh(tensors, upstream if self._each else None)
        # The factors are applied as in forward, so that its guess changes no bit.
        ahead, owed = (correction, 1.0) if self._counts_ahead else (1.0, correction)
        factor = (1 / whole if self._mean and whole else 1.0) * ahead
        scale = 1.0 if self._each else upstream.item() * owed
        if not (self._guess and is_moderate(scale)):
            factor, scale = factor * scale, 1.0
        gradients = self._gradient(tensors, 0, spare[0]), self._gradient(tensors, 1, spare[1])
        self._kernels.score(call, (*tensors[:4], *gradients), scales, factor, scale)
        return gradients
