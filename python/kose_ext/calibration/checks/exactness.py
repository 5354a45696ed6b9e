"""How inexact the model is: the squared MMD left at the fit, and a test that it is zero.

If the model is exact, what is left is the squared length of the data's sampling error in the
kernel's feature space, less the part that fitting θ removed. A wild bootstrap draws that same
quantity, with the simulation noise in θ. It is about a multiple of χ². The multiple comes from the
data too, so the p-value is from an F distribution.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._checks import TINY
from ..._ops.uploads import uploaded
from ..core.minimum import Minimum
from ..core.scores import Target
from ..moments.kernel import score_moments
from .residuals import shared_residual

# The bootstrap takes as many draws as sorting `_WORK` points would cost, within limits that give
# its variance to 20% and 7%. Sorting a point costs as much as so many pairs of coordinates.
_WORK, _DRAWS, _PAIRS_PER_POINT = 4e6, (50, 400), 400
_HELD_AT_ONCE, _POOLED_ROWS = 2**20, 2**14  # the first in numbers


class Inexactness(NamedTuple):
    """How far a fitted model is from its data: the named tuple in `Fit.inexactness`.

    Attributes:
        mmd2: The squared MMD between the fitted model and the data. It is unbiased, so it can be
            negative.
        p_value: The p-value of "the model is exact". It is NaN if the fit did not converge.
    """

    mmd2: float
    p_value: float


def inexactness(target: Target, minimum: Minimum, seed: int) -> Inexactness:
    from scipy import special

    theta = minimum.sample.theta
    trusted = minimum.evidence.converged and theta is not None
    if target.conditional:
        mmd2, p_value = shared_residual(target, minimum.sample, seed)
        return Inexactness(mmd2, p_value if trusted else math.nan)
    sums, m, dependence = target.sums, target.m, target.dependence
    rows, rng = target.all_rows.points, np.random.default_rng(seed)
    own = float(sums.within(rows))
    mmd2 = minimum.loss + own
    if theta is None or not trusted:
        return Inexactness(mmd2, math.nan)

    # On the line, neighbours among very many rows are as good as equal, so their weights are added.
    places = np.arange(m)
    if target.sortable and m > _POOLED_ROWS:
        rows = target.rows(_POOLED_ROWS).points
        places[np.argsort(target.data[:, 0])] = np.arange(m) * len(rows) // m
    cost = m if target.sortable else m * m * target.d / _PAIRS_PER_POINT
    count, together = int(np.clip(_WORK / cost, *_DRAWS)), max(1, _HELD_AT_ONCE // (m * target.d))
    score, rate, lengths = score_moments(minimum), minimum.design.rate, []
    slopes, hessian = score.rows, score.slope
    influence = np.einsum("ip,kp->ik", minimum.evidence.influence, rate)
    squares, axes = np.linalg.eigh(rate @ minimum.noise_covariance @ rate.T)
    for first in range(0, count, together):
        weights = (
            np.array([dependence.multipliers(rng) for _ in range(min(together, count - first))]) / m
        )
        gradients, moves = (np.einsum("bi,ip->bp", weights, each) for each in (slopes, influence))
        moves += rng.normal(size=moves.shape) * np.sqrt(squares.clip(0)) @ axes.T
        moves += rate @ (minimum.link.locate(theta) - minimum.w)  # to where the sample was drawn
        weights = np.array([np.bincount(places, each) for each in weights])
        points = rows.expand(len(weights), -1, -1)
        squared = sums.within(points, uploaded(weights, points.device))
        fitted = -(moves * (gradients + moves @ hessian / 2)).sum(1)
        lengths.append(squared + sums.at_zero * np.square(weights).sum(1) - fitted)
    null = np.concatenate(lengths)
    variance = null.var(ddof=1) + minimum.sample.error**2 + TINY
    # Where fitting removes all of the sampling error, noise of mean zero is left. It counts as one
    # square less its mean.
    shift = max(0.0, math.sqrt(variance / 2) - max(0.0, null.mean()))
    mean = max(0.0, null.mean()) + shift
    observed = mmd2 + (sums.at_zero - own) / m + shift  # with the data's self-pairs
    dof = 2 * mean**2 / variance
    # Each of its squares has the data's degrees of freedom.
    p_value = special.fdtrc(dof, dof * dependence.dof, max(0.0, observed) / mean)
    return Inexactness(mmd2, float(p_value))
