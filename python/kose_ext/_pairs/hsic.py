"""The Hilbert–Schmidt independence criterion of two kernel matrices K and L.

It is Σ K̃ᵢⱼ L̃ᵢⱼ over a count of pairs, where K̃ᵢⱼ = Kᵢⱼ − aᵢ − aⱼ has its rows and columns centred.
The unbiased form is that of Song and others (2012), which leaves out the diagonals.
"""

from __future__ import annotations  # which the compiler then need not trace

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._ops import dispatch
from .._ops.floats import accumulator
from .._ops.medians import with_median
from .._ops.problems import Spec
from .._ops.twinned import Twinned
from .functions import Function, of_spec, unless_finite
from .tiles import over_tiles


def _centred(kernel: Function, points: Tensor, unbiased: bool) -> tuple[Any, str, list[Tensor]]:
    """What makes a tile of the centred matrix, with the roles and the tensors that it takes. A
    typical value is taken out first, so that the margins keep their digits."""
    n, finite = points.shape[-2], unless_finite(points)
    points = kernel.scaled(points) * finite[..., None, None]
    typical = kernel.tile(points[..., :1, :], points[..., -1:, :], kernel.parameters, None).detach()

    def tile(diagonal: bool, a: Tensor, b: Tensor, *rest: Tensor) -> Tensor:
        of_rows, of_columns, typical, *parameters = rest
        off = None
        if diagonal and unbiased:
            off = ~torch.eye(a.shape[-2], dtype=torch.bool, device=a.device)
        found = kernel.tile(a, b, parameters, off) - typical - of_rows - of_columns.mT
        return found if off is None else found * off

    def sums(diagonal: bool, *tensors: Tensor) -> Sequence[Tensor]:
        found = tile(diagonal, *tensors)
        of_columns = found.sum(-2).unsqueeze(-1) * (not diagonal)
        return found.sum(-1, keepdim=True).to(accumulator(found)), of_columns

    zeros, shared = torch.zeros_like(points[..., :1]), [typical, *kernel.parameters]
    roles, width = "rcrc" + "s" * len(shared), kernel.width(points.shape[-1])
    found = over_tiles(sums, roles + "->rc", [points, points, zeros, zeros, *shared], width, True)
    totals = found[0] + found[1]
    margins = (totals - totals.sum(-2, keepdim=True) / (2 * (n - unbiased))) / (n - 2 * unbiased)
    margins = margins.to(points.dtype)
    return tile, roles, [points, points, margins, margins, *shared]


def on_tiles(x: Tensor, y: Tensor, of_x: Function, of_y: Function, unbiased: bool) -> Tensor:
    """Of paired rows (..., n, d) and (..., n, e)."""
    k, first_roles, first = _centred(of_x, x, unbiased)
    l, second_roles, second = _centred(of_y, y, unbiased)  # noqa: E741

    def body(diagonal: bool, *tensors: Tensor) -> Sequence[Tensor]:
        found = k(diagonal, *tensors[: len(first)]) * l(diagonal, *tensors[len(first) :])
        return (found.sum(-1).to(accumulator(found)).sum(-1) * (1 if diagonal else 2),)

    n, width = x.shape[-2], max(of_x.width(x.shape[-1]), of_y.width(y.shape[-1]))
    (found,) = over_tiles(body, f"{first_roles}{second_roles}->s", first + second, width, True)
    factor = of_x.factor * of_y.factor * unless_finite(x, y)
    return (found * factor / (n * (n - 3 * unbiased))).to(x.dtype)


class Criterion(Twinned):
    schema = (
        "hsic(Tensor x, Tensor? of_x, Tensor y, Tensor? of_y, Tensor? upstream, "
        "int family, float[] constants, float[] times, float power, int[] program, int family_y, "
        "float[] constants_y, float[] times_y, float power_y, int[] program_y, bool unbiased, "
        "int[] wanted)"
    )

    @staticmethod
    def twin(*arguments: Any) -> Tensor:
        x, of_x, y, of_y, *constants, unbiased = arguments
        first, second = Spec(*constants[:5]), Spec(*constants[5:])
        k = of_spec(first, with_median(first, of_x, x), x)
        return on_tiles(x, y, k, of_spec(second, with_median(second, of_y, y), y), unbiased)

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        x, of_x, y, of_y, _, *constants, unbiased, wanted = arguments
        first = Spec(*constants[:5]), (x, None, of_x), (wanted[0], False, wanted[1])
        second = Spec(*constants[5:]), (y, None, of_y), (wanted[2], False, wanted[3])
        cpu = dispatch.cpu_kernels()
        assert cpu is not None
        if not (found := cpu.product_sums(first, second, unbiased)):
            Criterion.twin(x, of_x, y, of_y, *constants, unbiased)  # which words a median's error
            raise ValueError("bandwidth must be positive and finite.")
        return found
