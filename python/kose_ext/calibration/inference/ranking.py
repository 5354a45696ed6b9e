"""Decides between minima, by a paired test on the observations' scores."""

import math
from collections.abc import Sequence

import numpy as np

from ..._checks import TINY, Floats
from ..data.dependence import Dependence
from ..objective.target import Sample, Target
from .minimum import Minimum, Scored

_CLEARLY = 2  # standard errors of a difference in loss
# Two distributions are alike if their squared MMD, in units of `Target.scale`, is below the first
# over m, which the data could not see, plus the second over n, for the samples' noise.
_UNSEEN, _SAMPLING_NOISE = 0.1, 4
_ALIKE_P_VALUE = 0.5


def excess(own: Scored, over: Scored, dependence: Dependence) -> float:
    """How many standard errors a loss is above another."""
    differences = (own.sample.row_scores - over.sample.row_scores)[:, None]
    variance = dependence.covariance(differences)[0, 0] / dependence.m
    return (own.loss - over.loss) / (math.sqrt(variance + own.error**2 + over.error**2) or TINY)


def alike(first: Sample, second: Sample, target: Target) -> bool:
    """Whether two points give one distribution, as σ and −σ do."""
    noise = _SAMPLING_NOISE * math.sqrt(target.all_rows.round) / min(first.size, second.size)
    return first.squared_mmd(second) < target.scale * (_UNSEEN / target.m + noise)


def rank(minima: Sequence[Minimum], target: Target, start: Floats) -> list[tuple[Minimum, float]]:
    """Best first, each with the p-value of "no worse than the best"."""
    from scipy import special

    def above(each: Minimum, other: Minimum) -> float:
        return excess(each.scored, other.scored, target.dependence)

    # A point on a slope is no minimum. It stays only if it is clearly lower than they all are.
    lowest, *_ = ranked = sorted(minima, key=lambda each: each.loss)
    ranked = [each for each in ranked if each.converged]
    if not ranked or (not lowest.converged and above(ranked[0], lowest) > _CLEARLY):
        ranked.insert(0, lowest)

    # Between minima that no data could tell apart, the user's start decides. An integer's
    # values may differ by too little for that test, and are left to their losses.
    first = ranked[0]
    same = [each for each in ranked if (each.theta == first.theta)[each.held | first.held].all()]
    twins = [each for each in same if each is first or alike(first.sample, each.sample, target)]
    scale = np.ptp([start, *(each.theta for each in twins)], axis=0) + TINY
    best = min(twins, key=lambda each: np.square((each.theta - start) / scale).sum())

    def p_value(rival: Minimum) -> float:
        tested = float(special.stdtr(target.dependence.dof, -above(rival, best)))
        return max(tested, _ALIKE_P_VALUE * any(rival is each for each in twins))

    return [(best, 1.0), *((each, p_value(each)) for each in ranked if each is not best)]
