"""The arguments that every backend takes. They mirror csrc/common/backend.h, score.h and gpu.h."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._lib.structs import KernelSpec

RIESZ, GAUSSIAN, LAPLACIAN, INVERSE_MULTIQUADRIC = FAMILIES = range(4)
RADIAL, DOT = 4, 5  # a user's own functions, which only the CPU has natively
UNIFORM, EXPONENTIAL, TABULATED = range(3)
TABLE_SEGMENTS, TABLE_REACH = 264, 33
SERVER_LIMIT, INDEX_LIMIT = 4096, 2**31
# The CPU's, in the order of `Algorithm` in csrc/cpu/problem.h.
ALGORITHMS = "crps lanes", "pair lanes", "line", "narrow", "wide", "differences", "products"
DTYPES = {torch.float32: 0, torch.float64: 1, torch.float16: 2, torch.bfloat16: 3}
MEDIAN_SUBSAMPLE = 1024
MEDIAN = -1.0  # as a bandwidth: that of the median rule, over both sets

# Points y (..., n, d) and x (..., m, d) with weights u (..., n) and v (..., m), or derivatives of
# those shapes. Absent weights are ones, absent tangents zeros, and an absent x has no points.
Arrays = Sequence[Tensor | None]
# Which of y, x, u and v to give a derivative for.
Wanted = Sequence[bool]


def check_sizes(n: int, m: int, d: int) -> None:
    if n == 0 or d == 0 or n + m >= INDEX_LIMIT:
        raise ValueError(
            f"A batch entry needs from 1 to 2**31 - 1 points of at least one coordinate, not "
            f"{n} and {m} points of {d}. Split larger sets."
        )


class Setting(NamedTuple):
    """β or a bandwidth, and the multiples of it to average over, if any."""

    value: float | Tensor  # a tensor fits the batch
    times: list[float]

    @staticmethod
    def of(numbers: Sequence[float]) -> "Setting":
        return Setting(numbers[0], []) if len(numbers) == 1 else Setting(1.0, list(numbers))


class Pairs(NamedTuple):
    """S = yy Σ_{i<j} u u k(y, y) + yx Σ u v k(y, x) + xx Σ_{i<j} v v k(x, x)."""

    family: int
    parameter: float  # β or the bandwidth
    yy: float
    yx: float
    xx: float
    bandwidths: Tensor | None = None  # one for each batch entry, in place of `parameter`
    power: float = 0.0  # the inverse multiquadric's
    times: Sequence[float] = ()  # the multiples of the bandwidth to average over, if any

    def stretched(self, times: float) -> "Pairs":
        """With this one multiple of the bandwidth."""
        each = None if self.bandwidths is None else self.bandwidths * times
        return self._replace(parameter=self.parameter * times, bandwidths=each, times=())

    def is_absolute(self, d: int) -> bool:
        return self.family == RIESZ and self.parameter == 1 and d == 1


class Spec(NamedTuple):
    """A kernel, but for any tensor of parameters. csrc/common/kernel_spec.h explains it."""

    family: int
    constants: Sequence[float]
    times: Sequence[float]
    power: float
    program: Sequence[int]

    def native(self, parameters: Tensor | None, definite: bool = False) -> KernelSpec:
        return KernelSpec(*self, 0 if parameters is None else parameters.shape[-1], definite)

    def needs_median(self, parameters: Tensor | None) -> bool:
        return self.family in FAMILIES and not self.constants and parameters is None


class Inputs(NamedTuple):
    """A loss's tensors, each in a float dtype of its own. These are their shapes once they are
    arranged, and a vector may then have several axes until they are made flat."""

    y: Tensor  # (..., n, d)
    x: Tensor  # (..., m, d)
    u: Tensor | None = None  # y's weights, which broadcast to (..., n)
    v: Tensor | None = None
    w: Tensor | None = None  # the case weights, which broadcast to (...)
    c: Tensor | None = None  # the coordinate weights, which broadcast to (d,) or to (..., 1, d)
    parameters: Tensor | None = None  # (..., count): bandwidths, or those of a program


class Score(NamedTuple):
    """A whole loss. It has no properties, which the compiler of torch 2.6 cannot follow."""

    loss: str  # "kernel_score", "crps" or "mmd2"
    family: int
    constants: list[float]  # as in `Spec`
    fair: float  # the U-statistic's share of the estimator
    nan_policy: str
    reduction: str
    power: float = 0.0  # the inverse multiquadric's
    times: Sequence[float] = ()  # the multiples of the median to average over, if any
    spread_weight: float = 1.0
    parts: bool = False
    program: Sequence[int] = ()
    definite: bool = True  # whether a squared MMD is known not to be negative
    keep: Sequence[int] = ()  # the batch's axes that a mean or a sum leaves, in rising order
    dim: int | None = None  # the members' axis, unless the inputs are arranged as they are given
    over: Sequence[int] = ()  # with `dim`, a vector's axes

    def kernel(self) -> Spec:
        return Spec(self.family, self.constants, self.times, self.power, self.program)

    def vector_axes(self) -> int:
        return max(1, len(self.over))

    def both(self) -> bool:
        """Whether x is also paired with itself."""
        return self.loss in ("mmd2", "kernel_sum")

    def drops_entries(self) -> bool:
        """Whether an entry with nothing left of its observations is left out of the reduction."""
        return self.nan_policy in ("omit", "mask")


MOST_ROW_TABLES = 4096  # float32 holds an index into so many exactly


class Input(NamedTuple):
    """A distribution at each of several parameter points: scale · standard + shift. If it differs
    by the data's row, draw j is at row j % rows."""

    law: int
    affine: Tensor  # (points, 2 + 3 · tangents), or (points, rows, the same)
    table: Tensor | None = None  # (points or 1, 2, TABLE_SEGMENTS, 4), or any number for the rows
    shape_moves: bool = False
    row_tables: Tensor | None = None  # (rows,), on the CPU: the number of each one's table

    @property
    def tangents(self) -> int:
        return (self.affine.shape[-1] - 2) // 3


class Paths(NamedTuple):
    """How many runs of a queue to make, and what to keep of each."""

    runs: int
    burn_in: int
    customers: int
    servers: int  # the most
    keep_waits: bool
    seed: int
    row_servers: Tensor | None = None  # (rows,), on the CPU, if they differ
    first_block: int = 0  # of four customers, whose random numbers the first ones get
