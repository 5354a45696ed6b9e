"""The test that the moments are zero at a point. It needs no Hessian."""

import math

import numpy as np

from ..._checks import TINY, Floats

_RIDGE = 1e-10  # of each variance, so that a covariance of low rank can be inverted


def ridged(covariance: Floats) -> Floats:
    return covariance + np.diag(_RIDGE * covariance.diagonal() + TINY)


def hotelling(level: float, rank: int, dof: float) -> float:
    """The quantile of Hotelling's T², which tends to χ²'s as `dof` grows."""
    from scipy import special

    if rank == 0:
        return 0.0
    if dof == math.inf:
        return float(special.chdtri(rank, 1 - level))
    spare = max(dof - rank + 1, 1.0)
    return float(rank * (spare + rank - 1) / spare * special.fdtri(rank, spare, level))
