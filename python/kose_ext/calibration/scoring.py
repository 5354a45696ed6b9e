"""The kernel sums that a calibration needs, straight from the backend and without autograd."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._checks import Floats
from .._ops.dispatch import backend_for
from .._ops.inspections import median_bandwidth
from .._ops.pairs import to_pairs
from .._ops.problems import RIESZ, Arrays, Pairs
from ..kernels import InverseMultiquadric, Kernel, Riesz, multiplied
from ..models.base import to_numpy
from .observations import thin, without_outliers

_NONE = False, False, False, False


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


# Observations (m, d), alone or with weights (m,) that sum to one.
Data = Tensor | tuple[Tensor, Tensor]


class Scorer:
    """Sums of a resolved kernel. Point sets are (..., size, d); the second broadcasts to the
    first."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel
        given = kernel.beta if isinstance(kernel, Riesz) else kernel.bandwidth
        self._parameters: list[float] = np.atleast_1d(np.asarray(given, dtype=float)).tolist()
        self._power: float = getattr(kernel, "power", 0.0)
        self.at_zero = 0.0 if kernel._family == RIESZ else 1.0

    def _mean(self, run: Callable[[float], Sequence[Tensor]]) -> Sequence[Tensor]:
        each = [run(parameter) for parameter in self._parameters]
        if len(each) == 1:
            return each[0]
        return [torch.stack(parts).mean(0) for parts in zip(*each, strict=True)]

    def _sums(self, arrays: Arrays, wanted: Sequence[bool], *terms: float) -> Sequence[Tensor]:
        y, x, u, v = arrays
        assert y is not None
        arrays = y, None if x is None else _beside(x, y), u, v
        backend, family = backend_for(y.device), self.kernel._family
        return self._mean(
            lambda h: backend.pair_sums(
                to_pairs(arrays, None, (family, h, *terms, self._power)), arrays, wanted
            )
        )

    def score(self, y: Tensor, x: Data, gradient: bool = False) -> Sequence[Tensor]:
        """The unbiased kernel score, then its gradient in y if asked."""
        return self._sums(_against(y, x), (gradient, *_NONE[1:]), 1, -2, 0, 1)

    def between(self, y: Tensor, x: Data) -> Floats:
        """The mean of k(y, x)."""
        return to_numpy(self._sums(_against(y, x), _NONE, 0, 1, 0, 0)[0])

    def within(self, y: Tensor, weights: Tensor | None = None) -> Floats:
        """The mean of k(yᵢ, yⱼ) over i ≠ j, or its sum with weights of any sign."""
        return to_numpy(self._sums((y, None, weights, None), _NONE, 1, 0, 0, weights is None)[0])

    def potentials(self, y: Tensor, x: Tensor) -> Floats:
        """The mean over y of k(y, xᵢ), of shape (..., m)."""
        ones = y.new_ones(*y.shape[:-2], x.shape[-2])
        return to_numpy(self._sums((y, x, None, ones), (*_NONE[1:], True), 0, 1, 0, 0)[1])

    def influence(self, y: Tensor, jacobian: Tensor, x: Tensor) -> Floats:
        """The gradient of −2 · potentials in the parameters, (..., m, p), from (..., p, n, d)."""
        backend, family, times = backend_for(y.device), self.kernel._family, -2 / y.shape[-2]
        arrays = y, _beside(x, y), jacobian
        (found,) = self._mean(
            lambda h: backend.contraction(Pairs(family, h, 0, times, 0, power=self._power), *arrays)
        )
        return to_numpy(found).swapaxes(-1, -2)


def _beside(x: Tensor, y: Tensor) -> Tensor:
    return x.to(y.dtype).expand(*y.shape[:-2], -1, -1)


def _against(y: Tensor, x: Data) -> Arrays:
    if isinstance(x, Tensor):
        return y, x, None, None
    return y, x[0], None, x[1].to(y.dtype).expand(*y.shape[:-2], -1)


class Target:
    """The data at the sizes that the stages of a fit use, and their scale under the kernel."""

    def __init__(self, data: Floats, scorer: Scorer, device: torch.device) -> None:
        self.data, self.scorer, self.device = data, scorer, device
        self.m, self.d = data.shape
        self.full = self._tensor(self.m)
        # Where sorting cannot be used the cost is quadratic, and all sizes are kept smaller.
        self.sortable = self.d == 1 and not isinstance(scorer.kernel, InverseMultiquadric)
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
