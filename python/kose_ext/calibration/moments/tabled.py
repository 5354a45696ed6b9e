"""Moments without gradients: p statistics are learned from the table, and their means matched.

Statistics would look better than they are on the runs that they were learned from. So each half of
the table learns its own, which are measured on the other half. The data's are the mean of the two.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._checks import TINY, Floats
from ...kernels import Riesz
from ...models.protocol import to_numpy
from ..core.blas import one_thread
from ..core.design import Design
from ..core.moments import Fresh, Moments, Wave, shares_of, whitening
from ..core.problem import Problem
from ..core.runs import Runs
from ..core.sandwich import VISIBLE
from ..core.scores import Sample
from ..core.solve import Step, settle
from ..core.starts import screen, spanned
from ..core.surface import Surface
from ..data.dependence import products
from .fisher import Learned, Statistics
from .regression import NormalScores

# For each unknown and one more: the runs of a first wave, and those that exploring ends with.
_FIRST_RUNS, _EXPLORED_RUNS = 30, 60
# For each unknown: the runs that keep a design narrow, and the most before a slope is given up.
_ENOUGH_RUNS, _MOST_RUNS = 1200, 7000
_LEARNING_RUNS = 50_000  # in each half, which bounds the memory. Only rare events need so many.
_WIDEST, _FEW_RUNS = 1.8, 600  # a design on a log or logit scale, while its runs are few
# The square of the change in the slope's logarithm over one width: to ignore, and to allow.
_LEAST_GROWTH, _MOST_GROWTH = 0.1, 0.45
_NO_NOISE = 0.05  # of the data's, for a model to count as having none

# From draws (n, d) and their rows to statistics (n, k).
Statistic = Callable[[Floats, np.ndarray], Floats]


class Crossed:
    """The statistics that the two halves learned, with their values in the table and the data."""

    def __init__(self, wave: "TableWave", halves: Sequence[Statistic], runs: Runs) -> None:
        data, m, self._halves = wave.problem.target.data, wave.problem.target.m, halves
        parts, of_data, self._level = [], [], 0
        for half, statistic in enumerate(halves):
            other = runs.only(runs.halves != half)
            found = statistic(np.vstack([data, other.draws]), np.append(np.arange(m), other.rows))
            level = found[m:].mean(0)
            parts.append(found[m:] - level)
            of_data.append(found[:m] - level)
            self._level += level / 2
        self.values = np.vstack(parts)[np.argsort(np.argsort(-runs.halves, kind="stable"))]
        self.data, self.fitted = np.mean(of_data, 0), wave.surface.fit(self.values)
        self.own = wave.surface.scatter(self.values, self.fitted)
        twins = runs.twins(self.values)
        twins = twins / math.sqrt(2) if 4 * len(twins) > len(runs) else self.own
        self.spread = products(twins, twins) / len(twins)
        # Half the difference between the halves is the error of their mean.
        self.errors = (of_data[0] - of_data[1]) / 2

    def __call__(self, draws: Floats, rows: np.ndarray) -> Floats:
        return np.mean([each(draws, rows) for each in self._halves], 0) - self._level


class TableWave(Wave):
    """The runs near a design, and the gaps in the Fisher statistics that they show."""

    def __init__(self, problem: Problem, design: Design, runs: Runs, given: Learned | None) -> None:
        super().__init__(design)
        self.problem, self.runs, self._given = problem, runs, given
        target, k = problem.target, design.k
        self.offsets, labels = design.offsets(runs.theta), target.groups[runs.rows]
        # Each group of rows counts by its share of the data.
        weights = np.bincount(target.groups)[labels] / np.bincount(labels)[labels]
        self.weights = weights / weights.mean()
        self.surface = Surface(self.offsets, runs.firsts, self.weights)
        self.size, self.enough = max(1, runs.worth(design)), _ENOUGH_RUNS * k
        self.most = max(_MOST_RUNS * min(k, 5), 40 * target.m)
        level = self.surface.level(np.zeros(k))
        self.worth = 1 / (np.square(level) / self.surface.sizes).sum()
        # The design narrows as runs gather, but stays wider than the standard errors.
        self.wanted = max(2 / math.sqrt(max(k, 2)) / len(runs) ** (1 / 3), 2 / target.m)
        self.widest = problem.widest(design, _WIDEST / (k * max(1, len(runs) / _FEW_RUNS)) ** 0.25)

    @cached_property
    def lacking(self) -> Floats | None:
        """If the model has next to no noise: what it lacks, as a share of the data's scatter."""
        target, runs = self.problem.target, self.runs
        if target.m == 1 or not len(twins := runs.twins(runs.draws)):
            return None
        rows = runs.rows if target.conditional else np.arange(len(runs)) % target.m
        away = np.quantile(np.abs(runs.draws - target.data[rows]), 0.6, 0)
        scatter = np.abs(target.scatter - np.random.default_rng(0).permutation(target.scatter))
        noise = np.minimum(away, scatter.mean(0))
        quiet = (np.abs(twins).mean(0) <= _NO_NOISE * noise).all() and noise.any()
        return noise / (scatter.mean(0) + TINY) if quiet else None

    def _noisy(self, draws: Floats) -> Floats:
        """A model without noise has no likelihood for the Fisher statistics to follow. So for them,
        its draws are given noise like the data's."""
        if self.lacking is None:
            return draws
        rng, scatter = np.random.default_rng(len(draws)), self.problem.target.scatter
        noise = rng.choice(scatter - np.median(scatter, 0), len(draws)) * self.lacking
        return draws + noise * rng.choice([-1, 1], (len(draws), 1))

    @cached_property
    def _noisy_runs(self) -> Runs:
        return replace(self.runs, draws=self._noisy(self.runs.draws))

    @property
    def _conditions(self) -> Floats | None:
        conditions = self.problem.target.all_rows.conditions
        return conditions.trait_values if conditions else None

    def learn(self, runs: Runs, offsets: Floats) -> Statistics:
        return Statistics.learned(runs.draws, offsets, runs.rows, self._conditions)

    @cached_property
    def _learning(self) -> tuple[list[Statistics], Crossed]:
        runs = self._noisy_runs
        chosen = (np.flatnonzero(runs.halves == half)[-_LEARNING_RUNS:] for half in (0, 1))
        halves = [self.learn(runs.only(each), self.offsets[each]) for each in chosen]
        given = [functools.partial(each, conditions=self._conditions) for each in halves]
        return halves, Crossed(self, given, runs)

    @cached_property
    def statistics(self) -> Crossed:
        """Those whose means are matched."""
        if self._given is None:
            return self._learning[1]
        divisors = self.problem.target.observations.features.divisors
        given = functools.partial(self._given, conditions=self._conditions, divisors=divisors)
        return Crossed(self, [given, given], self._noisy_runs)

    def learned(self) -> Learned:
        data, d = self.problem.target.observations, self.problem.target.d
        divisors = np.ones(d) if data.features.divisors is None else data.features.divisors
        names = (
            self.problem.model.parameter_names,
            tuple(data.conditions.traits if data.conditions else ()),
        )
        return self._given or Learned(tuple(self._learning[0]), *names, divisors)

    def gaps(self, own: Crossed, u: Floats) -> Moments:
        """The means of some statistics at an offset, less the data's."""
        level, slope, fitted = self.surface.level(u), self.surface.slope(u), own.fitted
        errors = own.errors - own.errors.mean(0)
        return Moments(
            u=u,
            mean=fitted.value(level) - own.data.mean(0),
            slope=fitted.value(slope),
            errors=fitted.errors(level),
            common=np.zeros((0, own.data.shape[1])),
            slope_errors=fitted.errors(slope),
            rows=-own.data,
            row_noise=products(errors, errors) / len(errors),
            spread=own.spread,
            is_gradient=False,
        )

    def at(self, u: Floats) -> Moments:
        found = self.gaps(self.statistics, u)
        return replace(found, slope=found.slope @ np.linalg.pinv(self._growth[1]))

    def level(self, u: Floats, draws: Floats, rows: np.ndarray) -> Floats | None:
        """The moments of each of some fresh draws."""
        return self.statistics(self._noisy(draws), rows) - self.statistics.data.mean(0)

    def variance_slopes(self, combinations: Floats) -> Floats:
        squares = np.square(np.einsum("nk,ck->nc", self.statistics.own, combinations))
        return self.surface.fit(squares).value(self.surface.slope(self.offsets.mean(0)))

    def apparent(self, moments: Moments, sample: Sample) -> Floats | None:
        if moments.is_gradient:
            return None
        rows = np.arange(len(sample.draws)) % self.problem.target.all_rows.round
        gaps = self.level(moments.u, to_numpy(sample.draws), rows)
        assert gaps is not None
        seen = moments.slopes.only(moments.slopes.sizes > VISIBLE)
        return seen.axes @ seen.gain @ gaps.mean(0)

    def fresh(self, u: Floats, n: int) -> Fresh | None:
        target = self.problem.target
        draws = self.problem.draw((theta := self.design.point(u))[None], n)[0]
        if not draws.isfinite().all():
            return None
        sample = Sample(target, draws, theta)
        with one_thread():
            values = self.level(u, to_numpy(draws), np.arange(n) % target.all_rows.round)
        if values is None:
            return Fresh(sample, None, u)
        blocks = np.array([each.mean(0) for each in np.array_split(values, min(n, 64))])
        return Fresh(sample, values.mean(0), shares_of(blocks))

    @cached_property
    def guide(self) -> Moments:
        return self.gaps(self._learning[1], np.zeros(self.design.k))

    @property
    def limits(self) -> list[Floats]:
        """Second derivatives must stay within twice the slope that is wanted. Over a design that
        spans two mirror images no statistic is learned, so the output's ranks count too."""
        ranks = NormalScores.of(some := self._noisy_runs.draws[:, :2])(some)
        values = np.hstack([self._learning[1].values, ranks, np.abs(ranks)])
        fitted, weights = self.surface.fit(values), self.surface.curvature
        own = self.surface.scatter(values, fitted)
        white = whitening(products(own, own) / len(own))
        bends = np.einsum("ts,spq->tpq", white, fitted.value(weights))
        noise = np.square(fitted.residuals @ white.T).sum(1)
        squares = np.einsum("tpq,tqr->pr", bends, bends)
        squares -= 3 * np.einsum("pqg,rqg->pr", weights * noise, weights)
        # Where no slope is seen, a bend may be what hides it, so less is allowed.
        slopes = self.guide.slopes
        seen = (axes := slopes.only(slopes.sizes > VISIBLE).axes) @ axes.T
        stress = 4 * np.eye(len(seen)) - 3 * seen
        values, axes = np.linalg.eigh(squares)
        squares = stress @ (axes * values.clip(0) @ axes.T) @ stress
        values, axes = np.linalg.eigh(squares / (4 * self.wanted))
        bent = axes * np.sqrt(values.clip(0, 25)) @ axes.T
        return [bent, 4 * self._rough * seen, self._growth[0] / _MOST_GROWTH]

    @cached_property
    def _growth(self) -> tuple[Floats, Floats]:
        """Where the slope grows across the design, as the chance of a rare event does, a quadratic
        overstates it at the centre. This gives the square of that rate as a metric, and what
        divides the slope to correct it. A valley's bend only turns the slope, and adds nothing."""
        slopes, fitted = self.guide.slopes, self._learning[1].fitted
        seen, weights = slopes.only(slopes.sizes > 2 * VISIBLE), self.surface.curvature
        inverse = seen.axes @ seen.gain
        rates = np.einsum("as,spq->paq", inverse, fitted.value(weights))
        shares = np.einsum("ga,pag->gp", fitted.residuals @ inverse.T, weights)
        metric = np.einsum("pab,qba->pq", rates, rates)
        chance = VISIBLE**2 * np.square(shares).sum() + _LEAST_GROWTH
        real = 1 - (chance / max(chance, metric.trace())) ** 2
        return real * metric, np.eye(len(metric)) + real * (rates @ rates).sum(0) / 2

    @cached_property
    def _rough(self) -> bool:
        """Whether the points' means stray from the quadratic beyond their noise, as over steps.
        Under conditions they would in any case."""
        own, sizes = self._learning[1], self.surface.sizes
        if self.problem.target.conditional:
            return False
        # Each point is set against its own noise, which for a rare event varies widely.
        spread, sizes = own.spread.diagonal() + TINY, sizes[:, None]
        within = self.surface.fit(np.square(own.values)).means - np.square(own.fitted.means)
        within = np.where(sizes > 1, within * sizes / (sizes - 1 + TINY), spread)
        excess = (np.square(own.fitted.residuals) * sizes - within) / spread
        beyond = excess.mean(0) - VISIBLE * excess.std(0) / math.sqrt(len(sizes))
        return bool(beyond.max() > 0.02 * self.wanted * sizes.mean())

    def holds_at(self, u: Floats) -> bool:
        corrected = self._growth[0].trace() < _MOST_GROWTH * (self.design.k + 0.5)
        return self.surrounds(self.offsets, u) and corrected and not self._rough

    def waste(self, moments: Moments) -> float:
        """Errors in the statistics that merely recombine them cost nothing."""
        own = self.statistics
        if len(own.data) <= 2 * self.design.k or self.size > 2 * _LEARNING_RUNS:
            return 0.0
        basis, root = np.linalg.qr(own.data - own.data.mean(0))
        errors = own.errors - own.errors.mean(0)
        errors = (errors - basis @ (basis.T @ errors)) @ np.linalg.pinv(root)
        return float(np.square(errors).sum() / self.design.k)


@dataclass(frozen=True)
class Tabled:
    """The source of such moments. It explores by the `scout`'s, and refines by those of `kind`."""

    problem: Problem
    kind: type[TableWave] = TableWave
    scout: type[TableWave] = TableWave
    given: Learned | None = None

    def starts(self) -> list[Design]:
        """A bounded kernel is flat far from the data, so they are judged by the energy score. Runs
        that were given are a start too."""
        problem = self.problem
        starts = screen(problem, problem.target.under(Riesz()), 16, min(1 + problem.p, 3))
        return [*spanned(problem, starts[0]), *starts]

    def explore(self, design: Design, known: Sequence[Design]) -> Design | None:
        def shortfall(wave: Wave, _: Step) -> float:
            return self._runs(design, _EXPLORED_RUNS) / wave.size

        if not design.k:
            return None if design.joins(known) else design
        if known:  # its scale is a better guess than the start's size
            own = known[0].under(design.link).widths + known[0].held
            narrower = np.minimum(1, own / (design.widths + design.held))
            design = replace(design, shape=design.shape * narrower[:, None])
        scout = replace(self, kind=self.scout, given=None)
        wave, taken, invalid = settle(scout, replace(design, size=0), shortfall, known, 25)
        if wave is None or taken is None:
            return None
        found = wave.design if invalid and not taken.steady else taken.design
        blind = self.problem.budget.exhausted and taken.moments.slopes.sizes.min() <= VISIBLE
        adrift = bool(found.k and (blind or not (taken.steady or invalid)))
        return replace(found, size=2 * self._runs(design, _EXPLORED_RUNS), adrift=adrift)

    def _runs(self, design: Design, each: int) -> int:
        return each * (design.k + 1) * (3 if self.problem.target.conditional else 1)

    def wave(self, design: Design) -> Wave | None:
        size = max(design.size, self._runs(design, _FIRST_RUNS))
        if (runs := self.problem.gather(design, size, 16 * (design.k + 1))) is None:
            return None
        if np.bincount(runs.halves[runs.firsts], minlength=2).min() < design.k + 2:
            return None
        with one_thread():
            return self.kind(self.problem, design, runs, self.given)
