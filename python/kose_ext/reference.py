"""The losses in plain torch, with the same arguments as the fast ones.

They hold every pair in memory. Use them to check the fast ones, to read how a loss is defined, and
for derivatives beyond the second. They share the fast ones' checks and random numbers, but none of
their arithmetic.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from . import losses, two_sample
from ._docstrings import documented_like
from ._losses import sides
from ._losses.arguments import Call, Given, Options, Parts, check_call
from ._losses.coordinates import checked_weights
from ._losses.permutations import Labels, MMDTestResult, permutation_test
from ._losses.points import both_as_points
from ._losses.slices import directions_for
from ._losses.tensors import check_queue
from ._ops.floats import accumulator
from ._ops.medians import subsample_places
from ._ops.problems import DOT, GAUSSIAN, LAPLACIAN, MEDIAN_SUBSAMPLE, RIESZ
from ._pairs.functions import of_custom
from .kernels import AnyKernel, Gaussian, Riesz

__all__ = ["crps", "energy_score", "kernel_score", "lindley", "mmd2", "mmd_test"]


def _root(squares: Tensor, power: float) -> Tensor:
    """The inner `where` keeps the infinite slope at zero out of the gradient."""
    return (squares.where(squares != 0, 1) ** power).where(squares != 0, 0)


def _measured(call: Call, a: Tensor, b: Tensor, weights: Tensor | float) -> Tensor:
    """(..., n, m): squared distances, the Laplacian's plain ones, or dot products."""
    a, b = a.unsqueeze(-2), b.unsqueeze(-3)
    family = call.score.family
    terms = a * b if family == DOT else (a - b).abs() if family == LAPLACIAN else (a - b).square()
    return (terms * weights.unsqueeze(-2) if isinstance(weights, Tensor) else terms).sum(-1)


def _subsample(points: Tensor, counted: Tensor) -> Tensor:
    """Of one entry. With too few points to fill it, the rest are NaN."""
    found = points[counted]
    if len(found) <= MEDIAN_SUBSAMPLE:
        return torch.cat([found, math.nan * points[len(found) : MEDIAN_SUBSAMPLE]])
    chosen = found[subsample_places(len(found), points.device)]
    if (chosen == chosen[0]).all():
        chosen[-1] = found[(found != chosen[0]).any(1).byte().argmax()]
    return chosen


def _bandwidths(call: Call, points: Tensor, counted: Tensor, weights: Any) -> Any:
    """Any median is that of the `counted` among these points."""
    score, (*batch, size, d) = call.score, points.shape
    if not score.kernel().needs_median(call.inputs.parameters):
        return score.constants or call.inputs.parameters
    points = points.where(counted.unsqueeze(-1), math.nan)
    if size > MEDIAN_SUBSAMPLE:
        entries = map(_subsample, points.reshape(-1, size, d), counted.reshape(-1, size))
        points = torch.stack(list(entries)).view(*batch, -1, d)
    found = _measured(call, points, points, weights).detach()
    found = (found if score.family == LAPLACIAN else found.sqrt()).where(found > 0, 0).flatten(-2)
    count = (found > 0).sum(-1, keepdim=True)  # which is even, since each pair is there twice
    middle = found.sort(descending=True).values.gather(
        -1, torch.cat([count // 2, (count - 1).abs() // 2], -1)
    )
    median = middle.mean(-1, keepdim=True).where(count > 0, 1).unsqueeze(-1)
    median = median / math.sqrt(2) if score.family == GAUSSIAN else median
    return [median * times for times in score.times or [1]]


def _gram(call: Call, matrix: Tensor, counted: Tensor, bandwidths: Any) -> Tensor:
    """The kernel's values, of which those that are not `counted` mean nothing."""
    score = call.score
    if call.function is not None:
        kernel = of_custom(call.function, matrix.new_ones(*call.batch(), 1, call.d()))
        ties = counted & (matrix == 0) & (score.family != DOT)
        found = kernel.function(matrix.where(counted & ~ties, 1), *kernel.parameters)
        if score.family == DOT:
            return found
        return found.where(~ties, kernel.function(matrix.new_zeros(()), *kernel.parameters))
    if score.family == RIESZ:
        beta = score.constants[0]
        return -(matrix if beta == 2 else _root(matrix, beta / 2)) / 2
    if score.family == LAPLACIAN:
        return torch.stack([torch.exp(-matrix / h) for h in bandwidths]).mean(0)
    if score.family == GAUSSIAN:
        return torch.stack([torch.exp(-matrix / h / h / 2) for h in bandwidths]).mean(0)
    return torch.stack([(1 + matrix / h / h) ** -score.power for h in bandwidths]).mean(0)


def _sliced(beta: float, deltas: Tensor, directions: Tensor) -> Tensor:
    """E|θ · δ|^β is a known share of ‖δ‖^β, over directions θ."""
    d = deltas.shape[-1]
    share = math.lgamma(d / 2) + math.lgamma((beta + 1) / 2) - math.lgamma((d + beta) / 2)
    lengths = _root((deltas @ directions.T).square(), beta / 2)
    return -lengths.mean(-1) * math.sqrt(math.pi) / math.exp(share) / 2


def _checked(call: Call) -> None:
    """Raises the errors that depend on the tensors' values."""
    y, x = sides.sides_of(call.flat(), call.score)
    sides.bandwidths(call.inputs.parameters, y, x, call.score)


def _terms(call: Call, slices: int | None) -> tuple[Tensor, Tensor, Any, Tensor, Tensor]:
    """For each entry: the mean kernel within y, between the sets and within x; whether it has any
    observation, and enough points."""
    score, (y, x, u, v, _, c, _) = call.score, call.flat()
    wide, n = accumulator(y), y.shape[-2]
    z = torch.cat([y.to(wide), x.to(wide)], -2)
    weights: Any
    first_observed, weights = (
        0 if score.both() else n,
        1.0 if c is None else c.to(wide).clamp(min=0),
    )
    present = torch.ones_like(z[..., 0], dtype=torch.bool)
    if score.nan_policy == "mask":
        masked = z[..., first_observed:, :].isnan().any(-2, keepdim=True)
        z, present = z.where(~masked, 0), present & ~masked.all(-1)
    if score.nan_policy == "omit":
        present = ~z.isnan().any(-1)
        z = z.where(present.unsqueeze(-1), 0)
    given = [
        torch.ones_like(a[..., 0]) if b is None else b.expand(a.shape[:-1])
        for a, b in ((y, u), (x, v))
    ]
    w = torch.cat([each.to(wide) for each in given], -1).where(present, 0)
    bandwidths = _bandwidths(call, z[..., first_observed:, :], w[..., first_observed:] > 0, weights)
    directions = directions_for(slices, call.d(), z) if slices and call.d() > 1 else None
    finite = torch.where(z.isfinite().flatten(-2).all(-1), 1, math.nan)

    def mean(rows: slice, columns: slice, fair: float = 0) -> Tensor:
        a, b = z[..., rows, :], z[..., columns, :]
        products = w[..., rows, None] * w[..., None, columns]
        counted = (w[..., rows, None] != 0) & (w[..., None, columns] != 0)
        off = ~torch.eye(*products.shape[-2:], dtype=torch.bool, device=z.device)
        counted = counted & off if fair == 1 else counted
        if directions is None:
            gram = _gram(call, _measured(call, a, b, weights), counted, bandwidths)
        else:
            deltas = (a.unsqueeze(-2) - b.unsqueeze(-3)) * (
                1 if c is None else weights.unsqueeze(-2) ** 0.5
            )
            gram = _sliced(score.constants[0], deltas, directions)
        totals = [each.sum((-2, -1), keepdim=True) for each in (products * off, products)]
        u, v = (1 / each.where(each > 0, 1) for each in totals)
        return ((fair * u * off + (1 - fair) * v) * products * gram).sum((-2, -1)) * finite

    of_y, of_x = slice(n), slice(n, None)
    yy, xx = mean(of_y, of_y, score.fair), mean(of_x, of_x, score.fair) if score.both() else 0
    sizes = (w[..., of_y] > 0).sum(-1), (w[..., of_x] > 0).sum(-1)
    observed = (sizes[1] > 0) & ((sizes[0] > 0) | (not score.both()))
    fewest = torch.minimum(*sizes) if score.both() else sizes[0]
    return yy, mean(of_y, of_x), xx, observed, observed & (fewest > bool(score.fair))


def _loss(given: Given, options: Options) -> Any:
    _checked(call := check_call(given, options))
    score, (yy, yx, xx, observed, defined) = call.score, _terms(call, options.slices)
    kept = observed | (not score.drops_entries())
    w = torch.ones_like(yy) if call.inputs.w is None else call.inputs.w.expand(yy.shape)
    w = checked_weights("case_weights", w.where(kept, 0))
    kept = kept & (defined | (w != 0))

    def summed(values: Tensor) -> Tensor:
        count = len(score.keep)
        values = values.movedim(list(score.keep), list(range(count)))
        return values.unsqueeze(-1).flatten(count).sum(-1)

    def reduced(values: Tensor) -> Tensor:
        values = values.where(defined, math.nan).where(kept, 0) * w
        if score.reduction == "none":
            return values.where(kept, math.nan).to(call.dtype)
        total = summed(w) if score.reduction == "mean" else w.new_ones(())
        return (
            (summed(values) / total.where(total > 0, 1)).where(total > 0, math.nan).to(call.dtype)
        )

    value = score.spread_weight * yy - 2 * yx + xx
    # Where the terms cancel, rounding must not make a distance negative.
    noise = 64 * torch.finfo(value.dtype).eps * yx.abs()
    value = reduced(value - value.detach().where((value < 0) & (value > -noise), 0))
    weight = (w if score.reduction == "none" else summed(w)).to(call.dtype)
    return Parts(value, reduced(-2 * yx), reduced(-2 * yy), weight) if score.parts else value


@documented_like(losses.kernel_score, "Returns", "Raises")
def kernel_score(
    samples: Tensor,
    observations: Tensor,
    kernel: AnyKernel = Riesz(),
    *,
    dim: int | None = None,
    over: int | Sequence[int] | None = None,
    unbiased: bool | float = True,
    sample_weights: Tensor | None = None,
    observation_weights: Tensor | None = None,
    case_weights: Tensor | None = None,
    coordinate_weights: Tensor | None = None,
    slices: int | None = None,
    nan_policy: str = "propagate",
    reduction: str = "mean",
    keep: int | Sequence[int] | None = None,
    spread_weight: float = 1.0,
    parts: bool = False,
) -> Any:
    """`kose_ext.kernel_score` in plain torch.

    Example:
        >>> import torch, kose_ext as kose
        >>> inputs = torch.tensor([0.0, 1.0]), torch.zeros(1)
        >>> kose.reference.kernel_score(*inputs, kose.Gaussian(1.0))
        tensor(-1.)
    """
    given = (
        samples,
        observations,
        sample_weights,
        observation_weights,
        case_weights,
        coordinate_weights,
    )
    return _loss(
        given,
        Options(
            "kernel_score",
            kernel,
            unbiased,
            nan_policy,
            reduction,
            dim,
            over,
            slices,
            spread_weight,
            parts,
            keep,
        ),
    )


@documented_like(losses.energy_score, "Returns", "Raises")
def energy_score(samples: Tensor, observations: Tensor, beta: float = 1.0, **options: Any) -> Any:
    """`kose_ext.energy_score` in plain torch.

    Args:
        **options: Any keyword of `kernel_score`.

    Example:
        >>> import torch, kose_ext as kose
        >>> inputs = torch.tensor([[3.0, 4.0], [3.0, -4.0]]), torch.zeros(1, 2)
        >>> kose.reference.energy_score(*inputs)
        tensor(1.)
    """
    return kernel_score(samples, observations, Riesz(beta), **options)


@documented_like(losses.crps, "Returns", "Raises")
def crps(
    ensemble: Tensor,
    observation: Tensor | float,
    *,
    dim: int = -1,
    unbiased: bool | float = True,
    weights: Tensor | None = None,
    case_weights: Tensor | None = None,
    nan_policy: str = "propagate",
    reduction: str = "mean",
    keep: int | Sequence[int] | None = None,
    spread_weight: float = 1.0,
    parts: bool = False,
) -> Any:
    """`kose_ext.crps` in plain torch.

    Example:
        >>> import torch, kose_ext as kose
        >>> kose.reference.crps(torch.tensor([0.0, 2.0, 6.0]), 1.0)
        tensor(0.3333)
    """
    given = ensemble, observation, weights, None, case_weights, None
    return _loss(
        given,
        Options(
            "crps",
            Riesz(),
            unbiased,
            nan_policy,
            reduction,
            dim,
            (),
            None,
            spread_weight,
            parts,
            keep,
        ),
    )


@documented_like(losses.mmd2, "Returns", "Raises")
def mmd2(
    x: Tensor,
    y: Tensor,
    kernel: AnyKernel = Gaussian(),
    *,
    dim: int | None = None,
    over: int | Sequence[int] | None = None,
    unbiased: bool | float = True,
    x_weights: Tensor | None = None,
    y_weights: Tensor | None = None,
    case_weights: Tensor | None = None,
    coordinate_weights: Tensor | None = None,
    slices: int | None = None,
    nan_policy: str = "propagate",
    reduction: str = "mean",
) -> Tensor:
    """`kose_ext.mmd2` in plain torch.

    Example:
        >>> import torch, kose_ext as kose
        >>> inputs = torch.zeros(5, 2), torch.ones(7, 2)
        >>> kose.reference.mmd2(*inputs, kose.Gaussian(1.0))
        tensor(1.2642)
    """
    x, y, coordinate_weights = both_as_points(x, y, coordinate_weights, dim, over)
    given = x, y, x_weights, y_weights, case_weights, coordinate_weights
    return _loss(given, Options("mmd2", kernel, unbiased, nan_policy, reduction, slices=slices))


def _statistics(call: Call, points: Tensor, labels: Labels) -> tuple[Tensor, float]:
    _checked(call)
    points, n, m = points.to(accumulator(points)), labels.n, len(points) - labels.n
    off = ~torch.eye(n + m, dtype=torch.bool, device=points.device)
    bandwidths = _bandwidths(call, torch.cat(call.inputs[:2]).to(points), off.any(1), 1.0)
    gram = _gram(call, _measured(call, points, points, 1.0), off, bandwidths).where(off, 0)
    first = labels.in_first.to(points)
    xx, xy, yy = (
        ((a @ gram) * b).sum(1)
        for a, b in ((first, first), (first, 1 - first), (1 - first, 1 - first))
    )
    return xx / (n * (n - 1)) + yy / (m * (m - 1)) - 2 * xy / (n * m), float(gram.sum())


@documented_like(two_sample.mmd_test, "Returns", "Raises")
def mmd_test(
    x: Tensor,
    y: Tensor,
    kernel: AnyKernel | None = None,
    *,
    permutations: int = 999,
    seed: int | None = None,
    scale: bool | None = None,
    block: int | None = None,
) -> MMDTestResult:
    """`kose_ext.mmd_test` in plain torch. A seed gives the same permutations.

    Example:
        >>> import torch, kose_ext as kose
        >>> kose.reference.mmd_test(torch.rand(50), 2 + torch.rand(50), seed=0).p_value
        0.001
    """
    return permutation_test(_statistics, x, y, kernel, permutations, seed, scale, block)


@documented_like(losses.lindley, "Returns", "Raises")
def lindley(service: Tensor, interarrival: Tensor, *, servers: int = 1) -> Tensor:
    """`kose_ext.lindley` in plain torch.

    Example:
        >>> import torch, kose_ext as kose
        >>> inputs = torch.tensor([3.0, 1, 4]), torch.tensor([2.0, 5, 1])
        >>> kose.reference.lindley(*inputs)
        tensor([1., 0., 3.])
    """
    service, gaps, dtype = check_queue(service, interarrival, servers)
    work = service.new_zeros((*service.shape[:-1], servers))  # until each server is free, sorted
    waits = [service[..., :0] + gaps[..., :0]]
    for own, gap in zip(
        service.unsqueeze(-1).unbind(-2), gaps.unsqueeze(-1).unbind(-2), strict=True
    ):
        used = work[..., :1] + (own - gap)
        work = torch.cat([used, work[..., 1:] - gap], -1).sort(dim=-1, stable=True).values
        work = work.where(~used.isnan(), used).relu()
        waits.append(work[..., :1])
    return torch.cat(waits, -1).to(dtype)
