"""The confidence set that needs no Hessian: where the score test does not reject."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._checks import Floats
from ..core.minimum import Minimum
from ..core.moments import whitening
from ..core.region import ConfidenceSet, hotelling
from ..core.solve import Source, measured
from ..moments.gradient import Gradients
from ..moments.tabled import Tabled

_FARTHEST = 40  # standard errors; a set that reaches this far is reported as unbounded
# Near a minimum the loss's t is half the root of the score statistic. Cutting at no less than this
# share of the root of its quantile spares the set there.
_LOSS_CUT = 0.75


class ScoreSet(ConfidenceSet):
    """{θ : ḡ(θ)ᵀ Cov(ḡ(θ))⁻¹ ḡ(θ) ≤ Hotelling's quantile}, less the points whose loss is
    significantly above the best. Every test of a point runs the simulator."""

    def __init__(
        self,
        source: Source,
        minima: Sequence[Minimum],
        level: float,
        names: Sequence[str],
        fixed: dict[str, float],
    ) -> None:
        """The source and the minima have only the parameters that are not `fixed`."""
        super().__init__(names, level, "score", fixed)
        self._source, self._minima, self._problem = source, minima, source.problem
        self._values = np.array([fixed.get(name, np.nan) for name in names])
        self._free = np.isnan(self._values)

    def _test(self, near: int, w: Floats) -> tuple[float, Floats, Floats] | None:
        """A number that is positive outside the set, then the whitened moments and their slope in
        the coordinates of the minimum of that index. None where the simulator is invalid."""
        from scipy import special

        minimum = self._minima[near]
        problem = self._problem.apart("score set")
        source = self._source
        own, dependence = minimum.evidence, problem.target.dependence
        if isinstance(source, Tabled):
            given = None if own.moments.is_gradient else own.wave.learned()
            source = replace(source, problem=problem, given=given)
        else:
            source = Gradients(problem)
        design = replace(minimum.design.moved(w), size=own.wave.size)
        with np.errstate(all="ignore"):
            wave = source.wave(design)
            if wave is None or not (there := measured(problem, wave, design.theta)):
                return None
        found, sample = there
        white = whitening(found.covariance(dependence))
        quantile = hotelling(self.level, len(w), minimum.dof)
        ratio = math.sqrt(np.square(white @ found.mean).sum() / quantile)
        if found.is_gradient:
            limit = special.stdtrit(dependence.dof, (1 + self.level) / 2)
            limit = max(limit, _LOSS_CUT * math.sqrt(quantile))
            ratio = max(ratio, sample.excess(self._minima[0].sample) / limit)
        return ratio - 1, white @ found.mean, white @ found.slope @ wave.design.rate

    def _holds(self, theta: Floats) -> bool:
        if (theta != self._values)[~self._free].any():
            return False
        if not self._problem.link.allows(theta := theta[self._free]):
            return False
        offsets = [each.link.locate(theta) - each.w for each in self._minima]
        near = int(np.square(offsets).sum(1).argmin())
        verdict = self._test(near, self._minima[near].link.locate(theta))
        return verdict is not None and verdict[0] <= 0

    def _profile(self, near: int, k: int, w: Floats) -> tuple[float, Floats]:
        """The least excess over the other coordinates, by Gauss–Newton steps, and where it is."""
        others, tested = np.arange(len(w)) != k, list[tuple[float, Floats]]()
        while len(tested) < 4 and (verdict := self._test(near, w)):
            outside, gaps, slope = verdict
            tested.append((outside, w))
            step = np.zeros(len(w))
            step[others] = -np.linalg.pinv(slope[:, others]) @ gaps
            if np.linalg.norm(slope @ step) < 0.15:  # in the moments' standard errors
                break
            w = self._minima[near].link.clip(w + step / max(1, np.abs(step).max()))
        return min(tested, key=lambda each: each[0], default=(1.0, w))

    def _end(self, near: int, k: int, sign: int) -> float:
        """Walks out from a minimum along coordinate k, following the valley, to the set's edge."""
        estimate = self._minima[near]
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
                [self._end(near, k, sign) for k in range(self._problem.p)]
                for near, estimate in enumerate(self._minima)
                if estimate.competes(self.level)
                for sign in (-1, 1)
            ]
        )

    def _extent(self) -> tuple[Floats, Floats]:
        low, high = np.tile(self._values, (2, 1))
        low[self._free], high[self._free] = self._ends.min(0), self._ends.max(0)
        return low, high


def _crossing(ends: Sequence[tuple[float, Floats]]) -> Floats:
    """Where the excess is zero, on the line through two points with theirs."""
    (below, inner), (above, outer) = ends
    return inner + (outer - inner) * below / (below - above)
