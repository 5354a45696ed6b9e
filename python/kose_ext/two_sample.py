"""A test of whether two samples come from one distribution."""

from torch import Tensor

from ._losses.labelled_sums import statistics
from ._losses.permutations import MMDTestResult, permutation_test
from .kernels import AnyKernel

__all__ = ["mmd_test"]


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
    """Tests whether two samples come from one distribution, by permuting their labels.

    The statistic is the unbiased `mmd2`. By default several kernels are tried on the same
    permutations, and the one that stands out most decides, which the p-value allows for. If all the
    points are independent and from one distribution, a given `block` makes the p-value at most α
    with probability at most α, whatever the sizes and the ties.

    Args:
        x: One sample, of shape (n, d), or (n,) for d = 1.
        y: The other, of shape (m, d) or (m,).
        kernel: Any kernel. A median bandwidth is taken over both samples. The default is six
            Gaussians, from the scale of the closest points to that of the whole sample.
        permutations: How many to draw. The smallest possible p-value is 1 / (permutations + 1).
        seed: Fixes the permutations. By default it is drawn from torch's generator.
        scale: True divides each column by its standard deviation over both samples, and False does
            not. The default tries both, unless the kernel has a length or a function of your own.
        block: How many successive rows are permuted together, as those of a time series must be.
            The default is what the rows' dependence calls for, and 1 takes them as independent.

    Returns:
        An `MMDTestResult`, with `statistic`, `p_value`, and in `null` the statistic under each
        permutation.

    Raises:
        ValueError: The shapes do not match, a sample has under two points, or a value is not
            finite.

    Example:
        >>> import torch, kose_ext as kose
        >>> before = torch.linspace(0, 1, 50)
        >>> kose.mmd_test(before, before + 1, seed=0).p_value
        0.001
    """
    return permutation_test(statistics, x, y, kernel, permutations, seed, scale, block)
