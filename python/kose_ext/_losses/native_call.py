"""The fused loss's native call, with its weights, its errors and its warnings."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._ops import dispatch
from .._ops.cpu import ScoreCall, score_call
from .._ops.operation import Maybe
from .._ops.problems import RIESZ, Arrays, Score
from . import advice, coordinates
from .arguments import NAMES, Inputs, working_dtype
from .sides import prepare

# Entries are read in place along runs of one stride, so a run should hold a few blocks of them.
_SHORTEST_RUN = 1 << 15
_MODERATE = 2.0**20  # case weights of this size leave float32 room for a mean and its gradient
_FLOAT32_MAX = torch.finfo(torch.float32).max


def scalar(total: float, dtype: torch.dtype) -> Tensor:
    if abs(total) > _FLOAT32_MAX and dtype == torch.float32:  # which torch would refuse
        total *= math.inf
    return torch.scalar_tensor(total, dtype=dtype, device="cpu")


def _checked(name: str, weights: Tensor) -> tuple[Tensor, float]:
    """As `coordinates.checked_weights` in fewer steps, and the largest."""
    least, largest = map(float, weights.aminmax())
    if not (least >= -coordinates.ROUNDING * largest and largest < math.inf):
        return coordinates.checked_weights(name, weights), largest  # which says what is wrong
    return weights.clamp(min=0) if least < 0 else weights, largest


def _case_weights(inputs: Inputs, score: Score, upstream: Maybe) -> tuple[Maybe, float]:
    """What multiplies each entry, and the sum of the case weights, which a mean divides by."""
    batch, weights = inputs.y.shape[:-2], inputs.w
    entries = math.prod(batch)
    if weights is None or not entries:
        return upstream, entries
    weights, largest = _checked("case_weights", weights)
    if score.reduction == "mean" and largest and not 1 / _MODERATE < largest < _MODERATE:
        weights = weights.double() / largest
    total = float(weights.sum(dtype=torch.float64)) * entries / weights.numel()
    weights = weights.to(working_dtype(inputs.y, inputs.x))
    if upstream is not None:
        weights = weights * upstream
    # A weight for each latitude, say, is written out along the longitudes.
    first = len(batch)
    while first and math.prod(batch[first:]) < _SHORTEST_RUN:
        first -= 1
    shape = [1] * (len(batch) - weights.dim()) + list(weights.shape)
    return weights.expand([*shape[:first], *batch[first:]]).contiguous(), total


def is_crps(inputs: Inputs, score: Score) -> bool:
    one_number = inputs.x.shape[-2:] == (1, 1) and inputs.c is None
    return one_number and score.family == RIESZ and not score.both()


def counts_ahead(inputs: Inputs, score: Score, wanted: Sequence[bool]) -> bool:
    """Whether forward first counts the entries that a mean keeps, so that its gradients need no
    scaling. The CRPS's observations are cheap to read twice."""
    drops = score.drops_entries() and score.reduction == "mean"
    return drops and any(wanted) and is_crps(inputs, score)


class Outcome(NamedTuple):
    total: float  # the loss, or unreduced the sum of its entries
    kept: float  # the share of the case weights that is in entries that did not drop out


class NativeCall:
    """A loss with its weights prepared. It runs on any y and x that lie as its own inputs did, and
    does not hold on to those. They must be `whole`."""

    def __init__(
        self,
        inputs: Inputs,
        score: Score,
        gradients: Arrays,
        values: Maybe = None,
        upstream: Maybe = None,
    ) -> None:
        self._mean = score.reduction == "mean"
        weights, self._whole = _case_weights(inputs, score, upstream)
        factor = 1 / self._whole if self._mean and self._whole else 1.0
        given = score.parameters if inputs.bandwidths is None else inputs.bandwidths.tolist()
        if inputs.bandwidths is not None and not all(0 < each < math.inf for each in given):
            explain(inputs, score)
        scales = inputs.c
        if scales is not None:
            scales = coordinates.scales_of(
                _checked("coordinate_weights", scales)[0].double(), score
            )
        self._call, tensors = score_call(
            score, given, factor, inputs[:4], gradients, weights, values, scales
        )
        self._u, self._v, self._w = tensors[2], tensors[3], tensors[-2]
        self._count = None
        if upstream is None and counts_ahead(
            inputs, score, [each is not None for each in gradients]
        ):
            alone = inputs.x, inputs.x, None, None  # each observation is scored against itself
            self._count = score_call(
                score._replace(fair=0.0), given, 1, alone, (None, None), self._w
            )[0]

    def run(
        self,
        y: Tensor,
        x: Tensor,
        gradients: Arrays,
        values: Maybe = None,
        factor: float = 1,
        half_scale: float = 1,
    ) -> tuple[float, float] | None:
        """As `Cpu.score`. A mean is over all the entries, whether or not they drop out."""
        call = self._call if factor == half_scale == 1 else self._call.times(factor, half_scale)
        return _score(call, (y, x, self._u, self._v, *gradients, None, None, self._w, values))

    def forward(
        self, y: Tensor, x: Tensor, gradients: Arrays, values: Maybe, half_scale: float = 1
    ) -> Outcome | None:
        """None if the values are unusable. Unless it `counts_ahead`, the gradients of a mean are
        still to be divided by `kept`."""
        factor = 1.0
        if self._count is not None:
            kept = _score(self._count, (x, x, *[None] * 6, self._w, None))[1]
            factor = self._whole / kept if kept else 1.0
        if (found := self.run(y, x, gradients, values, factor, half_scale)) is None:
            return None
        total, kept = found[0] / factor, found[1] / self._whole if self._whole else 0.0
        if self._mean:
            total = total / kept if kept else math.nan
        return Outcome(total, kept)


def _score(call: ScoreCall, tensors: Arrays) -> Any:
    kernels: Any = dispatch.cpu_kernels()
    return kernels.score(call, tensors)


@torch.no_grad()
def explain(inputs: Inputs, score: Score) -> None:
    """Raises the error that the composed form has for these values, if it has one."""
    prepare(inputs, score)


def advise(inputs: Inputs, score: Score, dropped: bool) -> None:
    names = NAMES[score.loss]
    for name, weights in zip(names[2:], inputs[2:4], strict=True):
        if weights is not None and weights.dim() > 1:
            advice.on_weights(name, weights)
    if dropped and score.nan_policy == "omit" and inputs.y.shape[-1] > 1:
        advice.on_omitted(names[1], inputs.x)
        if score.both():
            advice.on_omitted(names[0], inputs.y)
