"""The built-in kernels as torch functions of a matrix of distances ρ.

The distances are squared, except for the Laplacian's. Calling a profile gives the kernel's values,
with every derivative. `linearised` is a quicker way to first derivatives. It gives a function that
takes a matrix with one batch axis, which it may overwrite. That returns the values, and a function
that maps their gradient to the gradients in the matrix and in each `learned` parameter.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .problems import GAUSSIAN, INVERSE_MULTIQUADRIC, LAPLACIAN
from .torch_internals import is_readable

PullBack = Callable[[Tensor], Sequence[Tensor | None]]
Linearised = tuple[Tensor, PullBack]
OfMatrix = Callable[[Tensor], Linearised]

_SHORTEST, _LONGEST = 2.0**-12, 2.0**30  # as in csrc/common/frame.h
_LARGEST_SHIFT = {torch.float32: 120, torch.float64: 1000}


def unit_for(lengths: Tensor, exponent: int = 0) -> Tensor:
    """Powers of two that bring them near 2^exponent, so that their squares stay in range."""
    limit = _LARGEST_SHIFT[lengths.dtype]
    return (exponent - lengths.log2().round()).clamp(-limit, limit).exp2()


def any_unit_for(lengths: Tensor) -> Tensor | None:
    """None if they can be seen, at no cost, to need none."""
    if is_readable(lengths) and all(_SHORTEST <= a <= _LONGEST for a in lengths.flatten().tolist()):
        return None
    return unit_for(lengths)


@dataclass
class Power:
    """The Riesz kernel. In `linearised`, a pair at distance zero has no slope."""

    beta: float

    def __call__(self, matrix: Tensor) -> Tensor:
        return -0.5 * matrix ** (self.beta / 2)

    def linearised(self, parameters: Sequence[Tensor], learned: Sequence[bool]) -> OfMatrix:
        return self._of_matrix

    def _of_matrix(self, matrix: Tensor) -> Linearised:
        values = (matrix ** (self.beta / 2)).mul_(-0.5)

        def pull_back(upstream: Tensor) -> list[Tensor]:
            apart = matrix >= torch.finfo(matrix.dtype).tiny
            return [(values / matrix).mul_(upstream * (self.beta / 2)).where(apart, 0)]

        return values, pull_back


@dataclass
class Bounded:
    """The mean over some bandwidths, (..., 1, count), of exp(rate · ρ), or of the multiquadric
    (1 + rate · ρ)^−power."""

    family: int
    power: float

    def _is_rational(self) -> bool:
        return self.family == INVERSE_MULTIQUADRIC

    def _degree(self) -> int:
        return -1 if self.family == LAPLACIAN else -2

    def _rates(self, bandwidths: Tensor, times: float = 1) -> Tensor:
        times *= 1 if self._is_rational() else -0.5 if self.family == GAUSSIAN else -1
        return times * bandwidths ** self._degree()

    def __call__(self, matrix: Tensor, bandwidths: Tensor) -> Tensor:
        if bandwidths.requires_grad:
            matrix = _finite(matrix)
        each = matrix.unsqueeze(-3) * self._rates(bandwidths).mT.unsqueeze(-1)
        each = (1 + each).pow(-self.power) if self._is_rational() else each.exp_()
        return each.squeeze(-3) if each.shape[-3] == 1 else each.sum(-3) / each.shape[-3]

    def linearised(self, parameters: Sequence[Tensor], learned: Sequence[bool]) -> OfMatrix:
        (bandwidths,), count = parameters, parameters[0].shape[2]
        # Torch's exp2 is the quicker on some CPUs, so exponentials have their rates in base 2.
        to_base = 1 if self._is_rational() else 1 / math.log(2)
        rates = self._rates(bandwidths, to_base)
        alone = count == 1 and not learned[0]  # so that it can work in place

        def of_matrix(matrix: Tensor) -> Linearised:
            row = matrix if alone else matrix.reshape(len(matrix), 1, -1)
            scaled = row.mul_(rates) if alone else row * rates.mT
            each = scaled.add_(1).pow(-self.power) if self._is_rational() else scaled.exp2_()

            def pull_back(upstream: Tensor) -> list[Tensor | None]:
                slopes = (each / scaled).mul_(-self.power) if self._is_rational() else each
                if alone:
                    return [(slopes * upstream).mul_(rates / to_base), None]
                to_bandwidths, share = None, 1 / (count * to_base)
                if learned[0]:
                    moments = _finite(matrix).mul_(upstream).reshape(row.shape).bmm(slopes.mT)
                    to_bandwidths = (
                        moments.mul_(rates).div_(bandwidths).mul_(self._degree() * share)
                    )
                mean = torch.empty_like(row).baddbmm_(rates, slopes, beta=0, alpha=share)
                return [mean.view_as(matrix).mul_(upstream), to_bandwidths]

            return each if alone else each.mean(1).view_as(matrix), pull_back

        return of_matrix


def _finite(matrix: Tensor) -> Tensor:
    """An infinite distance would make a bandwidth's gradient NaN."""
    return matrix.clamp(max=torch.finfo(matrix.dtype).max)
