"""How inexact the model is: the squared MMD left at the fit, and a test that it is zero.

If the model is exact, what is left is the squared length of the data's sampling error in the
kernel's feature space, less the part that fitting θ removed. A wild bootstrap draws that same
quantity, and a Gamma distribution with its mean and variance gives the p-value.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from .dependence import Dependence
from .scoring import Target
from .site import Outcome


class Inexactness(NamedTuple):
    mmd2: float  # unbiased, so it can be negative
    p_value: float  # of "the model is exact"; NaN if the fit did not converge


def inexactness(target: Target, dependence: Dependence, outcome: Outcome, seed: int) -> Inexactness:
    from scipy import special

    scorer, m, rng = target.scorer, target.m, np.random.default_rng(seed)
    own = float(scorer.within(target.full))
    mmd2 = outcome.minimum.loss + own
    if not outcome.converged:
        return Inexactness(mmd2, math.nan)

    cost = m if target.sortable else m * m * target.d / 400
    count, together = int(np.clip(4e6 / cost, 50, 400)), max(1, 2**20 // (m * target.d))
    lengths = []
    for first in range(0, count, together):
        weights = (
            np.array([dependence.multipliers(rng) for _ in range(min(together, count - first))]) / m
        )
        points = target.full.expand(len(weights), -1, -1)
        squared = scorer.within(points, torch.from_numpy(weights).to(points.device))
        gradients = np.einsum("bi,ip->bp", weights, outcome.survey.influence)
        fitted = np.einsum("bp,pq,bq->b", gradients, outcome.sandwich.inverse, gradients) / 2
        lengths.append(squared + scorer.at_zero * np.square(weights).sum(1) - fitted)
    null = np.concatenate(lengths) * (1 + 1 / dependence.dof)
    observed = mmd2 + (scorer.at_zero - own) / m  # with the data's self-pairs
    mean = max(null.mean(), 1e-3 * target.scale / m)
    variance = null.var(ddof=1) + outcome.loss_error**2
    p_value = special.gammaincc(mean**2 / variance, max(0.0, observed) * mean / variance)
    return Inexactness(mmd2, float(p_value))
