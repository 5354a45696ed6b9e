"""The backend for devices without native kernels, and the twin that those are tested against."""

import torch
from torch import Tensor

from . import sorted_line, sorted_median, stepwise, sweep, tiled
from .mixtures import one_at_a_time
from .problems import Arrays, Pairs, Wanted


def _distances(points: Tensor, taxicab: bool) -> Tensor:
    if taxicab:
        return torch.cdist(points, points, 1)
    return torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist").square_()


class Portable:
    """The operations of `native.Native` in plain torch."""

    shares_median = staticmethod(sweep.shares_median)

    def pair_sums(self, pairs: Pairs, arrays: Arrays, wanted: Wanted) -> list[Tensor]:
        assert arrays[0] is not None
        path = sorted_line if pairs.is_absolute(arrays[0].shape[-1]) else sweep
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
        wide = points.to(tiled.accumulator(points))
        return sorted_median.median_distances(_distances, wide, counts, family)

    lindley = staticmethod(stepwise.lindley)
    lindley_tangent = staticmethod(stepwise.lindley_tangent)
    lindley_adjoint = staticmethod(stepwise.lindley_adjoint)
    simulate_queue = staticmethod(stepwise.simulate_queue)
