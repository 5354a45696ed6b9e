"""The permutation test: its labellings, their statistics, and the p-value."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._checks import whole_number
from .._ops.floats import accumulator, full_precision
from .._ops.problems import DOT, Inputs
from .._pairs.functions import unless_finite
from ..kernels import Gaussian, Riesz
from .arguments import Call, Options, check_call
from .blocks import block_length
from .tensors import working_dtype

# Statistics this many roundings apart count as tied. Their own error is about six.
_TIE_ROUNDINGS = 100
# Where the statistics spread over fewer tolerances than this, they are found again in float64.
_LEAST_SPREAD = 1000
_KEYS, _MOST_KEYS = 1 << 32, 1 << 16  # their range, and how many at once stay in cache
_MOST_LABELS, _BESIDES = 1 << 35, 64  # bytes in all, and those of a permutation beside its labels
_TYPICAL_ROWS = 100  # enough for a rough spread
# The default's bandwidths run between these multiples of two quantiles of the distances.
_BANDWIDTHS, _QUANTILES, _MULTIPLES, _MEASURED_ROWS = 6, (0.02, 0.5), (0.5, 1.4), 400


class _Verdict(NamedTuple):
    statistic: float
    p_value: float


class MMDTestResult(_Verdict):
    """What `mmd_test` returns. It unpacks as `(statistic, p_value)`.

    Attributes:
        statistic: The unbiased squared MMD of the two samples, under the kernel that decided.
        p_value: The share of the permutations, the observed one included, whose statistic is at
            least as large.
        null: The statistic under each permutation, as a tensor of shape (permutations,). With
            several kernels it is that of the one that stands out most, on the scale of `statistic`.
    """

    null: Tensor


def _result(found: Tensor, tolerance: float) -> MMDTestResult:
    """From the observed statistic, followed by the permutations'."""
    as_large = int((found >= found[0] - tolerance).sum())
    result = MMDTestResult(float(found[0]), as_large / len(found))
    result.null = found[1:]
    return result


class Labels(NamedTuple):
    """Ways to split the pooled points into two samples. The first is the one observed."""

    in_first: Tensor  # (labellings, points), of bools
    n: int  # how many points the first sample has


def _labellings(observed: np.ndarray, count: int, generator: np.random.Generator) -> Labels:
    """Each takes the points with the n least of some random keys, which is several times quicker
    than a shuffle. A tie at the n-th key would leave it short, so that one is shuffled."""
    size, n = len(observed), int(observed.sum())
    in_first = np.empty((count + 1, size), dtype=bool)
    in_first[0], step = observed, max(1, _MOST_KEYS // size)
    for first in range(1, count + 1, step):
        rows = in_first[first : first + step]
        keys = generator.integers(_KEYS, size=rows.shape, dtype=np.uint32)
        ranked = np.partition(keys, n, axis=1)
        np.less(keys, ranked[:, n, None], out=rows)
        for k in np.flatnonzero(ranked[:, :n].max(1) == ranked[:, n]):
            rows[k] = generator.permutation(observed)
    return Labels(torch.from_numpy(in_first), n)


def _block_labellings(
    order: np.ndarray, n: int, block: int, count: int, generator: np.random.Generator
) -> Labels:
    """For the pooled points in this `order`. The few rows that fill no block keep their labels."""
    if block == 1:
        return _labellings(order < n, count, generator)
    size, firsts = len(order), n // block
    blocks = firsts + (size - n) // block
    chosen = _labellings(np.arange(blocks) < firsts, count, generator).in_first.numpy()
    chosen = np.pad(chosen, ((0, 0), (1, 1)), constant_values=((0, 0), (True, False)))
    return Labels(torch.from_numpy(chosen[:, (order - n % block) // block + 1]), n)


# From the call, its pooled points and the labels, to each labelling's unbiased squared MMD and the
# kernel's sum over all pairs.
Method = Callable[[Call, Tensor, Labels], tuple[Tensor, float]]


def _standardised(inputs: Inputs, family: int) -> Inputs:
    """Each column over its standard deviation in both samples."""
    points = torch.cat([inputs.y, inputs.x]).to(accumulator(inputs.y))
    spreads = points.std(0)
    if family != DOT:  # so that an offset costs no digits
        points -= _some(points).median(0).values
    points = (points / spreads.where(spreads > 0, 1)).to(working_dtype(inputs.y, inputs.x))
    return inputs._replace(y=points[: len(inputs.y)], x=points[len(inputs.y) :])


def _some(points: Tensor) -> Tensor:
    return points[:: 1 + len(points) // _TYPICAL_ROWS]


def _default_kernels(inputs: Inputs, order: np.ndarray) -> list[Gaussian]:
    """They are chosen without regard to the labels."""
    points = (
        torch.cat([inputs.y, inputs.x])[torch.from_numpy(order[:_MEASURED_ROWS])].cpu().double()
    )
    unit = float(points.abs().max()) or 1.0
    distances = torch.pdist(points / unit).numpy()
    if not distances.any():
        return [Gaussian()]
    low, high = unit * np.quantile(distances[distances > 0], _QUANTILES) * _MULTIPLES
    return [Gaussian(each) for each in np.geomspace(low, high, _BANDWIDTHS).tolist()]


def _under(
    method: Method, inputs: Inputs, kernel: Any, order: np.ndarray, labels: Labels
) -> tuple[Tensor, float]:
    """Each labelling's statistic, and the tolerance for a tie."""
    options = Options("mmd2", kernel, False, "propagate", "mean")
    call = check_call((inputs.y, inputs.x, None, None, None, None), options)
    pooled = torch.cat(call.inputs[:2]).index_select(0, torch.from_numpy(order).to(inputs.y.device))
    n, m, size = labels.n, len(order) - labels.n, len(order)
    for dtype in dict.fromkeys([working_dtype(pooled, pooled), accumulator(pooled)]):
        with full_precision(pooled.device):
            found, total = method(call, pooled.to(dtype), labels)
        typical = (m / (n - 1) + n / (m - 1) + 2) * abs(total) / size**3  # of a statistic's terms
        tolerance = _TIE_ROUNDINGS * torch.finfo(dtype).eps * typical
        if found[1:].std(correction=0) > _LEAST_SPREAD * tolerance:
            break
    if not found.isfinite().all():
        raise ValueError("The kernel's values overflow on these points. Scale them down.")
    return found, tolerance


def _combined(tests: Sequence[tuple[Tensor, float]]) -> tuple[Tensor, float]:
    """The largest of the statistics, once each is standardised over all the labellings. That treats
    the observed one as any other, so the level stays exact."""
    tests = [each for each in tests if each[0].std() > each[1]] or tests[:1]
    if len(tests) == 1:
        return tests[0]
    found = torch.stack([each for each, _ in tests])
    spreads, means = torch.std_mean(found, 1, keepdim=True)
    largest, which = ((found - means) / spreads).max(0)
    k = int(which[0])
    return means[k] + spreads[k] * largest, tests[k][1]


def _scalings(scale: Any, kernel: Any, d: int) -> tuple[bool, ...]:
    if scale is not None and not isinstance(scale, bool):
        raise ValueError(f"scale must be True, False or None, not {scale!r}.")
    bandwidth = getattr(kernel, "bandwidth", None)
    free = kernel is None or isinstance(kernel, Riesz) or isinstance(bandwidth, str)
    return (False, True) if scale is None and free and d > 1 else (bool(scale),)


@torch.no_grad()
def permutation_test(
    method: Method,
    x: Any,
    y: Any,
    kernel: Any,
    permutations: Any,
    seed: Any,
    scale: Any,
    block: Any,
) -> MMDTestResult:
    count = whole_number("permutations", permutations)
    seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else seed
    generator = np.random.default_rng(whole_number("seed", seed, least=0))
    options = Options("mmd2", Gaussian() if kernel is None else kernel, False, "propagate", "mean")
    _, inputs, score, *_ = check_call((x, y, None, None, None, None), options)
    n, m = inputs.y.shape[-2], inputs.x.shape[-2]
    whole_number(f"permutations of {n + m:,} points", count, 1, _MOST_LABELS // (n + m + _BESIDES))
    if inputs.y.dim() > 2 or min(n, m) < 2:
        raise ValueError(
            f"x has shape {tuple(x.shape)} and y {tuple(y.shape)}, but mmd_test takes one pair of "
            "samples, (n, d) and (m, d), of at least two points each. Use flatten(1) if a point "
            "has several axes, or a loop for a batch."
        )
    for name, points in ("x", inputs.y), ("y", inputs.x):
        if unless_finite(points).isnan():
            raise ValueError(f"{name} has NaN or infinite values. Remove those points.")
    scalings = _scalings(scale, kernel, inputs.y.shape[-1])
    if block is None:
        block = block_length(*(each.cpu().double().numpy() for each in inputs[:2]))
    block = whole_number("block", block, 1, min(n, m))
    if all(torch.equal(points, inputs.y[:1].expand_as(points)) for points in inputs[:2]):
        return _result(inputs.y.new_zeros(count + 1, dtype=accumulator(inputs.y)), 0)

    # Shuffled, the observed labelling is rounded just as the others are, so the level is exact.
    order, tests = generator.permutation(n + m), []
    labels = _block_labellings(order, n, block, count, generator)
    for scaled in scalings:
        own = _standardised(inputs, score.family) if scaled else inputs
        for each in _default_kernels(own, order) if kernel is None else [kernel]:
            tests.append(_under(method, own, each, order, labels))
    return _result(*_combined(tests))
