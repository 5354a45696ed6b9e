"""The confidence set that needs no Hessian: where the score test does not reject."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..._checks import Floats
from ..objective.objective import Objective
from .confidence import ConfidenceSet
from .estimate import Estimate
from .minimum import Minimum, Moments
from .ranking import excess
from .score_test import hotelling, ridged

_FARTHEST = 40  # standard errors; a set that reaches this far is reported as unbounded
# Near a minimum the loss's t is half the root of the score statistic. Cutting at no less than this
# share of the root of its quantile spares the set there.
_LOSS_CUT = 0.75
_PROFILE_STEPS, _PROFILE_TOLERANCE = 4, 0.15  # the latter in the gradient's standard errors


class ScoreSet(ConfidenceSet):
    """{θ : ḡ(θ)ᵀ Cov(ḡ(θ))⁻¹ ḡ(θ) ≤ Hotelling's quantile}, less the points whose loss is
    significantly above the best. Every test of a point runs the simulator."""

    def __init__(
        self,
        objective: Objective,
        minima: Sequence[Minimum],
        estimates: Sequence[Estimate],
        level: float,
    ) -> None:
        super().__init__(objective.model.parameter_names, level, "score")
        self._objective, self._minima, self._estimates = objective, minima, estimates

    def _test(self, near: int, w: Floats) -> tuple[float, Moments] | None:
        """A number that is positive outside the set, in the coordinates of the minimum of that
        index. None where the simulator is invalid."""
        from scipy import special

        dependence = self._objective.target.dependence
        with np.errstate(all="ignore"):
            if (found := self._minima[near].moments_at(w, True)) is None:
                return None
        found = found._replace(covariance=ridged(found.covariance))
        quantile = hotelling(self.level, len(w), self._estimates[near].dof)
        ratio = math.sqrt(found.mean @ np.linalg.solve(found.covariance, found.mean) / quantile)
        if found.score:
            limit = special.stdtrit(dependence.dof, (1 + self.level) / 2)
            limit = max(limit, _LOSS_CUT * math.sqrt(quantile))
            ratio = max(ratio, excess(found.score(), self._minima[0].scored, dependence) / limit)
        return ratio - 1, found

    def _holds(self, theta: Floats) -> bool:
        if not self._objective.link.allows(theta):
            return False
        offsets = [each.link.locate(theta) - each.w for each in self._minima]
        near = int(np.square(offsets).sum(1).argmin())
        verdict = self._test(near, self._minima[near].link.locate(theta))
        return verdict is not None and verdict[0] <= 0

    def _profile(self, near: int, k: int, w: Floats) -> tuple[float, Floats]:
        """The least excess over the other coordinates, by Gauss–Newton steps, and where it is."""
        others, best = np.arange(len(w)) != k, (1.0, w)
        for attempt in range(_PROFILE_STEPS if others.any() else 1):
            if (verdict := self._test(near, w)) is None:
                break
            outside, (mean, covariance, slope, _) = verdict
            if attempt == 0 or outside < best[0]:
                best = outside, w
            whiten = np.linalg.inv(np.linalg.cholesky(covariance))
            step = np.zeros(len(w))
            step[others] = np.linalg.lstsq(whiten @ slope[:, others], -whiten @ mean, rcond=None)[0]
            if np.linalg.norm(whiten @ slope @ step) < _PROFILE_TOLERANCE:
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


class WithFixed(ConfidenceSet):
    """A set of the free parameters, beside those that were fixed."""

    def __init__(
        self, free: ConfidenceSet, names: Sequence[str], theta: Floats, fixed: np.ndarray
    ) -> None:
        super().__init__(names, free.level, free.method)
        self._free, self._theta, self._is_fixed = free, theta, fixed
        self._fixed = {names[k]: float(theta[k]) for k in np.flatnonzero(fixed).tolist()}

    def _holds(self, theta: Floats) -> bool:
        fixed = self._is_fixed
        return bool((theta == self._theta)[fixed].all()) and self._free._holds(theta[~fixed])  # noqa: SLF001

    def _extent(self) -> tuple[Floats, Floats]:
        ends = np.tile(self._theta, (2, 1))
        ends[:, ~self._is_fixed] = np.transpose(list(self._free.intervals.values()))
        return ends[0], ends[1]


def _crossing(ends: Sequence[tuple[float, Floats]]) -> Floats:
    """Where the excess is zero, on the line through two points with theirs."""
    (below, inner), (above, outer) = ends
    return inner + (outer - inner) * below / (below - above)
