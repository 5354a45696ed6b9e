"""A kernel as a function of squared distances or dot products, and its matrix on some points."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._ops.operation import Maybe
from .._ops.problems import DOT, GAUSSIAN, LAPLACIAN, RADIAL, RIESZ
from .._ops.tiled import full_precision
from ..kernels import Custom
from .distances import WIDEST_BY_DIFFERENCES, squared_distances


class Matrices(NamedTuple):
    family: int
    function: Callable[..., Tensor]  # of a matrix, and then the parameters
    parameters: Sequence[Tensor]  # which broadcast against a matrix
    unit: Maybe = None  # a power of two that multiplies the points, to keep their squares in range

    def width(self, d: int) -> int:
        """How many numbers a pair takes."""
        by_differences = self.family == LAPLACIAN or d <= WIDEST_BY_DIFFERENCES
        return d if by_differences and self.family != DOT else 1

    def scaled(self, points: Tensor) -> Tensor:
        return points if self.unit is None else points * self.unit

    def tile(self, a: Tensor, b: Maybe, parameters: Sequence[Tensor]) -> Tensor:
        """Of `scaled` points. Without `b`, it is that of a's pairs i < j, and zero elsewhere."""
        other = a if b is None else b
        if self.family == DOT:
            with full_precision(a.device):
                found = self.function(a @ other.mT, *parameters)
        elif self.family == LAPLACIAN:
            found = self.function(
                (a.unsqueeze(-2) - other.unsqueeze(-3)).abs().sum(-1), *parameters
            )
        elif self.family in (RADIAL, RIESZ):
            # The function may have no derivative at zero, so it is given none to take there.
            apart = (squares := squared_distances(a, b)) != 0
            found = self.function(squares.where(apart, 1), *parameters)
            found = found.where(apart, self.function(a.new_zeros(1, 1), *parameters))
        else:
            found = self.function(squared_distances(a, b), *parameters)
        return found.triu(1) if b is None else found

    def diagonal(self, a: Tensor) -> Tensor:
        """(..., n): each point with itself."""
        own = (a * a).sum(-1, keepdim=True) if self.family == DOT else torch.zeros_like(a[..., :1])
        return self.function(own, *self.parameters)[..., 0]


def of_custom(kernel: Custom, points: Tensor) -> Matrices:
    """For points like these, (..., n, d)."""
    *batch, _, d = points.shape
    # None is Polynomial's default gamma.
    given: list[Any] = [1 / d if each is None else each for each in kernel.parameters]
    places = [k for k, each in enumerate(given) if isinstance(each, Tensor)]
    for shape in (given[k].shape for k in places):
        if len(shape) > len(batch) or any(
            a not in (1, b) for a, b in zip(shape[::-1], batch[::-1], strict=False)
        ):
            raise ValueError(
                f"A kernel's parameter has shape {tuple(shape)}, which does not broadcast to the "
                f"batch's, {tuple(batch)}. Pass a vector's elements as separate parameters."
            )

    def bound(matrix: Tensor, *tensors: Tensor) -> Tensor:
        chosen = dict(zip(places, tensors, strict=True))
        return kernel.function(matrix, *[chosen.get(k, each) for k, each in enumerate(given)])

    tensors = [given[k].to(points)[..., None, None] for k in places]
    trial = bound(ones := points.new_ones(*batch, 2, 1), *[each.detach() for each in tensors])
    if not isinstance(trial, Tensor) or trial.shape != ones.shape:
        raise ValueError(
            "A kernel's function must work on each element of a tensor, and keep its shape."
        )
    if trial.requires_grad:
        raise ValueError(
            "A kernel's function uses a tensor that needs its gradient, and was not given it. Pass "
            "that tensor as a parameter, as in Radial(lambda s, h: torch.exp(-s / h), h)."
        )
    return Matrices(kernel._family, bound, tensors)


def of_built_in(family: int, values: Tensor, power: float) -> Matrices:
    """The mean of the kernels with these bandwidths, (..., count)."""
    unit = values.detach().amax(-1, keepdim=True).log2().round().neg().exp2()
    rates = (values * unit) ** (-1 if family == LAPLACIAN else -2)
    rates = rates * (1 if power else -0.5 if family == GAUSSIAN else -1)

    def mean(lengths: Tensor, rates: Tensor) -> Tensor:
        if values.requires_grad:  # where an infinite square would make a NaN
            lengths = lengths.clamp(max=torch.finfo(lengths.dtype).max)
        each = lengths.unsqueeze(-3) * rates
        each = (1 + each).pow(-power) if power else each.exp_()
        return each.squeeze(-3) if each.shape[-3] == 1 else each.sum(-3) / each.shape[-3]

    return Matrices(family, mean, [rates[..., None, None]], unit.unsqueeze(-1))


def of_riesz(beta: float) -> Matrices:
    return Matrices(RIESZ, lambda squares: -0.5 * squares ** (beta / 2), [])


def unless_finite(*sets: Tensor) -> Tensor:
    """For each entry, 1, or NaN if a coordinate is not finite."""
    ends = [each for a in sets for each in (a.detach().amin((-2, -1)), a.detach().amax((-2, -1)))]
    return torch.where(torch.stack(ends).isfinite().all(0), 1, math.nan).to(sets[0].dtype)
