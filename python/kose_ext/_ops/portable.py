"""The backend for devices without native kernels, and the twin that those are tested against."""

import math
from typing import Any

import torch
from torch import Tensor

from . import sorted_line, sorted_median, stepwise, tiled
from .floats import accumulator
from .mixtures import one_at_a_time
from .problems import GAUSSIAN, MEDIAN, Arrays, Pairs, Wanted


def _distances(points: Tensor, taxicab: bool) -> Tensor:
    if taxicab:
        return torch.cdist(points, points, 1)
    return torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist").square_()


class Portable:
    """The operations of `native.Native` in plain torch."""

    def pair_sums(self, pairs: Pairs, arrays: Any, wanted: Wanted) -> list[Tensor]:
        if pairs.parameter == MEDIAN:  # as the twin of a sum that finds it, for one batch axis
            found = self.median_distances(torch.cat(arrays[:2], -2), None, pairs.family)
            each = (found / math.sqrt(1 + (pairs.family == GAUSSIAN))).to(arrays[0])
            pairs = pairs._replace(parameter=1.0, bandwidths=each)
        return self._pair_sums(pairs, arrays, wanted)

    @one_at_a_time
    def _pair_sums(self, pairs: Pairs, arrays: Arrays, wanted: Wanted) -> list[Tensor]:
        assert arrays[0] is not None
        path = sorted_line if pairs.is_absolute(arrays[0].shape[-1]) else tiled
        return path.pair_sums(pairs, arrays, wanted)

    @one_at_a_time
    def curvature(
        self, pairs: Pairs, arrays: Arrays, tangents: Arrays, wanted: Wanted
    ) -> list[Tensor]:
        return tiled.curvature(pairs, arrays, tangents, wanted)

    @one_at_a_time
    def contraction(self, pairs: Pairs, y: Tensor, x: Tensor, jacobian: Tensor) -> list[Tensor]:
        path = sorted_line if pairs.is_absolute(y.shape[-1]) else tiled
        return path.contraction(pairs, y, x, jacobian)

    def median_distances(self, points: Tensor, counts: Tensor | None, family: int) -> Tensor:
        wide = points.to(accumulator(points))
        return sorted_median.median_distances(_distances, wide, counts, family)

    lindley = staticmethod(stepwise.lindley)
    lindley_tangent = staticmethod(stepwise.lindley_tangent)
    lindley_adjoint = staticmethod(stepwise.lindley_adjoint)
    simulate_queue = staticmethod(stepwise.simulate_queue)
