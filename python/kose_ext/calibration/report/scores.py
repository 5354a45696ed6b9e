"""Each observation's score at a fit, in the small form that a comparison needs and a file keeps."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._checks import Floats
from ...models.fingerprint import fingerprint
from ..core.minimum import Minimum
from ..core.scores import Target
from ..data.dependence import Dependence
from ..moments.kernel import score_moments

_MOST_UNITS = 2000  # with more rows than this, a unit is a run of them or a group
_POOLED = 4  # units, whose scores are then too few to work their values out from


@dataclass(frozen=True)
class Scores:
    data: str  # a digest of the observations, after any transform
    units: str  # and of how they were put into units
    totals: Floats  # each unit's scores, less the mean score
    groups: np.ndarray | None  # of the units
    lags: int  # in units
    dof: float
    loss: float
    loss_error: float  # from simulation
    optimism: float  # tr(H⁻¹ Σ̂) / m: how much lower the loss is here than on new data
    optimism_variance: float  # of what fitting gains by chance
    seen: float = 1.0  # the share of a variance that the lags see; less only in formats 3 and 4
    pooled: bool = False

    @classmethod
    def of(cls, target: Target, minimum: Minimum) -> "Scores":
        data, dependence, m = target.observations, target.dependence, target.m
        size, groups = math.ceil(m / _MOST_UNITS), dependence.groups
        units = np.arange(m) // size
        if groups is not None and size > 1:
            units, groups = groups % _MOST_UNITS, None
        score, p = score_moments(minimum), minimum.design.k
        influence = np.einsum("ip,kp->ik", minimum.evidence.influence, minimum.design.rate)
        both = dependence.covariance(np.hstack([influence, score.rows])) if p else np.eye(0)
        gain, rows = -both[:p, p:] / m, minimum.sample.row_scores
        if not minimum.evidence.moments.is_gradient:  # then the estimate's error moves the score
            rows = rows + (influence * score.mean).sum(1)
        # Another machine may round a transform differently.
        scored = data.features.transform and data.rows.astype(np.float32)
        return cls(
            data=fingerprint((data.raw, scored, *(() if data.limits is None else (data.limits,)))),
            units=fingerprint(units),
            totals=np.bincount(units, rows - rows.mean()).astype(float),
            groups=groups,
            lags=math.ceil(dependence.lags / size),
            dof=dependence.dof,
            loss=minimum.loss,
            loss_error=minimum.sample.error,
            optimism=float(gain.trace()),
            optimism_variance=float((gain * gain.T).sum() / 2),
        )

    def pool(self) -> "Scores":
        """Summed by group, or in short runs."""
        if self.pooled:
            return self
        if self.groups is not None:
            totals = np.bincount(self.groups, self.totals).astype(float)
            return replace(self, totals=totals, groups=np.arange(len(totals)), pooled=True)
        runs = max(2, len(self.totals) // _POOLED)
        totals = np.array([each.sum() for each in np.array_split(self.totals, runs)])
        lags = min(math.ceil(self.lags / _POOLED), runs - 2, runs // 2)
        return replace(self, totals=totals, lags=lags, dof=min(self.dof, runs - 1.0), pooled=True)

    def variance_of_sum(self, totals: Floats) -> float:
        """Of values for each unit, which depend on each other as these do."""
        lags = None if self.groups is not None else self.lags
        dependence = Dependence(len(totals), 0, self.groups, lags)
        return float(dependence.covariance(totals[:, None])[0, 0]) * len(totals) / self.seen
