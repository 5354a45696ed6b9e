"""The confidence set that needs no Hessian: where the score test does not reject."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._checks import Floats
from ..objective.objective import Budget, Objective
from .confidence import ConfidenceSet
from .estimate import Estimate
from .minimum import Minimum
from .ranking import excess
from .score_test import gradient_covariance, hotelling

_FARTHEST = 40  # standard errors; a set that reaches this far is reported as unbounded
_DRAWS = 65_536  # for a test, unless the fit needed fewer, or more for its Hessian
# Near a minimum the loss's t is half the root of the score statistic. Cutting at no less than this
# share of the root of its quantile spares the set there.
_LOSS_CUT = 0.75
_PROFILE_STEPS, _PROFILE_TOLERANCE = 4, 0.15  # the latter in the gradient's standard errors


class _Verdict(NamedTuple):
    excess: float  # positive outside the set
    gradient: Floats
    covariance: Floats  # of the gradient
    hessian: Floats


class ScoreSet(ConfidenceSet):
    """{θ : ḡ(θ)ᵀ Cov(ḡ(θ))⁻¹ ḡ(θ) ≤ Hotelling's quantile}, less the points whose loss is
    significantly above the best. Every test of a point runs the simulator."""

    def __init__(
        self,
        objective: Objective,
        minima: Sequence[Minimum],
        estimates: Sequence[Estimate],
        level: float,
        seed: int,
    ) -> None:
        super().__init__(objective.model.parameter_names, level, "score")
        self._objective = type(objective)(objective.model, objective.target, Budget())
        self._minima, self._estimates, self._seed = minima, estimates, seed

    def _test(self, near: int, w: Floats) -> _Verdict | None:
        """In the coordinates of the minimum of that index. None where the simulator is invalid."""
        from scipy import special

        objective, minimum = self._objective, self._minima[near]
        stencil, dependence = minimum.stencil_at(w), objective.target.dependence
        n = min(minimum.gradient_draws, max(minimum.hessian_draws, _DRAWS))
        with np.errstate(all="ignore"):
            if (found := objective.derivatives(stencil, n, self._seed)) is None:
                return None
        replicates, hessian = found.replicates, found.hessians.mean(0)
        if minimum.gradient_draws > n:
            replicates = objective.replicates(stencil, minimum.gradient_draws, self._seed)
        covariance = gradient_covariance(found, replicates.gradients, dependence)
        gradient = replicates.gradients.mean(0) + hessian @ (w - stencil.centre)
        statistic = gradient @ np.linalg.solve(covariance, gradient)
        quantile = hotelling(self.level, objective.p, self._estimates[near].dof)

        loss = replicates.losses.mean(), replicates.loss_error
        rise = excess(found.sample, *loss, self._minima[0], dependence)
        limit = special.stdtrit(dependence.dof, (1 + self.level) / 2)
        limit = max(limit, _LOSS_CUT * math.sqrt(quantile))
        ratio = max(math.sqrt(statistic / quantile), rise / limit)
        return _Verdict(ratio - 1, gradient, covariance, hessian)

    def _holds(self, theta: Floats) -> bool:
        if not self._objective.link.allows(theta):
            return False
        offsets = [each.link.locate(theta) - each.w for each in self._minima]
        near = int(np.square(offsets).sum(1).argmin())
        verdict = self._test(near, self._minima[near].link.locate(theta))
        return verdict is not None and verdict.excess <= 0

    def _profile(self, near: int, k: int, w: Floats) -> tuple[float, Floats]:
        """The least excess over the other coordinates, by Gauss–Newton steps, and where it is."""
        others, best = np.arange(len(w)) != k, (1.0, w)
        for attempt in range(_PROFILE_STEPS if others.any() else 1):
            if (verdict := self._test(near, w)) is None:
                break
            if attempt == 0 or verdict.excess < best[0]:
                best = verdict.excess, w
            whiten = np.linalg.inv(np.linalg.cholesky(verdict.covariance))
            step = np.zeros(len(w))
            step[others] = np.linalg.lstsq(
                whiten @ verdict.hessian[:, others], -whiten @ verdict.gradient, rcond=None
            )[0]
            if np.linalg.norm(whiten @ verdict.hessian @ step) < _PROFILE_TOLERANCE:
                break
            w = self._minima[near].link.clip(w + step / max(1, np.abs(step).max()))
        return best

    def _end(self, near: int, k: int, sign: int) -> float:
        """Walks out from a minimum along coordinate k, following the valley, to the set's edge."""
        estimate = self._estimates[near]
        link, inner, inner_excess, reach = estimate.link, estimate.w, -1.0, 0.0
        bound = float((link.upper if sign * link.slope(inner)[k] > 0 else link.lower)[k])
        if estimate.unbounded[k]:
            return bound
        stride = sign * estimate.covariance[k] / math.sqrt(estimate.covariance[k, k])
        while reach < _FARTHEST:
            length = max(1.0, reach / 2)
            outer_excess, outer = self._profile(near, k, link.clip(inner + length * stride))
            if outer_excess > 0:
                # One more point between the two sharpens the interpolation.
                ends = [(inner_excess, inner), (outer_excess, outer)]
                middle = self._profile(near, k, _crossing(ends))
                ends[int(middle[0] > 0)] = middle
                return float(link.theta(_crossing(ends))[k])
            if outer[k] == inner[k]:
                break
            stride, reach = (outer - inner) / length, reach + length
            inner, inner_excess = outer, outer_excess
        return bound

    @cached_property
    def _ends(self) -> Floats:
        return np.array(
            [
                [self._end(near, k, sign) for k in range(self._objective.p)]
                for near, estimate in enumerate(self._estimates)
                if estimate.competes(self.level)
                for sign in (-1, 1)
            ]
        )

    def _extent(self) -> tuple[Floats, Floats]:
        return self._ends.min(0), self._ends.max(0)


def _crossing(ends: Sequence[tuple[float, Floats]]) -> Floats:
    """Where the excess is zero, on the line through two points with theirs."""
    (below, inner), (above, outer) = ends
    return inner + (outer - inner) * below / (below - above)
