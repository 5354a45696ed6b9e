"""The kernel sums that a calibration needs, straight from the backend and without autograd."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._checks import Floats
from .._ops.dispatch import backend_for
from .._ops.medians import median_bandwidth
from .._ops.pairs import to_pairs
from .._ops.problems import RIESZ, Arrays, Pairs, Setting
from ..kernels import InverseMultiquadric, Kernel, Riesz, multiplied
from ..models.base import to_numpy
from .observations import thin, without_outliers

_NONE = False, False, False, False
# Spreads of data that leave float32 room for squares, and for draws far from the data.
_FLOAT32_SPREADS = 1e-10, 1e10
# In bandwidths, or typical distances from the centre. Float32 then resolves 1e-4 of one.
_FLOAT32_REACH = 1000


def resolved(kernel: Kernel, data: Floats) -> Kernel:
    """The kernel with plain numbers for its bandwidths."""
    if isinstance(kernel, Riesz):
        return kernel
    if isinstance(kernel.bandwidth, Tensor):
        kernel = replace(kernel, bandwidth=kernel.bandwidth.tolist())
    elif isinstance(kernel.bandwidth, str):
        median = median_bandwidth(torch.from_numpy(data), None, kernel._family)
        kernel = replace(kernel, bandwidth=float(median))
    return replace(kernel, bandwidth=multiplied(kernel), times=None) if kernel.times else kernel


def _float32_centre(data: Floats, bandwidth: float) -> Floats | None:
    """A point about which float32 resolves the data, if there is one."""
    centre = np.median(data, 0)
    distances = np.abs(data - centre).max(1)
    typical, reach = np.median(distances[distances > 0]), distances.max()
    usable = _FLOAT32_SPREADS[0] < typical < _FLOAT32_SPREADS[1]
    return centre if usable and reach < _FLOAT32_REACH * min(typical, bandwidth) else None


# Observations (m, d), alone or with weights (m,) that sum to one.
Data = Tensor | tuple[Tensor, Tensor]


class Scorer:
    """Sums of a resolved kernel. Point sets are (..., size, d); the second broadcasts to the
    first."""

    def __init__(self, kernel: Kernel, data: Floats, device: torch.device) -> None:
        self.kernel = kernel
        given = kernel.beta if isinstance(kernel, Riesz) else kernel.bandwidth
        value, times = Setting.of(np.atleast_1d(np.asarray(given, dtype=float)).tolist())
        self._function = kernel._family, float(value)
        self._options = getattr(kernel, "power", 0.0), times
        self.at_zero = 0.0 if kernel._family == RIESZ else 1.0
        bandwidth = math.inf if isinstance(kernel, Riesz) else float(np.min(given))
        centre = None if device.type == "cpu" else _float32_centre(data, bandwidth)
        self._centre = None if centre is None else torch.from_numpy(centre).to(device)

    def _quick(self, y: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The two sets in float32 where that will do, since most GPUs run float64 32 to 64 times
        slower. Scores that are to be subtracted from each other cannot use it."""
        if self._centre is None or y.dtype != torch.float64:
            return y, x
        return (y - self._centre).float(), (x - self._centre).float()

    def _sums(self, arrays: Arrays, wanted: Sequence[bool], *terms: float) -> Sequence[Tensor]:
        y, x, u, v = arrays
        assert y is not None
        arrays = y, None if x is None else _beside(x, y), u, v
        pairs = to_pairs(arrays, None, (*self._function, *terms, *self._options))
        return backend_for(y.device).pair_sums(pairs, arrays, wanted)

    def score(
        self, y: Tensor, x: Data, gradient: bool = False, precise: bool = False
    ) -> Sequence[Tensor]:
        """The unbiased kernel score, then its gradient in y if asked."""
        points, weights = (x, None) if isinstance(x, Tensor) else x
        arrays = _against(*((y, points) if precise else self._quick(y, points)), weights)
        found = self._sums(arrays, (gradient, *_NONE[1:]), 1, -2, 0, 1)
        return [each.to(y.dtype) for each in found]

    def between(self, y: Tensor, x: Data) -> Floats:
        """The mean of k(y, x)."""
        points, weights = (x, None) if isinstance(x, Tensor) else x
        return to_numpy(self._sums(_against(y, points, weights), _NONE, 0, 1, 0, 0)[0])

    def within(self, y: Tensor, weights: Tensor | None = None) -> Floats:
        """The mean of k(yᵢ, yⱼ) over i ≠ j, or its sum with weights of any sign."""
        return to_numpy(self._sums((y, None, weights, None), _NONE, 1, 0, 0, weights is None)[0])

    def potentials(self, y: Tensor, x: Tensor) -> Floats:
        """The mean over y of k(y, xᵢ), of shape (..., m)."""
        ones = y.new_ones(*y.shape[:-2], x.shape[-2])
        return to_numpy(self._sums((y, x, None, ones), (*_NONE[1:], True), 0, 1, 0, 0)[1])

    def influence(self, y: Tensor, jacobian: Tensor, x: Tensor) -> Floats:
        """The gradient of −2 · potentials in the parameters, (..., m, p), from (..., p, n, d)."""
        pairs = Pairs(*self._function, 0, -2 / y.shape[-2], 0, None, *self._options)
        y, x = self._quick(y, x)
        (found,) = backend_for(y.device).contraction(pairs, y, _beside(x, y), jacobian.to(y.dtype))
        return to_numpy(found).swapaxes(-1, -2)


def _beside(x: Tensor, y: Tensor) -> Tensor:
    return x.to(y.dtype).expand(*y.shape[:-2], -1, -1)


def _against(y: Tensor, x: Tensor, weights: Tensor | None) -> Arrays:
    return y, x, None, None if weights is None else weights.to(y.dtype).expand(*y.shape[:-2], -1)


class Target:
    """The data at the sizes that the stages of a fit use, and their scale under the kernel."""

    def __init__(self, data: Floats, kernel: Kernel, device: torch.device) -> None:
        self.data, self.scorer, self.device = data, Scorer(kernel, data, device), device
        self.m, self.d = data.shape
        self.full = self._tensor(self.m)
        # Where sorting cannot be used the cost is quadratic, and all sizes are kept smaller.
        self.sortable = self.d == 1 and not isinstance(kernel, InverseMultiquadric)
        self.coarse = self._tensor(16_384 if self.sortable else 2048)  # for Hessians
        self.small = self._tensor(1024 if self.sortable else 512)  # for the search
        self.probes = self._tensor(128)  # for the noise in functions of an observation

    def _tensor(self, size: int) -> Tensor:
        return torch.from_numpy(thin(self.data, size)).to(self.device)

    @cached_property
    def bulk(self) -> Floats:
        """A few hundred typical rows, not all equal, for guessing at sizes."""
        small = to_numpy(self.small)
        if (small == small[0]).all():
            small = np.concatenate([small, self.data[(self.data != small[0]).any(1)][:1]])
        return without_outliers(small)

    @cached_property
    def own_term(self) -> float:
        """What turns a score against `small` into a squared MMD."""
        return float(self.scorer.within(self.small))

    @cached_property
    def scale(self) -> float:
        """The data's variance in the kernel's feature space. Scores of samples of size m from one
        distribution differ by about scale / m."""
        own = self.scorer.within(torch.from_numpy(self.bulk).to(self.device))
        return float(self.scorer.at_zero - own) or 1.0

    def believable(self, losses: Floats, n: int) -> Floats:
        """The losses of samples of n, with NaN for any far below the least possible. An enormous
        draw cancels between the score's two terms, and leaves only rounding error."""
        least = -self.own_term - self.scale * (0.3 + 8 / min(n, len(self.small)))
        return np.where(losses > least, losses, np.nan)
