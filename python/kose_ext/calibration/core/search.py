"""The one search. Starts, basins and whole values are all candidates, ranked by the score on fresh
draws, and each is refined for as long as it competes with the best."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .design import Design
from .minimum import Minimum, held_minimum
from .problem import InvalidSimulation
from .ranking import ranked
from .scores import Sample
from .solve import NOISE, Source, refine
from .starts import along_the_valley, images

# Standard errors worse than the best: outside the 99% set, and outside any usual set.
_OUTSIDE, _HOPELESS = 2.8, 4.0
_RIVAL_LEEWAY = 2.0  # a rival's ellipsoid allows for its larger noise
_FOR_EXPLORING = 0.3  # of a budget, after which no more starts are tried
_MOST_CANDIDATES = 64
_WEAK = 0.3  # a standard error on the log scale, beyond which that scale may not suit


@dataclass(eq=False)
class Candidate:
    design: Design
    sample: Sample
    minimum: Minimum | None = None
    leeway: float = math.inf  # with which it was refined
    expanded: bool = False  # whether the whole values next to it were tried

    @property
    def flat(self) -> bool:
        """Whether its minimum is one of a valley of them."""
        return self.minimum is not None and self.minimum.flat.size > 0


class Search:
    """It explores when it is made. `minima` then refines what it found."""

    def __init__(self, source: Source) -> None:
        self.problem, budget = source.problem, source.problem.budget
        self._basins: list[Design] = []
        limit = budget.used + _FOR_EXPLORING * budget.remaining
        for design in source.starts():
            if not self._basins or budget.used <= limit:
                with budget.keeping(budget.remaining / 2):
                    self._basins += filter(None, [source.explore(design, self._basins)])
        self.restart()

    def restart(self) -> None:
        """Forgets the minima but not their runs, so that another source can refine them."""
        self._candidates: list[Candidate] = []
        self._tried: list[Design] = []
        self._mirrored: list[Design] = []  # those whose images were tried, and the images
        self._unfinished = False
        for design in self._basins:
            self._add(design, alone=len(self._basins) == 1 and not design.held.any())

    @property
    def _spent(self) -> bool:
        """Whether the budget has too little left to explore with."""
        return not self.problem.affordable(0, points=20)

    @property
    def leader(self) -> Design | None:
        return self._best.design if self._candidates else None

    def _add(self, design: Design, alone: bool = False) -> None:
        """With a rough score, unless there is nothing to compare it with."""
        problem = self.problem
        cheap = problem.model.budget is None and not alone
        n = min(problem.target.sample_size * (2 if cheap else 1 / 4), problem.budget.remaining / 20)
        with problem.budget.keeping(problem.budget.remaining if alone else 0):
            sample = problem.sample(design, n)
        self._tried.append(design)
        self._candidates += [Candidate(design, sample)] if sample else []

    @property
    def _best(self) -> Candidate:
        """The lowest for sure."""
        if len(self._candidates) == 1:
            return self._candidates[0]
        return min(self._candidates, key=lambda each: each.sample.loss + each.sample.error)

    def _excess(self, candidate: Candidate) -> float:
        """One that is only explored may yet fall by about the noise of the draws that placed it."""
        if candidate is (best := self._best):
            return 0
        slack = 4 * (candidate.design.k + 1) / (candidate.design.size or 2048)
        slack *= self.problem.target.scale * (not candidate.minimum and candidate.design.k > 0)
        return candidate.sample.excess(best.sample, slack)

    def _neighbours(self, design: Design) -> Iterator[Design]:
        """With one or two of its whole values moved by one, where no other has been."""
        axes = [sign * each for each in np.eye(self.problem.p)[design.held] for sign in (-1, 1)]
        diagonals = (a + b for a, b in itertools.combinations(axes, 2) if not a @ b)
        for theta in (design.theta + each for each in (*axes, *diagonals)):
            known = (a.holds(theta) and (a.held == design.held).all() for a in self._tried)
            if design.link.allows(theta) and not any(known):
                yield design.holding(design.held, theta)

    def _expand(self, source: Source, candidate: Candidate) -> None:
        budget, candidate.expanded = self.problem.budget, True
        for design in self._neighbours(candidate.design):
            if len(self._tried) < _MOST_CANDIDATES and not self._spent:
                # Where the others' values are invalid with it, another basin's may not be.
                alike = (a for a in self._basins[:2] if (a.held == design.held).all())
                starts = design, *(a.holding(a.held, design.theta) for a in alike)
                with budget.keeping(0.9 * budget.remaining):
                    found = next(filter(None, (source.explore(a, ()) for a in starts)), None)
                    # A value is not ruled out until the other parameters have moved to suit it.
                    self._unfinished |= budget.exhausted and (found is None or found.adrift)
                self._add(found or design)

    def _look_further(self, source: Source, best: Candidate) -> None:
        design = best.design
        first, self._mirrored = not self._mirrored, [*self._mirrored, design]
        for image in images(self.problem, design):
            self._mirrored.append(image)
            self._unfinished |= self._spent
            if not self._spent:
                self._add(image)
        if first and self.problem.model.budget is not None:  # a cheap model's starts went far
            for start in along_the_valley(design):
                if not self._spent and (found := source.explore(start, [design])):
                    self._add(found)
            dead_end = best.flat and best.minimum and best.minimum.settled
            if dead_end and self.problem.target.m > 1:  # one trajectory cannot rank new starts
                self._start_again(source, best)

    def _start_again(self, source: Source, best: Candidate) -> None:
        """A flat minimum may be a dead end, as where one part of a mixture has no share. Most new
        starts end on the same floor, so only those that score better are kept."""
        count = len(self._candidates)
        for start in [] if self._spent else source.starts():
            if not self._spent and (found := source.explore(start, ())):
                self._add(found)
        new, own = self._candidates[count:], best.sample
        self._candidates[count:] = [
            a for a in new if a.sample.loss < own.loss and not a.sample.is_like(own)
        ]

    def _refined(self, source: Source, design: Design, leeway: float) -> Minimum | None:
        known = [a for a in self._candidates if a.minimum and a.minimum.evidence.converged]
        known = [a for a in known if not a.flat] or known  # a flat one's design may hide a minimum
        designs = [a.minimum.design for a in known if a.minimum]
        found = refine(source, design, leeway, designs) if design.k else design
        if isinstance(found, Design):
            sample = self.problem.sample(found, self.problem.target.m / (leeway * NOISE) ** 2)
            return held_minimum(self.problem.target, found, sample) if sample else None
        if found is None:
            return None
        errors, way = np.sqrt(found.covariance.diagonal()), np.abs(found.w - design.centre)
        weak = found.unbounded | (errors > _WEAK) | (way > 2) | (not found.evidence.converged)
        design = replace(found.design.moved(found.w), size=design.size)
        if (other := self.problem.relinked(design, weak)) is not design:
            return self._refined(source, other, leeway) or found
        # Where the set would have only one or two whole values, each needs a fit of its own.
        few = design.link.integer & ~design.held & ~found.unbounded
        few &= errors * np.abs(design.link.slope(found.w)) < 0.45
        if few.any() and found.evidence.converged:
            return self._refined(source, design.holding(few, found.theta), leeway) or found
        return found

    def _refine(self, source: Source, candidate: Candidate, leeway: float) -> None:
        """While there are others to come, it may take a third of the draws that are left."""
        problem, design, before = self.problem, candidate.design, candidate.minimum
        candidate.minimum, candidate.leeway = None, leeway
        waiting = any(
            not a.minimum and self._competes(a) for a in self._candidates if a != candidate
        )
        shared = waiting or (problem.link.integer.any() and not candidate.expanded)
        left, for_images = problem.budget.remaining, 128 * problem.p
        kept = for_images * (left > 10 * for_images)
        with problem.budget.keeping(left * 2 / 3 if shared else kept):
            found = self._refined(
                source, design if before else self.problem.relinked(design), leeway
            )
        if (found := found or before) is None:
            unseen = design.k and len(problem.runs.near(design)) < 16 * design.k
            self._unfinished |= bool(unseen and self._spent and self._competes(candidate, 2))
            self._candidates.remove(candidate)
            return
        candidate.leeway += shared and found.evidence.noise > 1.2 * NOISE
        candidate.design = replace(found.design.moved(found.w), size=found.evidence.wave.size)
        self._tried.append(candidate.design)
        sample = found.evidence.sample or problem.sample(
            candidate.design, problem.target.sample_size
        )
        candidate.sample = sample or candidate.sample
        candidate.minimum = found.having(sample=candidate.sample)
        if candidate is self._best:
            problem.target.dependence = found.evidence.dependence

    def _competes(self, candidate: Candidate, margin: float = _HOPELESS) -> bool:
        return self._excess(candidate) < margin

    def _on_the_floor(self, candidate: Candidate) -> bool:
        """Of the best's flat valley, where there are no end of minima. Two show that it is one."""
        best = self._best
        alike = candidate.flat if candidate.minimum else sum(a.flat for a in self._candidates) > 1
        if candidate is best or not (best.flat and alike):
            return False
        return candidate.sample.is_like(best.sample)

    def _advance(self, source: Source) -> bool:
        """Does the most pressing piece of work. False once there is none."""
        best = self._best
        for each in sorted(filter(self._competes, self._candidates), key=self._excess):
            open_ended = each.design.held.any() and not each.expanded
            if open_ended and (each is best or each.minimum) and self._competes(each, _OUTSIDE):
                self._expand(source, each)
                return True
            if not (each.minimum or self._on_the_floor(each)):
                # Only a precise place shows whether a rival is on the floor of a flat valley.
                precise = each is best or any(a.flat for a in self._candidates)
                self._refine(source, each, 1 if precise else _RIVAL_LEEWAY)
                return True
        if best.leeway > 1:
            best.expanded = True
            self._refine(source, best, 1)
            best.leeway = 1
            return True
        if not any(a is best.design or best.design.covers(a.theta) for a in self._mirrored):
            self._look_further(source, best)
            return True
        return False

    def minima(self, source: Source) -> list[Minimum]:
        """Best first."""
        while self._candidates and self._advance(source):
            pass
        rivals = [each for each in self._candidates if each.minimum and self._competes(each)]
        rivals = [each for each in rivals if not self._on_the_floor(each)]
        if not rivals:
            return [self._lost()]
        minima = ranked([a.minimum for a in rivals if a.minimum], self.problem.starting_points[0])
        best = minima[0]
        self._basins.append(self._best.design)
        # What is missing for want of draws might move the rest: a slope, a rival, a whole value.
        lost = not best.evidence.converged or any(
            a.starved for a in minima if a is best or a.held.any()
        )
        untried = any(any(self._neighbours(a.design)) for a in rivals if self._competes(a, 2))
        loose = np.full(self.problem.p, lost or untried or self._unfinished)
        for each in filter(self._on_the_floor, self._candidates):  # a valley may turn
            loose |= each.design.excludes(best.theta) & best.design.excludes(each.design.theta)
        return [best.freeing(loose), *minima[1:]]

    def _lost(self) -> Minimum:
        """Where nothing was measured, for want of draws or of valid ones."""
        problem = self.problem
        design = Design.first(problem.link, problem.starting_points[0], np.ones(problem.p, bool))
        blocked = not self._spent
        if not (sample := problem.sample(design, 0)):
            raise InvalidSimulation
        found = held_minimum(problem.target, design, sample)
        found = found.having(converged=False, blocked=blocked)
        return replace(found, loss=sample.loss).freeing(np.ones(problem.p, bool))
