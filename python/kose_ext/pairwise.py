"""Squared distances, kernel sums for each point, and a measure of dependence."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ._losses import kernel_sums
from ._losses.arguments import Call, Options, check_call
from ._losses.coordinates import stretched
from ._losses.own_kernels import function_of, recorded
from ._losses.points import both_as_points
from ._losses.shapes import broadcast
from ._losses.sides import Side
from ._losses.tensors import check_tensor, working_dtype
from ._ops import dispatch
from ._ops.floats import accumulator
from ._ops.medians import with_median
from ._ops.problems import MEDIAN_SUBSAMPLE, Inputs
from ._pairs import distances
from ._pairs.hsic import Criterion, on_tiles
from .kernels import AnyKernel, Gaussian, Riesz

__all__ = ["hsic", "kernel_sum", "squared_distances"]


def squared_distances(
    x: Tensor, y: Tensor | None = None, *, coordinate_weights: Tensor | None = None
) -> Tensor:
    """The matrix of squared distances ‖xᵢ − yⱼ‖², by matrix products.

    The usual product formula loses the distance of close points to rounding. Here those pairs are
    done again by differences. So equal points are at exactly zero, and close ones keep their
    digits, in the gradient too.

    Args:
        x: Points of shape (..., n, d), or (n,) for d = 1.
        y: Points of shape (..., m, d), whose batch axes broadcast with those of x. The default is x
            itself.
        coordinate_weights: A weight for each coordinate, of shape (d,) and not negative. The
            squared distance becomes Σ w·δ².

    Returns:
        A tensor of shape (..., n, m), in float32 or float64.

    Raises:
        ValueError: The shapes do not match, or a weight is negative.

    Example:
        >>> import torch, kose_ext as kose
        >>> kose.squared_distances(torch.tensor([[0.0, 0], [3, 4]])).tolist()
        [[0.0, 25.0], [25.0, 0.0]]
    """
    options = Options("squared_distances", Riesz(), False, "propagate", "none")
    call = check_call((x, x if y is None else y, None, None, None, coordinate_weights), options)
    first, second, *_, weights, _ = call.flat()
    # Weighing a coordinate rounds it, which close points cannot afford in float32.
    dtype = working_dtype(first, second) if weights is None else accumulator(first)
    points = stretched(Inputs(first.to(dtype), second.to(dtype), c=weights), call.score)
    return distances.squared_distances(*points).to(call.dtype)


def kernel_sum(
    x: Tensor,
    y: Tensor,
    values: Tensor | None = None,
    kernel: AnyKernel = Gaussian(),
    *,
    normalize: bool = False,
) -> Tensor:
    """Σⱼ k(xᵢ, yⱼ) vⱼ for each point xᵢ, in linear memory.

    It has gradients in the points, the values and the kernel's parameters.

    Args:
        x: Points of shape (..., n, d), or (n,) for d = 1.
        y: Points of shape (..., m, d) with as many axes, or (m,). The batch axes broadcast.
        values: The v, of shape (..., m, c), or (m,) for one column. The default is ones.
        kernel: Any kernel. A median bandwidth is taken over x and y together, so give a number if
            each point's sum must not depend on the others. `Riesz` is −½‖x − y‖^β.
        normalize: True divides by Σⱼ k(xᵢ, yⱼ), which gives a weighted mean of the values. Under a
            kernel with a bandwidth, that is right even for a point so far away that every term
            underflows.

    Returns:
        A tensor of shape (..., n, c), or (..., n) without values or with 1-D ones. A NaN or an
        infinity among a case's points makes the whole case NaN.

    Raises:
        ValueError: The shapes do not match.

    Example:
        >>> import torch, kose_ext as kose
        >>> x, y = torch.tensor([0.5, 1000.0]), torch.tensor([0.0, 1.0])
        >>> kose.kernel_sum(x, y, torch.tensor([2.0, 4.0]), kose.Gaussian(1.0), normalize=True)
        tensor([3., 4.])
    """
    options = Options("kernel_sum", kernel, False, "propagate", "none")
    call = check_call((x, y, None, None, None, None), options)
    first, second = call.inputs.y, call.inputs.x
    own = second.new_ones(second.shape[-2]) if values is None else check_tensor("values", values)
    columns = own.unsqueeze(-1) if own.dim() == 1 else own
    batch = broadcast(columns.shape[:-2], call.batch())
    if columns.shape[-2:-1] != second.shape[-2:-1] or batch != list(call.batch()):
        raise ValueError(
            f"values has shape {tuple(own.shape)}, but needs a row for each point of y: "
            f"{(*second.shape[:-1], 'c')}, or ({second.shape[-2]},). Batch axes may be left out, "
            "or be 1. For one column in a batch, use unsqueeze(-1)."
        )
    dtype = torch.promote_types(working_dtype(first, second), working_dtype(own, own))
    columns = columns.to(first.device, dtype).expand(*call.batch(), -1, -1)
    call = Call(call.given, call.inputs, call.score, dtype, call.function)
    found = kernel_sums.kernel_sum(call, first.to(dtype), second.to(dtype), columns, normalize)
    return found.squeeze(-1) if own.dim() == 1 else found


def hsic(
    x: Tensor,
    y: Tensor,
    kernel_x: AnyKernel = Gaussian(),
    kernel_y: AnyKernel = Gaussian(),
    *,
    dim: int | None = None,
    over: int | Sequence[int] | None = None,
    unbiased: bool = True,
) -> Tensor:
    """The Hilbert–Schmidt independence criterion of paired rows, in linear memory.

    Its expectation is zero if x and y are independent. Otherwise, under a kernel such as the
    Gaussian, it is positive. It is differentiable, so it can serve as a penalty on dependence.

    Args:
        x: Points of shape (..., n, d), or (n,) for d = 1.
        y: Points of shape (..., n, e) or (n,), with the same batch axes. Row i goes with row i of
            x.
        kernel_x: Any kernel, for x. A median bandwidth is that of x alone.
        kernel_y: The same for y.
        dim: The axis of the points, which inputs of more than three axes must name.
        over: With `dim`, the axes that together make one point, such as (1, 2, 3) for images. The
            default is the last axis. The remaining axes are the batch.
        unbiased: True gives the unbiased estimate, which needs four rows and can be negative. False
            gives tr(KHLH) / n², where K and L are the kernel matrices and H is the centring matrix.

    Returns:
        A tensor of the batch's shape. A case that has a NaN or an infinity gives NaN.

    Raises:
        ValueError: The rows or batches of x and y do not match, or there are too few rows.

    Example:
        >>> import torch, kose_ext as kose
        >>> x = torch.linspace(-1, 1, 200)
        >>> bool(kose.hsic(x, x**2) > 0.01)  # uncorrelated, and yet dependent
        True
    """
    if not isinstance(unbiased, bool):
        raise ValueError(f"unbiased must be True or False, not {unbiased!r}.")
    x, y, _ = both_as_points(x, y, None, dim, over, paired=True)
    calls = [
        check_call(
            (each, each, None, None, None, None), Options(name, kernel, False, "propagate", "none")
        )
        for name, each, kernel in (("hsic of x", x, kernel_x), ("hsic of y", y, kernel_y))
    ]
    dtype = working_dtype(calls[0].inputs.y, calls[1].inputs.y)
    first, second = (each.inputs.y.to(dtype) for each in calls)
    if first.shape[:-1] != second.shape[:-1] or (unbiased and first.shape[-2] < 4):
        raise ValueError(
            f"x has shape {tuple(x.shape)} and y {tuple(y.shape)}. They must be (..., n, d) and "
            "(..., n, e), with the same batch and rows, and n of 4 or more unless unbiased=False."
        )
    result = torch.promote_types(calls[0].dtype, calls[1].dtype)
    k, l = (recorded(Call(a.given, a.inputs, a.score, dtype, a.function)) for a in calls)  # noqa: E741
    if k.function or l.function or not (first.is_cpu and dispatch.cpu_kernels()):
        of_x = function_of(k, Side(first), Side(first))
        of_y = function_of(l, Side(second), Side(second))
        return on_tiles(first, second, of_x, of_y, unbiased).to(result)
    tensors = first, _parameters(k, first), second, _parameters(l, second)
    constants = *k.score.kernel(), *l.score.kernel(), unbiased
    return Criterion.call(True, tensors, *constants).to(result)


def _parameters(call: Call, points: Tensor) -> Tensor | None:
    """For each entry. The native code finds the median of few points itself."""
    found = call.inputs.parameters
    if points.shape[-2] > MEDIAN_SUBSAMPLE:
        found = with_median(call.score.kernel(), found, points)
    return None if found is None else found.to(points.dtype).expand(*points.shape[:-2], -1)
