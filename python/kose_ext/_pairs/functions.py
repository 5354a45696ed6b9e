"""A kernel as a function of squared distances or dot products, and its matrix on some points."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._ops.floats import accumulator, full_precision, unit_for
from .._ops.inspections import required
from .._ops.operation import Maybe
from .._ops.problems import DOT, GAUSSIAN, LAPLACIAN, RADIAL, RIESZ, Spec
from .._ops.torch_internals import hidden_derivatives
from .._ops.uploads import moved_once
from ..kernels import Custom
from .distances import WIDEST_BY_DIFFERENCES, squared_distances
from .program import replayed

# A parameter's derivative at distance zero is taken this many times the least normal float away,
# since that of a root such as √(s / h) is NaN at zero itself.
_BESIDE_ZERO = 2.0**20
# Points with no bandwidth to go by are scaled to this size. It leaves room for the squares of short
# distances, and for their slopes.
_SIZE_EXPONENT = 24
_ELEMENTWISE = (
    "A kernel's function must work on each element of a tensor alone, and keep its shape. It is "
    "given only a block of the matrix, so work out any mean or median first, as a parameter."
)


class Function(NamedTuple):
    family: int
    function: Callable[..., Tensor]  # of a matrix, and then the parameters
    parameters: Sequence[Tensor]  # which broadcast against a matrix
    unit: Maybe = None  # a power of two that multiplies the points, to keep their squares in range
    factor: Any = 1.0  # for each entry, which undoes that in a sum

    def width(self, d: int) -> int:
        """How many numbers a pair takes."""
        by_differences = self.family == LAPLACIAN or d <= WIDEST_BY_DIFFERENCES
        return d if by_differences and self.family != DOT else 1

    def scaled(self, points: Tensor) -> Tensor:
        return points if self.unit is None else points * self.unit

    def tile(self, a: Tensor, b: Tensor, parameters: Sequence[Tensor], counted: Maybe) -> Tensor:
        """Of `scaled` points. Pairs that are not `counted` get zero, and reach no function."""
        if self.family == DOT:
            with full_precision(a.device):
                matrix = a @ b.mT
        elif self.family == LAPLACIAN:
            matrix = (a.unsqueeze(-2) - b.unsqueeze(-3)).abs().sum(-1)
        else:
            matrix = squared_distances(a, b)
        if counted is None:
            return self._of_matrix(matrix, parameters)
        return self._of_matrix(matrix.where(counted, 1), parameters).where(counted, 0)

    def _of_matrix(self, matrix: Tensor, parameters: Sequence[Tensor]) -> Tensor:
        if self.family not in (RADIAL, RIESZ):
            return self.function(matrix, *parameters)
        # The function may have no derivative at zero, so it is given none to take there.
        apart = matrix != 0
        found = self.function(matrix.where(apart, 1), *parameters)
        return found.where(apart, self._at_zero(matrix.new_zeros(1, 1), parameters))

    def _at_zero(self, zeros: Tensor, parameters: Sequence[Tensor]) -> Tensor:
        if not parameters:
            return self.function(zeros)
        beside = self.function(zeros + _BESIDE_ZERO * torch.finfo(zeros.dtype).tiny, *parameters)
        change = (beside - beside.detach()).where(beside.isfinite(), 0)
        return self.function(zeros, *[each.detach() for each in parameters]) + change

    def diagonal(self, a: Tensor, counted: Tensor) -> Tensor:
        """(..., n): each point with itself."""
        if self.family == DOT:
            squares = (a * a).sum(-1).where(counted, 1)
            return self.function(squares.unsqueeze(-1), *self.parameters)[..., 0]
        if self.family == RADIAL:
            return self._at_zero(torch.zeros_like(a[..., :1]), self.parameters)[..., 0]
        return a.new_full(a.shape[:-1], float(self.family != RIESZ))


def arguments_for(kernel: Custom, like: Tensor, batch: Sequence[int], d: int) -> list[Any]:
    """What its function takes after a matrix."""
    found: list[Any] = [1 / d if a is None else a for a in kernel.parameters]  # Polynomial's gamma
    for k, each in enumerate(found):
        if isinstance(each, Tensor):
            sizes = zip(each.shape[::-1], batch[::-1], strict=False)
            if each.dim() > len(batch) or any(a not in (1, b) for a, b in sizes):
                raise ValueError(
                    f"A kernel's parameter has shape {tuple(each.shape)}, which does not broadcast "
                    f"to the batch's, {tuple(batch)}. Pass a vector's elements as separate "
                    "parameters."
                )
            each = moved_once(each, like.device, like.dtype)
            found[k] = each[..., None, None] if each.dim() else each
    return found


def of_custom(kernel: Custom, points: Tensor) -> Function:
    """For points like these, (..., n, d)."""
    *batch, _, d = points.shape
    given = arguments_for(kernel, points, batch, d)
    places = [k for k, each in enumerate(given) if isinstance(each, Tensor)]

    def bound(matrix: Tensor, *tensors: Tensor) -> Tensor:
        chosen = dict(zip(places, tensors, strict=True))
        return kernel.function(matrix, *[chosen.get(k, each) for k, each in enumerate(given)])

    # Two matrices that have only their middle in common.
    offsets = torch.arange(-4, 5, device=points.device).view(3, 3).expand(*batch, 3, 3)
    trials = [(0.5 + offsets * a + offsets**2 * b).to(points.dtype) for a, b in ((0.1, 0), (0, 2))]
    first, second = (bound(each, *[given[k].detach() for k in places]) for each in trials)
    if not isinstance(first, Tensor) or first.shape != offsets.shape:
        raise ValueError(_ELEMENTWISE)
    if first.requires_grad:
        raise ValueError(
            "A kernel's function uses a tensor that needs its gradient, and was not given it. Pass "
            "that tensor as a parameter, as in Radial(lambda s, h: torch.exp(-s / h), h)."
        )
    first, second = first[..., 1, 1], second[..., 1, 1]
    alike = ~((first - second).abs() > 1e-5 * first.abs())
    factor = required(points.new_ones(batch), alike, _ELEMENTWISE)
    return Function(kernel._family, bound, [given[k] for k in places], None, factor)


def _bounded(family: int, power: float, matrix: Tensor, *bandwidths: Tensor) -> Tensor:
    """The mean of the kernels. An infinite distance would make a bandwidth's gradient NaN."""
    if torch.is_grad_enabled() or hidden_derivatives():
        matrix = matrix.clamp(max=torch.finfo(matrix.dtype).max)
    found = []
    for h in bandwidths:
        if family in (GAUSSIAN, LAPLACIAN):
            found.append((matrix * (-0.5 / (h * h) if family == GAUSSIAN else -1 / h)).exp_())
        else:
            found.append((1 + matrix * h**-2) ** -power)
    return found[0] if len(found) == 1 else sum(found[1:], found[0]) / len(found)


def of_spec(kernel: Spec, parameters: Maybe, *sets: Tensor) -> Function:
    """Any median must be among the `parameters`, (..., count)."""
    family, constants, _, power, program = kernel
    if family == RIESZ:
        largest = torch.stack([each.detach().abs().amax((-2, -1)) for each in sets]).amax(0)
        unit = unit_for(largest, _SIZE_EXPONENT)
        factor = -0.5 * unit.to(accumulator(unit)) ** -constants[0]
        return Function(
            family, lambda a: a ** (constants[0] / 2), [], unit[..., None, None], factor
        )
    if family in (RADIAL, DOT):
        each = [] if parameters is None else parameters[..., None, None].unbind(-3)
        return Function(family, functools.partial(replayed, program, constants), each)
    if parameters is None:
        parameters = torch.stack([sets[0].new_full((), each) for each in constants])
    bandwidths = parameters.to(sets[0].dtype)[..., None, None]
    unit = unit_for(bandwidths.amax(-3).sqrt() * bandwidths.amin(-3).sqrt())
    each = [h * unit for h in bandwidths.unbind(-3)]
    return Function(family, functools.partial(_bounded, family, power), each, unit)


def unless_finite(*sets: Tensor) -> Tensor:
    """For each entry, 1, or NaN if a coordinate is not finite."""
    ends = [each for a in sets for each in (a.detach().amin((-2, -1)), a.detach().amax((-2, -1)))]
    return torch.where(torch.stack(ends).isfinite().all(0), 1, math.nan).to(sets[0].dtype)
