"""Descents from several starts, and at several values of any integers, which share the draws."""

import copy
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ...._blas import one_thread
from ...._checks import Floats, subseed
from ...fisher.kernel import Fisher
from ...inference.minimum import Minimum
from ...inference.ranking import excess
from ...inference.sandwich import complement
from ...objective.objective import InvalidSimulation, Objective
from ..search import starts_for_matching
from .descent import Descent, Draws, fewest_points
from .design import Design
from .held import Held
from .inherited import inherited, last_design
from .pool import Pool
from .result import minimum_of

# Standard errors worse than the best: outside the 95% set, the 99% set, and any usual set.
_BEATEN, _OUTSIDE, _HOPELESS = 2.0, 2.8, 4.0
# A minimum outside the 95% set may be measured this many times less precisely.
_RIVAL_LEEWAY = 2.0
# A stage of exploring takes so many draws for each unknown and one more, but at most this share of
# the budget. Each is larger than the last, so that a hard descent sees more.
_EXPLORING_DRAWS, _EXPLORING_SHARE, _EXPLORING_GROWTH = 160, 1 / 18, 1.04
# Once one start has led somewhere, the others get this share of the budget and so many draws
# between them.
_RIVAL_SHARE, _RIVAL_DRAWS = 0.25, 12_000
# The stages that a start gets before the next has its turn. Nearly every descent needs fewer.
_FIRST_TURN = 20
# A descent has joined another if its mean squared offset in that one's design is below this.
_JOINED = 1.5
# Shares of the budget: what exploring must leave, and the most for the first stage of measuring.
_FOR_MEASURING, _FIRST_MEASURE = 0.3, 1 / 8
# A stage makes no new draws if this many times its size are nearby already.
_ENOUGH = 3
_LAST_STAGE = 1.5  # a stage takes all that is left, if that is at most so many times its size
_MOST_DESCENTS = 64
# An integer with more values than this starts "relaxed": it is fitted as if it were continuous.
_FEW_VALUES = 16
# It is held at a whole value once its standard error or the design's width falls below this.
_RELAXED = 0.5
# The draws that a fit usually takes: for each row, without and with conditions, and each unknown.
_USUAL_PER_ROW, _USUAL_PER_UNKNOWN = (40, 300), 4000

Candidate = Descent | Held


def usual_draws(rows: int, unknowns: int, conditional: bool) -> int:
    """A first guess at a fit's."""
    return _USUAL_PER_ROW[conditional] * rows + _USUAL_PER_UNKNOWN * unknowns


class Matching:
    """It explores when it is made. `minima` then measures what it found."""

    def __init__(self, objective: Objective, seed: int) -> None:
        self.objective, self.budget = objective, objective.budget
        self.draws, self.allowance = Draws(objective, seed), self.budget.remaining
        target, link = objective.target, objective.link
        self.budget.usual = usual_draws(target.m, objective.p, target.conditional)
        self._free = ~link.integer | (link.upper - link.lower > _FEW_VALUES)
        self._explored: list[Candidate] = []
        self._kernel: Fisher | None = None
        self._tried: list[Candidate] = []
        self._minima: dict[Candidate, Minimum | None] = {}
        self._reserve = self._reserved()
        self.budget.expect(0)
        for batch in inherited(objective):
            self.draws.keep(batch)
        self._inherited = bool(self.draws.batches)
        self._search()

    def _reserved(self) -> float:
        """The draws that exploring must leave. Under conditions that is a stage on all the rows."""
        objective, m = self.objective, self.objective.target.m
        if not objective.target.conditional:
            return _FOR_MEASURING * self.allowance if self.allowance < math.inf else 0
        stage = 2 * fewest_points(objective.p) * m
        if self.allowance < (least := stage + _FIRST_TURN * _EXPLORING_DRAWS * objective.p // 2):
            raise ValueError(
                f"A budget of {objective.model.budget:,} is too small for {m:,} rows with "
                f"conditions, each of which needs its own draws. Give {2 * least:,} or more."
            )
        return stage

    def _candidate(
        self, theta: Floats, free: np.ndarray, design: Design | None = None
    ) -> Candidate:
        return Descent(self.draws, theta, free, design) if free.any() else Held(self.draws, theta)

    def _exploring_size(self, descent: Descent) -> float:
        usual = _EXPLORING_DRAWS * (descent.p + 1) * (1 + self.objective.target.conditional)
        size = min(usual, _EXPLORING_SHARE * self.allowance) * _EXPLORING_GROWTH**descent.stages
        size = max(size, 2 * descent.least_size)
        if self._inherited and descent.nearby().size >= _ENOUGH * size:
            return 0
        return min(size, self.budget.remaining - self._reserve)

    def _has_joined(self, descent: Descent, others: Iterable[Candidate]) -> bool:
        """Whether it has come to where another descent went, which it would only follow."""
        return any(
            isinstance(other, Descent)
            and other is not descent
            and (other.interior or not descent.measured)
            and other.holds(descent.theta)
            and np.square(other.design.offsets(descent.theta[other.free])).mean() < _JOINED
            for other in others
        )

    def _explored_from(
        self, candidate: Candidate, limit: float = math.inf, stages: float = math.inf
    ) -> Candidate | None:
        """Until it settles. None if it came to nothing new, or had not settled by these limits on
        the fit's draws and its own stages."""
        while isinstance(candidate, Descent) and not (candidate.settled or candidate.ended):
            if self._has_joined(candidate, self._explored):
                return None
            size = self._exploring_size(candidate)
            if self.budget.used > limit or candidate.stages >= stages:
                return None
            if size < candidate.least_size and not (
                self._inherited and candidate.stages < _FIRST_TURN - 1
            ):
                break
            self.budget.expect(size)
            candidate.advance(size)
            candidate = self._holding(candidate)
        if isinstance(candidate, Descent):
            if candidate.stage is None or self._has_joined(candidate, self._explored):
                return None
            candidate.settled = True
        return candidate

    def _holding(self, descent: Descent) -> Candidate:
        """Holds the relaxed integers whose single steps are too long to smooth over."""
        design, measure = descent.design, descent.measure
        if not design.link.integer.any():
            return descent
        step = 1 / np.abs(design.link.slope(design.centre))
        held = 1 / np.linalg.norm(design.rate, axis=0) < _RELAXED * step
        if measure is not None and descent.interior and not measure.flat.size:
            held |= np.sqrt(measure.covariance.diagonal()) < _RELAXED * step
        if not (held := held & design.link.integer).any():
            return descent
        free = descent.free.copy()
        free[descent.free] = ~held
        shape = design.shape[~held] @ complement(design.shape[held].T)
        part = Design(design.link.only(~held), design.centre[~held], shape)
        found = self._candidate(np.where(free, descent.theta, descent.theta.round()), free, part)
        found.path[:0] = descent.path
        return found

    def _search(self) -> None:
        starts, pool = [], Pool(self.draws.batches)
        if self._inherited:
            starts.append(last_design(self.objective, pool, self._free))
        if not self._inherited or self.budget.used < _RIVAL_SHARE * self.allowance:
            screened = starts_for_matching(self.objective, subseed(self.draws.seed, "screen"))
            starts += [(theta, None) for theta in screened]
        candidates, limit = (
            [self._candidate(theta, self._free, own) for theta, own in starts],
            math.inf,
        )
        # One that is lost on a plateau must not take all the draws, so each first has a short turn.
        for start in candidates:
            if isinstance(start, Held) and any(each.holds(start.theta) for each in self._explored):
                continue
            if found := self._explored_from(start, limit, _FIRST_TURN):
                self._explored.append(found)
                limit = min(limit, self.budget.used + _RIVAL_DRAWS, _RIVAL_SHARE * self.allowance)
        if not any(isinstance(each, Held) or each.matched for each in self._explored):
            slow = (each for each in candidates if isinstance(each, Descent) and not each.settled)
            going = (self._explored_from(each) for each in slow if each.stages >= _FIRST_TURN)
            self._explored += itertools.islice(filter(None, going), 1)
        if not self._explored:
            raise InvalidSimulation

    def _minimum(self, candidate: Candidate) -> Minimum:
        if (found := self._minima[candidate]) is None:
            with one_thread():
                found = self._minima[candidate] = minimum_of(candidate)
        return found

    @property
    def _best(self) -> Candidate:
        """The lowest for sure."""
        if len(self._minima) == 1:
            return next(iter(self._minima))
        return min(self._minima, key=lambda each: sum(self._minimum(each).scored[1:]))

    def _above(self, candidate: Candidate) -> float:
        """In standard errors of the paired test."""
        if candidate is (best := self._best):
            return 0
        own, lowest = self._minimum(candidate), self._minimum(best)
        return excess(own.scored, lowest.scored, self.objective.target.dependence)

    def _advance(self, candidate: Candidate, size: float, extent: float = 1) -> None:
        candidate.advance(min(size, self.budget.remaining), extent)
        self._minima.pop(candidate, None)
        if isinstance(candidate, Descent):
            if (held := self._holding(candidate)) is not candidate and self._can_explore():
                return self._enter(self._explored_from(held))
            if self._has_joined(candidate, self._minima):
                return None
        if candidate.measured:
            self._minima[candidate] = None
        return None

    def _enter(self, candidate: Candidate | None) -> None:
        if candidate is None:
            return
        self._tried.append(candidate)
        if isinstance(candidate, Descent):
            candidate.kernel = self._kernel
        size = max(self.objective.target.m, _EXPLORING_DRAWS) * (2 * candidate.p + 1.0)
        size = max(candidate.least_size, min(size, _FIRST_MEASURE * self.allowance))
        if isinstance(candidate, Descent) and candidate.nearby().size >= _ENOUGH * size:
            size = 0
        self._advance(candidate, size)

    def _can_explore(self) -> bool:
        return self.budget.remaining >= _FOR_MEASURING * self.allowance

    def _untried(self, candidate: Candidate, tried: list[Candidate]) -> Iterator[Floats]:
        """Its θ with one or two held integers moved by one, where no other has been."""
        axes = [
            sign * each for each in np.eye(self.objective.p)[~candidate.free] for sign in (-1, 1)
        ]
        diagonals = (a + b for a, b in itertools.combinations(axes, 2) if not a @ b)
        for step in (*axes, *diagonals):
            theta = candidate.theta + step
            if self.objective.link.allows(theta) and not any(
                each.holds(theta) and (each.free == candidate.free).all() for each in tried
            ):
                yield theta

    def _add_neighbour(self) -> bool:
        if not self.objective.link.integer.any() or len(self._tried) >= _MOST_DESCENTS:
            return False
        for each in sorted(self._minima, key=self._above):
            if self._above(each) < _OUTSIDE:
                for theta in self._untried(each, self._tried):
                    start = self._candidate(theta, each.free, getattr(each, "design", None))
                    self._tried.append(start)
                    self._enter(self._explored_from(start))
                    return True
        return False

    def _step(self) -> bool:
        """False once there is nothing to do, or no budget to do it."""
        if not self._minima:
            raise InvalidSimulation
        if self._can_explore() and self._add_neighbour():
            return True
        best, plans = self._best, {}
        for each in self._minima:
            above = self._above(each)
            # A best that is still moving, or on a plateau, is no yardstick for the others.
            sure = best.interior and not self._minimum_is_flat(best)
            if above > (_OUTSIDE if each.interior else _HOPELESS) and (
                sure or not each.holds(best.theta)
            ):
                continue
            with one_thread():
                size, extent = each.plan(
                    1 if above < _BEATEN and not self._is_twin(each, best) else _RIVAL_LEEWAY
                )
            if size and each.least_size <= self.budget.remaining:
                plans[each] = size, extent
        if not plans:
            return False
        self.budget.expect(sum(size for size, _ in plans.values()), planned=True)
        chosen = min(plans, key=lambda each: each.size)
        (size, extent), share = plans[chosen], self.budget.remaining / len(plans)
        self._advance(
            chosen, max(chosen.least_size, size if _LAST_STAGE * size < share else share), extent
        )
        return True

    def _minimum_is_flat(self, candidate: Candidate) -> bool:
        return bool(candidate.measure and candidate.measure.flat.size)

    def _is_twin(self, candidate: Candidate, best: Candidate) -> bool:
        """Along a flat direction there are no end of minima, and the set has none anyway."""
        if candidate is best or not candidate.holds(best.theta):
            return False
        return self._minimum_is_flat(candidate) and self._minimum_is_flat(best)

    def minima(self, kernel: Fisher | None) -> list[Minimum]:
        """The distinct minima, in no order. `None` stands for the target's fixed kernel. A second
        call reuses the draws of the first."""
        self._kernel, self._tried, self._minima = kernel, [], {}
        for each in self._explored:
            own = copy.copy(each)
            own.path = list(each.path)
            self._enter(own)
        while self._step():
            pass
        # A point on a slope that is too gentle to follow is no minimum, if there are real ones.
        gentle = [each for each in self._minima if each.measure and each.measure.unsolved]
        for each in gentle if len(gentle) < len(self._minima) else ():
            self._minima[each] = replace(self._minimum(each), converged=False)
        best = self._best
        others = [
            each
            for each in self._minima
            if each is not best and self._above(each) < _HOPELESS and not self._is_twin(each, best)
        ]
        lowest = self._minimum(best)
        if any(
            any(True for _ in self._untried(each, self._tried))
            for each in (best, *others)
            if self._above(each) < _BEATEN
        ):
            # A value next to it might belong in the set, for all that was simulated.
            lowest = replace(
                lowest, sandwich=replace(lowest.sandwich, flat=np.eye(self.objective.p))
            )
        return [lowest, *map(self._minimum, others)]
