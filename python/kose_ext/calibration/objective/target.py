"""The target system's output as the score sees it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._checks import Floats
from ..._columns import Names
from ...kernels import InverseMultiquadric, Kernel
from ...models.protocol import to_numpy
from ..data.dependence import Dependence
from ..data.thinning import quantiles, thin, without_outliers
from .kernel_sums import KernelSums, Rows


class Sizes(NamedTuple):
    """The numbers of rows and draws that the stages of a fit work with."""

    search_rows: int
    hessian_rows: int
    screening: int  # draws at a point that the search tries
    descending: int
    polishing: int
    gradient_check: int
    first_hessian: int  # draws at each point of a stencil
    largest_hessian: int
    largest_gradient: int  # or more, with very many data
    replicate: int  # the most draws in one, or twice the rows if sorted


# Sorting makes the cost of scalar output linear. Otherwise it is quadratic, and sizes are smaller.
_SORTED = Sizes(
    search_rows=1024,
    hessian_rows=16_384,
    screening=512,
    descending=1024,
    polishing=4096,
    gradient_check=16_384,
    first_hessian=8192,
    largest_hessian=2**18,
    largest_gradient=2**21,
    replicate=16_384,
)
_PAIRED = Sizes(
    search_rows=512,
    hessian_rows=2048,
    screening=256,
    descending=512,
    polishing=1024,
    gradient_check=4096,
    first_hessian=4096,
    largest_hessian=2**16,
    largest_gradient=2**18,
    replicate=1024,
)
PROBES = 128  # rows enough to show the simulation noise in a function of one row
_KEPT_DRAWS = 65_536  # of a sample; its noise is then under 2% of a squared MMD of 1 / 500
# How far an estimate of a squared MMD can fall below zero, in units of `Target.scale`: by this
# much for rows left out or outlying, and by this much over n for sampling error.
_THINNING_ERROR, _SAMPLING_ERROR = 0.3, 8


class Target:
    """The data, at the sizes that a fit uses, and their scale under a resolved kernel."""

    def __init__(
        self,
        data: Floats,
        kernel: Kernel,
        dependence: Dependence,
        device: torch.device,
        columns: Names | None = None,
    ) -> None:
        self.columns = columns
        self.data, self.kernel, self.dependence, self.device = data, kernel, dependence, device
        self.sums, (self.m, self.d) = KernelSums(kernel, data, device), data.shape
        self.sortable = self.d == 1 and not isinstance(kernel, InverseMultiquadric)
        self.sizes = _SORTED if self.sortable else _PAIRED
        self.all_rows, self.hessian_rows, self.search_rows, self.probes = (
            Rows(torch.from_numpy(thin(data, size)).to(device))
            for size in (self.m, self.sizes.hessian_rows, self.sizes.search_rows, PROBES)
        )
        self.thinned = self.m > self.sizes.hessian_rows
        self.search_size = len(self.search_rows.points)

    def under(self, kernel: Kernel) -> "Target":
        return Target(self.data, kernel, self.dependence, self.device, self.columns)

    @cached_property
    def both_rows(self) -> Tensor:
        """All the rows, and then the Hessian's if those differ."""
        rows = self.all_rows.points
        return torch.cat([rows, self.hessian_rows.points]) if self.thinned else rows

    @cached_property
    def bulk(self) -> Floats:
        """A few hundred typical rows, not all equal, for guessing at sizes."""
        rows = to_numpy(self.search_rows.points)
        if (rows == rows[0]).all():
            rows = np.concatenate([rows, self.data[(self.data != rows[0]).any(1)][:1]])
        return without_outliers(rows)

    @cached_property
    def own_term(self) -> float:
        """What turns a score against `search_rows` into a squared MMD."""
        return float(self.sums.within(self.search_rows.points))

    @cached_property
    def scale(self) -> float:
        """The data's variance in the kernel's feature space. Scores of samples of size m from one
        distribution differ by about scale / m."""
        own = self.sums.within(torch.from_numpy(self.bulk).to(self.device))
        return float(self.sums.at_zero - own) or 1.0

    def believable(self, losses: Floats, n: int) -> Floats:
        """The losses of samples of n, with NaN for any far below the least possible. An enormous
        draw cancels between the score's two terms, and leaves only rounding error."""
        error = _THINNING_ERROR + _SAMPLING_ERROR / min(n, self.search_size)
        return np.where(losses > -self.own_term - self.scale * error, losses, np.nan)


class Sample:
    """Draws (n, d) that stand for the model at one point, for comparing it with another. Those of a
    regression were made around it, and have weights of either sign that sum to one."""

    def __init__(self, target: Target, draws: Tensor, weights: Tensor | None = None) -> None:
        # Every k-th draw, since the first of a stratified sample are its least.
        kept = slice(None, None, -(-len(draws) // _KEPT_DRAWS))
        self._target, self.draws = target, draws[kept].clone()
        self.weights = None if weights is None else weights[kept] / weights[kept].sum()

    @cached_property
    def size(self) -> float:
        """The number of unweighted draws that would be as precise."""
        weights = self.weights
        return len(self.draws) if weights is None else 1 / np.square(to_numpy(weights)).sum()

    @cached_property
    def row_scores(self) -> Floats:
        """Each observation's score, but for a term common to all."""
        return -2 * self._target.sums.potentials(
            self.draws, self._target.all_rows.points, self.weights
        )

    @cached_property
    def own_term(self) -> float:
        within = float(self._target.sums.within(self.draws, self.weights))
        return within if self.weights is None else within / (1 - 1 / self.size)

    def squared_mmd(self, other: "Sample") -> float:
        between = self._target.sums.between(
            self.draws, Rows(other.draws, other.weights), self.weights
        )
        return self.own_term + other.own_term - 2 * float(between)

    def quantiles(self, count: int, columns: int) -> Floats:
        weights = None if self.weights is None else to_numpy(self.weights)
        return quantiles(to_numpy(self.draws[:, :columns]), count, weights)
