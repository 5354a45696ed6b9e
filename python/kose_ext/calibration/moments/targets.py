"""Moments for published targets: the gradient of χ² / 2, between them and the model's means.

Runs are in units of the targets' standard errors. A quadratic through those near a design gives the
gaps r and their slope J, so the moments are Jᵀr, and the estimate is weighted least squares.
A model that has no noise needs only a few runs for that, on a narrow design.

Parameters move on their own scale. On a log scale, χ² would level off towards each bound, and
that would pass for a minimum.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._checks import TINY, Floats
from ..._ops.uploads import uploaded
from ...kernels import Riesz
from ...models.protocol import to_numpy
from ..core.blas import one_thread
from ..core.design import Design
from ..core.moments import Fresh, Moments, Wave, shares_of
from ..core.problem import RUNS_AT_A_POINT, Problem
from ..core.runs import Runs
from ..core.scores import Sample, Target
from ..core.solve import settle
from ..core.starts import screen, spanned
from ..core.sums import Rows
from ..core.surface import Surface
from ..data.observations import Observations

_WIDEST = 1.0  # a design on the logit scale, which integers keep
_FOR_SLOPES = 400  # the information that all a wave's runs should have along a width
_WORSE = 1.5  # times its least squared residual, for a quadratic to fit no longer
_MOST_STEPS, _MOST_REPEATS = 30, 64  # of a descent; a factor on the runs of a noisy model


class Kind(NamedTuple):
    """What differs between a model that has noise and one that has none."""

    draws: int  # at each point of a descent
    step: float  # of its differences, in a first design's widths
    runs: int  # in a first wave, for each unknown and one more
    most_runs: int  # the same, before a slope is given up
    sample_size: int  # to tell one point's χ² from another's
    narrowest: float  # a design's squared width, in standard errors


_EXACT, _NOISY = Kind(1, 1e-3, 6, 12, 2, 0.1), Kind(4, 0.5, 16, 1000, 128, 2.0)


def _kind(problem: Problem) -> Kind:
    """A table alone may have no two runs at one point, and is taken to be noisy. Where one run
    varies by many standard errors, as one patient does, everything takes more."""
    twins = problem.runs.twins(problem.runs.draws)
    if not twins.any() and problem.model.budget != 0:
        return _EXACT
    variance = np.median(np.square(twins).mean(1)) if len(twins) else 0
    most = min(_MOST_REPEATS, problem.budget.limit / _NOISY.most_runs / problem.p)
    times = int(max(1, min(most, max(variance / 4, 16 * (problem.model.budget is None)))))
    draws, step, runs, most_runs, size, narrowest = _NOISY
    return Kind(times * draws, step, times * runs, times * most_runs, times * size, narrowest)


class Published(Target):
    """Its loss is χ², which is the energy score with β = 2."""

    fewest_draws, least_loss = 2, -1.0

    def __init__(self, observations: Observations, device: torch.device) -> None:
        super().__init__(observations, Riesz(2.0), device)
        self.sample_size = self.rough_size = 2

    def under(self, kernel: object) -> Target:
        return self

    def losses(self, draws: Tensor, rows: Rows) -> Floats:
        return np.square(to_numpy(draws).mean(1) - self.data).sum(1)

    def sample(self, draws: Tensor, theta: Floats | None) -> Sample:
        found = to_numpy(draws)
        return Means(self, found.mean(0), shares_of(found), theta)


class Means(Sample):
    """The model's mean outputs at one point, and independent shares of their error."""

    def __init__(
        self, target: Target, means: Floats, errors: Floats, theta: Floats | None, doubt: float = -1
    ) -> None:
        """Noise adds to χ², and is taken out. With a `doubt` of 1 it is added once more instead,
        for errors that may come from a quadratic that fits badly."""
        super().__init__(target, uploaded(means[None], target.device), theta)
        self.gaps, self.errors = means - target.data[0], errors
        loss = np.square(self.gaps).sum() + doubt * np.square(errors).sum()
        spread = 4 * np.square(errors @ self.gaps).sum() + 2 * np.square(errors @ errors.T).sum()
        self.measured = float(loss), math.sqrt(spread)

    def excess(self, other: Sample, slack: float = 0) -> float:
        """The signed root of the likelihood ratio's statistic."""
        more = self.loss - slack - other.loss
        return more / math.sqrt(abs(more) + self.error**2 + other.error**2 + TINY)

    def is_like(self, other: Sample) -> bool:
        assert isinstance(other, Means)
        noise = np.square(self.errors).sum() + np.square(other.errors).sum()
        return bool(np.square(self.gaps - other.gaps).sum() < 0.1 + 3 * noise)


class TargetWave(Wave):
    def __init__(self, problem: Problem, design: Design, runs: Runs) -> None:
        super().__init__(design)
        self.problem, k = problem, design.k
        self._kind = kind = _kind(problem)
        self.offsets, zero = design.offsets(runs.theta), np.zeros(design.k)
        self.surface = Surface(self.offsets, runs.firsts, np.ones(len(runs)), stiffness=1.0)
        self.fitted = self.surface.fit(runs.draws - problem.target.data)
        twins = runs.twins(runs.draws) / math.sqrt(2)
        if problem.model.budget == 0 and len(twins) < k + 3:
            twins = self.fitted.residuals * np.sqrt(self.surface.sizes)[:, None]
        self._noise = twins / math.sqrt(max(1, len(twins)))  # shares of one run's covariance
        self.size, self.enough, self.most = len(runs), kind.runs * k, kind.most_runs * (k + 1)
        self.worth = 1 / (np.square(self.surface.level(zero)) / self.surface.sizes).sum()
        self.widest = problem.widest(design, _WIDEST / k**0.25)
        # The design is as wide as the way that is left, or as the estimate is unsure.
        first = self.guide
        away = np.vstack([first.mean, 2 * first.errors])
        left = np.trace(away @ np.linalg.pinv(first.spread, hermitian=True) @ away.T) / k
        self.wanted = max(1, left / 2)

    def slope(self, u: Floats) -> Floats:
        """J, of shape (targets, k)."""
        return self.fitted.value(self.surface.slope(u))

    def at(self, u: Floats) -> Moments:
        level, fitted, slope = self.surface.level(u), self.fitted, self.slope(u)
        gaps, turns = fitted.value(level), fitted.errors(self.surface.slope(u))
        squares = slope.T @ slope
        # What no θ can fit bends the score too. It counts once it is clearly more than chance.
        rest = gaps - slope @ np.linalg.lstsq(slope, gaps, rcond=None)[0]
        share = max(0.0, 1 - 3 * len(gaps) / float(rest @ rest + TINY))
        bend = share * np.tensordot(rest, fitted.value(self.surface.curvature), 1)
        crossed = np.einsum("gtp,tq->gpq", turns, slope)
        bend_errors = share * np.einsum(
            "pqg,g->gpq", self.surface.curvature, fitted.residuals @ rest
        )
        return Moments(
            u=u,
            mean=slope.T @ gaps,
            slope=squares - np.einsum("gtp,gtq->pq", turns, turns) + bend,
            errors=fitted.errors(level) @ slope,
            common=np.einsum("gtp,t->gp", turns, gaps),
            slope_errors=crossed + crossed.swapaxes(1, 2) + bend_errors,
            rows=np.zeros((1, len(u))),
            row_noise=0 * squares,
            spread=squares,
            is_gradient=True,
        )

    @cached_property
    def guide(self) -> Moments:
        """The design is wide enough for its runs to show the slopes through their noise."""
        zero, times = np.zeros(self.design.k), min(4, _FOR_SLOPES / self.size)
        found, noise = self.at(zero), self._noise @ self.slope(zero)
        return replace(found, spread=self._kind.narrowest * found.spread + times * noise.T @ noise)

    @cached_property
    def _rough(self) -> bool:
        """Whether, beyond their noise, the runs stray from the quadratic by a fifth of what they
        change by, or it bends by half of that. Those of a table alone were chosen to fit it."""
        if self.problem.model.budget == 0:
            return False
        sizes = self.surface.sizes
        weights = self.surface.curvature
        residuals = self.fitted.residuals
        change = np.square(self.slope(np.zeros(self.design.k))).sum()
        squares = np.square(residuals).sum(1)
        strays = (sizes @ squares - 1.5 * len(sizes) * np.square(self._noise).sum()) / sizes.sum()
        bends = (
            np.square(self.fitted.value(weights)).sum() - 3 * (np.square(weights) @ squares).sum()
        )
        return bool(strays > change / 25 or bends > change / 4)

    @property
    def limits(self) -> list[Floats]:
        return [4 * self._rough * np.eye(self.design.k)]

    def holds_at(self, u: Floats) -> bool:
        return self.surrounds(self.offsets, u) and not self._rough

    def implied(self, u: Floats) -> Sample:
        level, target = self.surface.level(u), self.problem.target
        means = self.fitted.value(level) + target.data[0]
        return Means(target, means, self.fitted.errors(level), self.design.point(u), doubt=1)

    def fresh(self, u: Floats, n: int) -> Fresh | None:
        """The sample has the means from both the table and the new runs, each by its worth."""
        noisy, target = _kind(self.problem) is not _EXACT, self.problem.target
        n = n if noisy else 2
        draws = to_numpy(self.problem.draw((theta := self.design.point(u))[None], n)[0])
        if not np.isfinite(draws).all():
            return None
        blocks = np.array([each.mean(0) for each in np.array_split(draws, min(n, 64))])
        gaps, errors, own = draws.mean(0) - target.data[0], shares_of(blocks), self.implied(u)
        assert isinstance(own, Means)
        sizes = np.square(errors).sum(), np.square(own.errors).sum()
        share = sizes[0] / (sum(sizes) + TINY)
        means = draws.mean(0) + share * (own.gaps - gaps)
        sample = Means(target, means, np.vstack([(1 - share) * errors, share * own.errors]), theta)
        return Fresh(sample, gaps @ self.slope(u), errors @ self.slope(u))


def _from_the_table(problem: Problem, design: Design, least: int) -> TargetWave | None:
    """On as many of the nearest runs as a quadratic still fits, with a design as wide as those."""
    distances, found, lowest = problem.runs.distances(design), None, math.inf
    order, count = np.sort(distances[distances < np.inf]), least
    while len(order) >= design.k + 3:
        runs = problem.runs.only(chosen := distances <= order[min(count, len(order)) - 1])
        wider = math.sqrt(np.square(distances[chosen]).mean() / design.k + TINY)
        with one_thread():
            wave = TargetWave(problem, replace(design, shape=design.shape * wider), runs)
        strays = np.square(wave.fitted.residuals).sum(1) @ wave.surface.sizes / len(runs.firsts)
        if strays > _WORSE * (lowest := min(lowest, strays)):
            break
        found, count = wave, int(1.4 * count)
        if len(runs) == len(order):
            break
    return found


@dataclass(frozen=True)
class Targets:
    """The source of such moments."""

    problem: Problem

    def starts(self) -> list[Design]:
        """Each run in the table has a χ² of its own, so the best that are well apart are starts."""
        problem, runs, count = self.problem, self.problem.runs, min(2 + self.problem.p, 4)
        problem.target.sample_size = _kind(problem).sample_size
        found = screen(problem, problem.target, 1, count)
        if not (whole := spanned(problem, found[0])):
            return found
        best, u = list[Design](), whole[0].offsets(runs.theta)
        losses = np.square(runs.draws - problem.target.data).sum(1)
        while len(best) < count and losses.min() < np.inf:
            k = losses.argmin()
            best.append(Design.first(problem.link, runs.theta[k], whole[0].held))
            losses[np.square(u - u[k]).sum(1) < 1] = np.inf
        return best + found if problem.budget.remaining else best

    def _descended(self, design: Design) -> Design | None:
        """By SciPy's trust-region least squares, on one set of random numbers."""
        from scipy import optimize

        problem, link, moves, kind = self.problem, design.link, ~design.held, _kind(self.problem)
        seed, axes = problem.next_seed(), np.diag(design.widths)[:, moves]
        unit = np.abs(link.slope(design.centre)) * design.widths
        steps = np.maximum(kind.step, (link.integer / (unit + TINY))[moves])
        low, high = (((each - design.centre) / (design.widths + TINY))[moves] for each in link.box)

        def gaps(points: Floats) -> Floats:
            theta = link.rounded(link.theta(link.clip(design.centre + points @ axes.T)))
            draws = problem.draw(theta, kind.draws, True, seed=seed)
            return to_numpy(draws).mean(1) - problem.target.data

        last: dict[bytes, Floats] = {}

        def at(v: Floats) -> Floats:
            if v.tobytes() not in last:
                last[v.tobytes()] = gaps(v[None])[0]
            return last[v.tobytes()]

        def slope(v: Floats) -> Floats:
            signed = np.where(v + steps < high, steps, -steps)
            return np.nan_to_num((gaps(v + np.diag(signed)) - at(v)).T / signed, False, 0, 0, 0)

        most = int(min(_MOST_STEPS, problem.budget.remaining / kind.draws / (design.k + 1) - 2))
        if most < 2:
            return design
        if not np.isfinite(at(start := np.zeros(design.k))).all():
            return None
        found = optimize.least_squares(
            at,
            start,
            slope,
            (low - 1e-9, high + 1e-9),
            ftol=1e-3,
            xtol=kind.step / 4,
            max_nfev=most,
        )
        there = replace(design, shape=axes).moved(design.centre + axes @ found.x)
        information = found.jac.T @ found.jac / (kind.narrowest * (1 if kind is _EXACT else 15))
        # It may end far from its start, so its width there is by what it found, or by its size.
        sizes = np.where(link.linear, np.abs(there.centre) / 2, 0)[moves] / design.widths[moves]
        return there.fitted_to(np.diag(np.maximum(sizes, 1) ** -2), information)

    def explore(self, design: Design, known: Sequence[Design]) -> Design | None:
        link, units = design.link, np.abs(design.link.slope(design.centre))
        design = design.under(link.with_linear(~link.integer, units))
        found: Design | None = design
        if design.k and self.problem.budget.remaining:
            found = self._descended(design)
        rough = found is design or _kind(self.problem) is not _EXACT
        if rough and found and found.k and not found.joins(known):
            taken = settle(self, found, lambda *_: 0, known, 25 if found is design else 3)[1]
            found = taken and taken.design
        return None if found is None or found.joins(known) else found

    def wave(self, design: Design) -> Wave | None:
        problem, k, kind = self.problem, design.k, _kind(self.problem)
        terms = (k + 1) * (k + 2) // 2
        if problem.model.budget == 0:
            return _from_the_table(problem, design, 3 * terms)
        if kind is _EXACT and problem.budget.remaining >= 6:  # twins would show any noise
            draws = to_numpy(problem.draw(design.theta[None], 2, True)[0])
            problem.keep(np.tile(design.theta, (2, 1)), np.zeros(2, int), draws)
        size = max(design.size, kind.runs * (k + 1), 2 * terms)
        runs = problem.gather(design, size, 2 * terms, 1 if kind is _EXACT else RUNS_AT_A_POINT)
        if runs is None or len(runs.firsts) < k + 3:
            return None
        with one_thread():
            return TargetWave(problem, design, runs)
