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
    """A permutation test on the unbiased squared MMD, in memory linear in the points.

    If all the points are independent and from one distribution, `.p_value` is at most α with
    probability at most α, whatever the sizes and the ties. `.statistic` is `mmd2(x, y, kernel)`.

    Args:
        x: (n, d), or (n,) for d = 1.
        y: (m, d) or (m,).
        kernel: A median bandwidth is taken over both samples, and serves every permutation.
        permutations: The least p-value is 1 / (permutations + 1).
        seed: By default it is drawn from torch's generator.
        scale: True divides each column by its standard deviation over both samples. Without it, a
            column in small units is hardly seen beside one in large units, and there is a warning.

    Returns:
        `.statistic`, `.p_value`, and `.null`: a tensor of the statistic under each permutation.
    """
    return permutation_test(labelled_sums, x, y, kernel, permutations, seed, scale)
