"""Any kernel's sums over tiles: over all pairs, and for each point."""

from __future__ import annotations  # which the compiler then need not trace

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._ops import dispatch
from .._ops.floats import accumulator, full_precision
from .._ops.operation import Maybe
from .._ops.problems import DOT, FAMILIES, Pairs, Setting, Spec
from .._ops.twinned import Twinned
from .functions import Function, of_spec, unless_finite
from .tiles import over_tiles

# With more columns of values than so many for each coordinate of a pair, and one, a matrix product
# beats a pass over the pairs for each.
_MOST_PASSES = 1.5


def pair_sum(kernel: Function, a: Tensor, b: Maybe, u: Maybe, v: Maybe) -> Tensor:
    """Σ u v k between two sets, or without `b` over the pairs i < j of one, in the widest float.
    Absent weights are ones."""
    upper, weighted = b is None, u is not None or v is not None
    sets = [(a, u), (a, u) if b is None else (b, v)]
    finite = unless_finite(sets[0][0], sets[1][0])
    tensors = [kernel.scaled(each) * finite[..., None, None] for each, _ in sets]  # NaN gradients
    for each, weights in sets if weighted else ():
        tensors.append(torch.ones_like(each[..., :1]) if weights is None else weights[..., None])

    def body(diagonal: bool, rows: Tensor, columns: Tensor, *rest: Tensor) -> Sequence[Tensor]:
        counted = None
        if weighted and kernel.family not in FAMILIES:  # a user's function may be infinite there
            counted = (rest[0] != 0) & (rest[1] != 0).mT
        if diagonal:
            above = rows.new_ones((rows.shape[-2],) * 2, dtype=torch.bool).triu(1)
            counted = above if counted is None else counted & above
        found = kernel.tile(rows, columns, rest[2 * weighted :], counted)
        sums = (found * rest[1].mT if weighted else found).sum(-1).to(accumulator(found))
        return ((sums * rest[0][..., 0] if weighted else sums).sum(-1),)

    roles = "rc" * (1 + weighted) + "s" * len(kernel.parameters) + "->s"
    width = kernel.width(a.shape[-1])
    (found,) = over_tiles(body, roles, [*tensors, *kernel.parameters], width, upper)
    return found * finite * kernel.factor


def point_sums(kernel: Function, x: Tensor, y: Tensor, values: Tensor) -> Tensor:
    """Σⱼ k(xᵢ, yⱼ) valuesⱼ, of shape (..., n, c)."""

    def body(
        _: bool, rows: Tensor, columns: Tensor, own: Tensor, *rest: Tensor
    ) -> Sequence[Tensor]:
        with full_precision(rows.device):
            return (kernel.tile(rows, columns, rest, None) @ own,)

    finite, roles = unless_finite(x, y), "rcc" + "s" * len(kernel.parameters) + "->r"
    tensors = [kernel.scaled(each) * finite[..., None, None] for each in (x, y)]
    width = kernel.width(x.shape[-1])
    (found,) = over_tiles(body, roles, [*tensors, values, *kernel.parameters], width)
    return (found * (finite * kernel.factor)[..., None, None]).to(x.dtype)


class PointSums(Twinned):
    """`point_sums` is the gradient in g of S = Σ k(xᵢ, yⱼ) gᵢ · valuesⱼ. With the upstream gradient
    as g, its own gradients are those of S."""

    schema = (
        "point_sums(Tensor x, Tensor y, Tensor values, Tensor? parameters, Tensor? upstream, "
        "int family, float[] constants, float[] times, float power, int[] program, int[] wanted)"
    )
    at_once = False

    @staticmethod
    def twin(*arguments: Any) -> Tensor:
        x, y, values, parameters, *kernel = arguments
        return point_sums(of_spec(Spec(*kernel), parameters, x, y), x, y, values)

    @staticmethod
    def is_native(kernel: Spec, x: Tensor, parameters: Maybe) -> bool:
        """A GPU has the built-in kernels, with no gradient in a bandwidth."""
        if x.is_cpu and dispatch.cpu_kernels():
            return True
        one = parameters is None or (parameters.shape[-1] == 1 and not parameters.requires_grad)
        return kernel.family in FAMILIES and one

    @staticmethod
    def shape(*tensors: Any) -> Sequence[int]:
        return *tensors[0].shape[:-1], tensors[2].shape[-1]

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        (x, y, values, parameters, given), kernel = arguments[:5], Spec(*arguments[5:-1])
        to_x, to_y, to_values, to_parameters = map(bool, arguments[-1])
        g = x.new_ones(PointSums.shape(x, y, values)) if given is None else given
        cpu, c = dispatch.cpu_kernels() if x.is_cpu else None, values.shape[-1]
        plain = kernel.family in FAMILIES and not to_parameters
        plain = plain and (parameters is None or parameters.shape[-1] == 1)
        if cpu and not (plain and c <= _MOST_PASSES * (1 + 8 / (x.shape[-1] + 2))):
            first = kernel, (x, y, parameters), (to_x, to_y, to_parameters)
            second = Spec(DOT, [], [], 0, []), (g, values, None), (given is None, to_values, False)
            found = cpu.product_sums(first, second, False)[1:]
            return [*found[:-2], found[-1], found[-2]] if to_values and to_parameters else found
        return _by_column(
            kernel, parameters, (x, y, g, values), (to_x, to_y, given is None, to_values)
        )


def _by_column(
    kernel: Spec, bandwidths: Maybe, arrays: Sequence[Tensor], wanted: Sequence[bool]
) -> list[Tensor]:
    """Each column of the values is an entry of a pairwise sum."""
    x, y, g, values = arrays
    batch, c = x.shape[:-2], values.shape[-1]
    points = [each.unsqueeze(-3).expand(*batch, c, -1, -1) for each in (x, y)]
    parameter, times = Setting.of(kernel.constants or [1.0])
    each = None if bandwidths is None else bandwidths.expand(*batch, c)
    pairs = Pairs(kernel.family, float(parameter), 0, 1, 0, each, kernel.power, times)
    found = dispatch.backend_for(x.device).pair_sums(pairs, (*points, g.mT, values.mT), wanted)[1:]
    return [a.sum(-3) if a.dim() > x.dim() else a.mT.contiguous() for a in found]
