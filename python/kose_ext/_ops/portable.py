"""The backend for devices without native kernels, and the twin that those are tested against."""

import math

import torch
from torch import Tensor

from . import sorted_line, stepwise, tiled
from .problems import LAPLACIAN, Arrays, Pairs, Wanted


class Portable:
    """The operations of `native.Native`, and the median, in plain torch."""

    def pair_sums(self, pairs: Pairs, arrays: Arrays, wanted: Wanted) -> list[Tensor]:
        assert arrays[0] is not None
        path = sorted_line if pairs.is_absolute(arrays[0].shape[-1]) else tiled
        return path.pair_sums(pairs, arrays, wanted)

    def contraction(self, pairs: Pairs, y: Tensor, x: Tensor, jacobian: Tensor) -> list[Tensor]:
        path = sorted_line if pairs.is_absolute(y.shape[-1]) else tiled
        return path.contraction(pairs, y, x, jacobian)

    def median_distance(self, points: Tensor, family: int) -> float:
        points = points.double()
        unit = 2.0 ** math.frexp(float(points.abs().max()))[1]  # so that squares stay in range
        distances = torch.pdist(points / unit, 1 if family == LAPLACIAN else 2)
        distances = distances[distances > 0]
        return unit * float(distances.quantile(0.5)) if len(distances) else 0.0

    curvature = staticmethod(tiled.curvature)
    lindley = staticmethod(stepwise.lindley)
    lindley_tangent = staticmethod(stepwise.lindley_tangent)
    lindley_adjoint = staticmethod(stepwise.lindley_adjoint)
    simulate_queue = staticmethod(stepwise.simulate_queue)
