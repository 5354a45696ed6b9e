"""What the CPU modules have beyond the operations of every backend."""

from typing import NamedTuple

import torch
from torch import Tensor

from .native import Native, _Call
from .problems import MEDIAN_SUBSAMPLE, Inputs, Score


class State(NamedTuple):
    """What a fused loss's forward leaves. csrc/cpu/loss.cpp explains it."""

    factor: float
    owed: float
    made_for: float
    dropped: float
    spoiled: float
    refused: float


class Cpu(Native):
    @staticmethod
    def fuses(inputs: Inputs, score: Score) -> bool:
        """All but a median that needs a subsample."""
        if score.parameters or inputs.bandwidths is not None:
            return True
        n, m = (each.shape[-1 - score.vector_axes()] for each in (inputs.y, inputs.x))
        return m + int(score.both()) * n <= MEDIAN_SUBSAMPLE

    @staticmethod
    def state_size(inputs: Inputs, score: Score) -> int:
        return len(State._fields)

    def median_distances(self, points: Tensor, counts: Tensor | None, family: int) -> Tensor:
        """The median non-zero distance among the first `counts` points of each entry of
        (batch, n, d), or zero if there is none."""
        call, (batch, n, d) = _Call(points), points.shape
        context = call.is_double, torch.get_num_threads(), 0, 0
        first, step = call.read(points, points.shape), n * d * points.element_size()
        sizes = [n] * batch if counts is None else counts.clamp(0, n).tolist()
        found = [
            self.module.median_distance(context, family, first + k * step, size, d) if size else 0
            for k, size in zip(range(batch), sizes, strict=True)
        ]
        return points.new_tensor(found, dtype=torch.float64)
