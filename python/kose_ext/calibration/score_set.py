"""The confidence set that needs no Hessian: where the loss's gradient is not significantly
non-zero."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._checks import Floats
from .confidence import ConfidenceSet, hotelling
from .contest import excess_loss
from .dependence import Dependence
from .objective import Ledger, Objective
from .site import Outcome

_FARTHEST = 40  # standard errors; a set that reaches this far is reported as unbounded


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
        dependence: Dependence,
        outcomes: Sequence[Outcome],
        level: float,
        seed: int,
    ) -> None:
        super().__init__(objective.model.parameter_names, level, "score")
        self._objective = type(objective)(objective.model, objective.target, Ledger())
        self._dependence, self._outcomes, self._seed = dependence, outcomes, seed

    def _test(self, near: Outcome, w: Floats) -> _Verdict | None:
        """None where the simulator is invalid."""
        from scipy import special

        objective, dependence, best = self._objective, self._dependence, self._outcomes[0]
        chart, n = near.minimum.chart, min(near.n, max(len(near.survey.sample), 2**16))
        centre, steps = chart.fit_stencil(w, near.site.steps, times=2)
        with np.errstate(all="ignore"):
            survey = objective.survey(chart, centre, steps, n, self._seed)
        if not survey.finite:
            return None
        replicates, hessian = survey.replicates, survey.hessians.mean(0)
        if objective.target.m > len(objective.target.coarse):
            replicates = objective.replicates(chart, centre, steps, near.n, self._seed)
        losses, (gradient, covariance) = replicates.losses, survey.score(dependence, replicates)
        gradient = gradient + hessian @ (w - centre)
        statistic = gradient @ np.linalg.solve(covariance, gradient)
        quantile = hotelling(self.level, objective.p, near.minimum.dof)

        noise = losses.std(ddof=1) / math.sqrt(len(losses))
        rise = excess_loss(objective, dependence, survey.sample, losses.mean(), noise, best)
        # Near a minimum this t is half the root of the statistic, so the cut spares the set there.
        limit = max(
            special.stdtrit(dependence.dof, (1 + self.level) / 2), 0.75 * math.sqrt(quantile)
        )
        return _Verdict(
            max(math.sqrt(statistic / quantile), rise / limit) - 1, gradient, covariance, hessian
        )

    def _holds(self, theta: Floats) -> bool:
        chart = self._outcomes[0].minimum.chart
        if not ((theta >= chart.lower) & (theta <= chart.upper)).all():
            return False

        def place(outcome: Outcome) -> Floats:
            return outcome.minimum.chart.clip(outcome.minimum.chart.coordinates(theta))

        near = min(self._outcomes, key=lambda each: np.square(place(each) - each.minimum.w).sum())
        verdict = self._test(near, place(near))
        return verdict is not None and verdict.excess <= 0

    def _profile(self, near: Outcome, k: int, w: Floats) -> tuple[float, Floats]:
        """The least excess over the other coordinates, by Gauss–Newton steps, and where it is."""
        others, best = np.arange(len(w)) != k, (1.0, w)
        for attempt in range(4 if others.any() else 1):
            verdict = self._test(near, w)
            if verdict is None:
                break
            if attempt == 0 or verdict.excess < best[0]:
                best = verdict.excess, w
            whiten = np.linalg.inv(np.linalg.cholesky(verdict.covariance))
            step = np.zeros(len(w))
            step[others] = np.linalg.lstsq(
                whiten @ verdict.hessian[:, others], -whiten @ verdict.gradient, rcond=None
            )[0]
            if np.linalg.norm(whiten @ verdict.hessian @ step) < 0.15:
                break
            w = near.minimum.chart.clip(w + step / max(1, np.abs(step).max()))
        return best

    def _end(self, near: Outcome, k: int, sign: int) -> float:
        """Walks out from a minimum along coordinate k, following the valley, to the set's edge."""
        minimum, chart = near.minimum, near.minimum.chart
        deviation = math.sqrt(minimum.covariance[k, k])
        stride = sign * minimum.covariance[k] / deviation
        inside, inside_excess, reach = minimum.w, -1.0, 0.0
        while reach < _FARTHEST:
            length = max(1.0, reach / 2)
            excess, w = self._profile(near, k, chart.clip(inside + length * stride))
            if excess > 0:
                # One more point between the two sharpens the interpolation.
                guess = inside + (w - inside) * inside_excess / (inside_excess - excess)
                middle_excess, middle = self._profile(near, k, guess)
                if middle_excess > 0:
                    w, excess = middle, middle_excess
                else:
                    inside, inside_excess = middle, middle_excess
                return float(
                    chart.theta(inside + (w - inside) * inside_excess / (inside_excess - excess))[k]
                )
            if w[k] == inside[k]:
                break
            stride, inside, inside_excess, reach = (w - inside) / length, w, excess, reach + length
        return float((chart.upper if sign * chart.slope(minimum.w)[k] > 0 else chart.lower)[k])

    @cached_property
    def _ends(self) -> tuple[Floats, Floats]:
        found = []
        for each in self._outcomes:
            if each.minimum.p_value > (1 - self.level) / 2:
                bounds = each.minimum.chart.lower, each.minimum.chart.upper
                found += [
                    [
                        bound[k] if flat else self._end(each, k, sign)
                        for k, flat in enumerate(each.minimum.unbounded)
                    ]
                    for sign, bound in zip((-1, 1), bounds, strict=True)
                ]
        return np.min(found, 0), np.max(found, 0)

    def _extent(self) -> tuple[Floats, Floats]:
        return self._ends
