"""The kernel sums that a calibration needs, straight from the backend and without autograd."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._checks import Floats
from ..._ops.cuda import Cuda
from ..._ops.dispatch import backend_for
from ..._ops.medians import median_bandwidth
from ..._ops.pairs import to_pairs
from ..._ops.problems import RIESZ, Arrays, Pairs, Setting
from ..._ops.uploads import uploaded
from ...kernels import InverseMultiquadric, Kernel, Riesz, family_of, multiplied
from ...models.conditions import Conditions
from ...models.protocol import to_numpy

# The gradients wanted, of those in y, x, y's weights and x's.
_NONE, _IN_Y = (False, False, False, False), (True, False, False, False)
_IN_BOTH, _IN_WEIGHTS_OF_X = (True, True, False, False), (False, False, False, True)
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
        median = median_bandwidth(torch.from_numpy(data), None, family_of(kernel))
        kernel = replace(kernel, bandwidth=float(median))
    return replace(kernel, bandwidth=multiplied(kernel), times=None) if kernel.times else kernel


def _float32_centre(data: Floats, bandwidth: float) -> Floats | None:
    """A point about which float32 resolves the data, if there is one."""
    centre = np.median(data, 0)
    distances = np.abs(data - centre).max(1)
    if not distances.any():
        return None
    typical, reach = np.median(distances[distances > 0]), distances.max()
    usable = _FLOAT32_SPREADS[0] < typical < _FLOAT32_SPREADS[1]
    return centre if usable and reach < _FLOAT32_REACH * min(typical, bandwidth) else None


class Rows(NamedTuple):
    points: Tensor  # (m, d)
    weights: Tensor | None = None  # (m,), which sum to one
    conditions: Conditions | None = None  # of each row, whose own draws alone are scored against it

    @property
    def round(self) -> int:
        """Draws for these rows come in multiples of this."""
        return len(self.conditions) if self.conditions else 1

    def whole(self, n: int, least: int = 2) -> int:
        """About n draws, as at least so many whole rounds."""
        return self.round * max(least, n // self.round)


class KernelSums:
    """Sums of a resolved kernel. Point sets are (..., size, d); the second broadcasts to the
    first."""

    def __init__(self, kernel: Kernel, data: Floats, device: torch.device) -> None:
        given = kernel.beta if isinstance(kernel, Riesz) else kernel.bandwidth
        value, times = Setting.of(np.atleast_1d(np.asarray(given, dtype=float)).tolist())
        self._function = family_of(kernel), float(value)
        self._options = getattr(kernel, "power", 0.0), times
        # Sorting makes the cost of scalar output linear. Otherwise it is quadratic.
        self.sortable = data.shape[1] == 1 and not isinstance(kernel, InverseMultiquadric)
        self.at_zero = 0.0 if family_of(kernel) == RIESZ else 1.0
        bandwidth = math.inf if isinstance(kernel, Riesz) else float(np.min(given))
        on_gpu = isinstance(backend_for(device), Cuda)
        centre = _float32_centre(data, bandwidth) if on_gpu else None
        self._centre = None if centre is None else uploaded(centre, device)

    def pools(self, x: Rows) -> Sequence[np.ndarray]:
        """The sets of rows that share their draws. Each array is (pools, rows of a round)."""
        return [np.zeros((1, 1), int)]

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

    def score(self, y: Tensor, x: Rows, gradient: bool = False) -> Sequence[Tensor]:
        """The unbiased kernel score, then its gradient in y if asked."""
        arrays = _against(*self._quick(y, x.points), x.weights)
        found = self._sums(arrays, _IN_Y if gradient else _NONE, 1, -2, 0, 1)
        return [each.to(y.dtype) for each in found]

    def score_of_halves(self, y: Tensor, x: Rows) -> Sequence[Tensor]:
        """The score and its gradient, pairing draws only across the two halves of y. That is
        unbiased however the draws within a half depend on each other."""
        quick, points = self._quick(y, x.points)
        cross, gradient = self._sums(_against(quick, points, x.weights), _IN_Y, 0, -2, 0, 0)
        first, second = quick.chunk(2, -2)
        own, *halves = self._sums((first, second, None, None), _IN_BOTH, 0, 1, 0, 0)
        return (cross + own).to(y.dtype), (gradient + torch.cat(halves, -2)).to(y.dtype)

    def between(self, y: Tensor, x: Rows) -> Floats:
        """The mean of k(y, x)."""
        return to_numpy(self._sums(_against(y, x.points, x.weights), _NONE, 0, 1, 0, 0)[0])

    def within(self, y: Tensor, weights: Tensor | None = None, at: Rows | None = None) -> Floats:
        """The mean of k(yᵢ, yⱼ) over i ≠ j, or its sum with weights of any sign. Draws were made
        `at` some rows."""
        return to_numpy(self._sums((y, None, weights, None), _NONE, 1, 0, 0, weights is None)[0])

    def potentials(self, y: Tensor, x: Tensor, weights: Tensor | None = None) -> Floats:
        """The mean over y of k(y, xᵢ), or its sum with weights of any sign, of shape (..., m)."""
        ones = y.new_ones(*y.shape[:-2], x.shape[-2])
        return to_numpy(self._sums((y, x, weights, ones), _IN_WEIGHTS_OF_X, 0, 1, 0, 0)[1])

    def row_scores(self, y: Tensor, x: Rows) -> Floats:
        """Each observation's score, but for any term common to all: (..., m)."""
        return -2 * self.potentials(y, x.points)

    def row_gradients(self, y: Tensor, jacobian: Tensor, x: Rows) -> Floats:
        """Their gradients in the parameters, (..., m, p), from the draws' (..., p, n, d)."""
        pairs = Pairs(*self._function, 0, -2 / y.shape[-2], 0, None, *self._options)
        y, rows = self._quick(y, x.points)
        (found,) = backend_for(y.device).contraction(
            pairs, y, _beside(rows, y), jacobian.to(y.dtype)
        )
        return to_numpy(found).swapaxes(-1, -2)


def _beside(x: Tensor, y: Tensor) -> Tensor:
    return x.to(y.dtype).expand(*y.shape[:-2], -1, -1)


def _against(y: Tensor, x: Tensor, weights: Tensor | None) -> Arrays:
    return y, x, None, None if weights is None else weights.to(y.dtype).expand(*y.shape[:-2], -1)


def by_row(draws: Tensor, rows: int) -> Tensor:
    """(..., rounds · rows, d) as (..., rows, rounds, d)."""
    return draws.unflatten(-2, (-1, rows)).transpose(-2, -3)


class RowSums(KernelSums):
    """The sums under conditions, where a draw meets only the rows that have its conditions.

    Draws come in rounds of one for each row, so each sum is a batch of small ensembles, averaged
    over the rows. That is the plain score in the direct sum of the conditions' feature spaces, and
    so every estimator of the loss and its derivatives carries over.
    """

    def pools(self, x: Rows) -> Sequence[np.ndarray]:
        """Rows with equal conditions pool their draws, without which few would meet a rare event.
        That costs too much unless the draws can be sorted."""
        assert x.conditions is not None
        return x.conditions.alike if self.sortable else [np.arange(x.round)[:, None]]

    def score(self, y: Tensor, x: Rows, gradient: bool = False) -> Sequence[Tensor]:
        scores, slopes = y.new_empty(*y.shape[:-2], x.round), torch.empty_like(y)
        for rows in self.pools(x):
            own, *found = super().score(_pooled(y, x, rows), Rows(x.points[rows]), gradient)
            scores[..., rows], size = own[..., None], rows.shape[1]
            for each in found:
                each = each.unflatten(-2, (size, -1)) * (size / x.round)
                by_row(slopes, x.round)[..., rows, :, :] = each
        # NumPy's sums do not depend on the number of threads, and nor do a GPU's.
        loss = y.new_tensor(to_numpy(scores).mean(-1)) if y.is_cpu else scores.mean(-1)
        return (loss, slopes) if gradient else (loss,)

    def _by_pool(
        self, function: Callable[..., Floats], x: Rows, y: Tensor, *others: Tensor
    ) -> Floats:
        """(..., rows, k), from a function of each pool's observations and draws that gives
        (..., pools, 1 or the rows of a pool, k)."""
        found = None
        for rows in self.pools(x):
            part = function(
                x.points[..., rows, :], *(_pooled(each, x, rows) for each in (y, *others))
            )
            if found is None:
                found = np.empty((*y.shape[:-2], x.round, part.shape[-1]))
            found[..., rows, :] = part
        assert found is not None
        return found

    def between(self, y: Tensor, x: Rows) -> Floats:
        def of_pool(_: Tensor, own: Tensor, others: Tensor) -> Floats:
            return KernelSums.between(self, own, Rows(others))[..., None, None]

        return self._by_pool(of_pool, x, y, x.points).mean((-2, -1))

    def within(self, y: Tensor, weights: Tensor | None = None, at: Rows | None = None) -> Floats:
        if at is None:
            return super().within(y, weights)
        each = self._by_pool(lambda _, own: self.within(own)[..., None, None], at, y)
        return each.mean((-2, -1))

    def row_scores(self, y: Tensor, x: Rows) -> Floats:
        """In float64 on any device."""

        def of_pool(points: Tensor, own: Tensor) -> Floats:
            return (self.within(own)[..., None] - 2 * self.potentials(own, points))[..., None]

        return self._by_pool(of_pool, x, y.double())[..., 0]

    def row_gradients(self, y: Tensor, jacobian: Tensor, x: Rows) -> Floats:
        """A pool's gradient, and each row's departure from that."""

        def of_pool(points: Tensor, own: Tensor, moves: Tensor) -> Floats:
            slopes = KernelSums.score(self, own, Rows(points), True)[1]
            moves = moves.transpose(-4, -3)
            pooled = to_numpy(torch.sum(slopes.unsqueeze(-3) * moves, (-2, -1)))[..., None, :]
            if points.shape[-2] == 1:
                return pooled
            apart = KernelSums.row_gradients(self, own, moves, Rows(points))
            return pooled + apart - apart.mean(-2, keepdims=True)

        return self._by_pool(of_pool, x, y, jacobian)


def _pooled(draws: Tensor, x: Rows, rows: np.ndarray) -> Tensor:
    """(..., pools, draws, d)."""
    return by_row(draws, x.round)[..., rows, :, :].flatten(-3, -2)
