"""A test of whether two samples come from one distribution."""

from torch import Tensor

from ._losses.kernel_tiles import labelled_sums
from ._losses.permutations import MMDTestResult, permutation_test
from .kernels import AnyKernel, Gaussian

__all__ = ["mmd_test"]


def mmd_test(
    x: Tensor,
    y: Tensor,
    kernel: AnyKernel = Gaussian(),
    *,
    permutations: int = 999,
    seed: int | None = None,
    scale: bool = False,
) -> MMDTestResult:
    """Tests whether two samples come from one distribution, by permuting their labels.

    The statistic is the unbiased `mmd2`. If all the points are independent and from one
    distribution, the p-value is at most α with probability at most α, whatever the sizes and the
    ties. That does not hold for points that depend on each other, as in a time series.

    Args:
        x: One sample, of shape (n, d), or (n,) for d = 1.
        y: The other, of shape (m, d) or (m,).
        kernel: Any kernel. A median bandwidth is taken over both samples, and serves every
            permutation.
        permutations: How many to draw. The smallest possible p-value is 1 / (permutations + 1).
        seed: Fixes the permutations. By default it is drawn from torch's generator.
        scale: True divides each column by its standard deviation over both samples. Without that, a
            column in small units is hardly seen beside one in large units.

    Returns:
        An `MMDTestResult`, with `statistic`, `p_value`, and in `null` the statistic under each
        permutation.

    Raises:
        ValueError: The shapes do not match, a sample has under two points, or a value is not
            finite.

    Warns:
        UserWarning: Without `scale`, a tenth of the columns vary less than a hundredth as much as
            the widest.

    Example:
        >>> import torch, kose_ext as kose
        >>> before = torch.linspace(0, 1, 50)
        >>> kose.mmd_test(before, before + 1, seed=0).p_value
        0.001
    """
    return permutation_test(labelled_sums, x, y, kernel, permutations, seed, scale)
