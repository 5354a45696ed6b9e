"""The default optimiser for a black box, and for whole numbers: a global search, and then descents
by regression that share the draws. Each value of an integer has its own."""

import math
from dataclasses import replace

import numpy as np

from ...._checks import Floats, subseed
from ....kernels import Riesz
from ...inference.failures import check_failures
from ...inference.minimum import Minimum
from ...inference.ranking import excess
from ...objective.objective import InvalidSimulation, Objective
from .evolution import evolve, first_round, for_searching, measure
from .lattice import carried_on, untried_neighbours
from .track import Track, for_piloting, least_draws

# Standard errors worse than the best: outside the 95% set, the 99% set, and any usual set.
_BEATEN, _OUTSIDE, _HOPELESS = 2.0, 2.8, 4.0
_RIVAL_LEEWAY = 2.0  # times the usual errors, for a rival that only larger sets take in
_MOST_RIVALS, _MOST_TRACKS = 3, 64  # from the search, and with the integers' values
_RIVAL_STAGES = 10  # for a rival to settle in
# Radii of a track's design: a point that is further off may be in another basin, and a track that
# is nearer has joined it.
_ELSEWHERE, _JOINED = 1.5, 0.7
# In units of the data's spread: how far above the best a searched point's loss may be, as the
# search saw it and when it is measured again, to be worth a descent.
_PROMISING, _STILL_PROMISING, _SECOND_DRAWS, _MOST_MEASURED = 0.5, 0.25, 32, 8
_RIVAL_SHARE = 0.005  # of the budget: if a first stage takes more, draws are short
_KEPT_BACK = 0.35  # the share of the budget that rivals cannot have before they settle
_PILOT_SHARE = 1 / 12  # the most of the budget that an unsettled stage takes
_LAST_STAGE = 1.6  # a stage takes all that is left, if that is at most so many times its size
_USUAL_DRAWS, _USUAL_ROWS = 25, 150  # for each unknown and row, and the fewest rows: a first guess
# A rival is given up if, after so many stages, its loss's error is still over this share of the
# data's spread and so many times the best's. Its output then has far heavier tails than the data.
_STAGES_TO_MEASURE, _NOISY, _NOISIER = 4, 0.1, 3
_SLACK = 2  # whole steps from a track's values, which its neighbours will reach if they should
_LOST, _LEADERS = 0.3, 5  # a squared MMD in units of the data's spread, of the search's best few
_ROOM = 2  # times the least budget, to advise
_FEW_VALUES = 16  # an integer with more starts relaxed


class _Race:
    def __init__(self, objective: Objective, seed: int) -> None:
        self.objective, self.seed, self.budget = objective, seed, objective.budget
        self.allowance = self.budget.remaining
        self.budget.usual = _USUAL_DRAWS * objective.p * max(_USUAL_ROWS, objective.target.m)
        self.scout = for_searching(objective)
        least = first_round(self.scout) + least_draws(objective)
        if objective.target.conditional and self.allowance < least:
            raise ValueError(
                f"A budget of {objective.model.budget:,} is too small for {objective.target.m:,} "
                "rows with conditions, each of which needs its own draws. Give "
                f"{_ROOM * least:,} or more."
            )
        self.population = evolve(self.scout, subseed(seed, "search"))
        self.untried, self.measured = np.ones(len(self.population.points), bool), 0
        link = objective.link
        self.free = ~link.integer | (link.upper - link.lower > _FEW_VALUES)
        self.tracks: list[Track] = []
        self.minima: dict[Track, Minimum] = {}
        self.joined: set[Track] = set()
        self.rivals = -1  # the first track is none
        self._guide()
        self._from_search(0)

    def _guide(self) -> None:
        """A bounded kernel is flat far from the data, where the energy score still points the way.
        So a descent of that moves the search's best point."""
        objective, target = self.objective, self.objective.target
        points, losses, spreads = self.population
        near = np.median(losses[:_LEADERS]) + target.own_term < _LOST * target.scale
        if near or isinstance(target.kernel, Riesz):
            return
        energy = for_piloting(objective.on(target.under(Riesz())))
        track = Track(energy, points[0], spreads[0], self.free, subseed(self.seed, "guide"))
        while (
            not (track.settled or track.ended)
            and self.budget.remaining - track.next_size() > self.allowance / 2
        ):
            track.advance(track.next_size())
        spreads[0] = np.where(track.free, track.spreads, spreads[0])
        points[0] = objective.link.rounded(track.theta)

    def _start(self, theta: Floats, spreads: Floats, free: np.ndarray) -> None:
        seed = subseed(self.seed, "track", len(self.tracks))
        self.tracks.append(Track(self.objective, theta, spreads, free, seed))

    def _from_search(self, index: int) -> None:
        # The neighbours of a lone point may be in other basins.
        spreads = np.minimum(
            self.population.spreads[index], self.best.spreads if self.best else math.inf
        )
        self._start(self.population.points[index], spreads, self.free)
        self.untried[index], self.rivals = False, self.rivals + 1

    @property
    def best(self) -> Track | None:
        """The lowest for sure, of those that have reached a minimum if any has."""

        def merit(track: Track) -> tuple[bool, float]:
            own = self.minima[track]
            return not (own.converged or track.ended), own.loss + own.loss_error

        return min(self.minima, key=merit, default=None)

    def _above(self, track: Track) -> float:
        """In standard errors of the paired test."""
        if (best := self.best) is None or track not in self.minima:
            return math.inf
        own, scale = self.minima[track], self.objective.target.scale
        noisy = own.loss_error > max(_NOISY * scale, _NOISIER * self.minima[best].loss_error)
        if noisy and track.stages >= _STAGES_TO_MEASURE:
            return math.inf
        dependence = self.objective.target.dependence
        return excess(own.sample, own.loss, own.loss_error, self.minima[best], dependence)

    def _distances(self, track: Track, points: Floats, slack: int = 0) -> Floats:
        """In radii of its design, and infinite where an integer that it holds differs by more
        than `slack`."""
        same = (np.abs(points.round() - track.theta)[:, ~track.free] <= slack).all(1)
        offsets = track.design.offsets(points[:, track.free])
        return np.where(same, np.linalg.norm(offsets, axis=1), math.inf)

    def _has_joined(self, track: Track, other: Track) -> bool:
        """Whether each is well within the other's design, and the other is further on."""
        apart = max(
            self._distances(a, b.theta[None])[0] for a, b in ((track, other), (other, track))
        )
        return other.settled and other.draws >= track.draws and apart < _JOINED

    def _advance(self, track: Track, size: float) -> None:
        track.advance(min(size, self.budget.remaining))
        if any(self._has_joined(track, each) for each in self.minima if each is not track):
            self.joined.add(track)
            self.minima.pop(track, None)
        elif minimum := track.minimum():
            self.minima[track] = minimum
            if track is self.best:
                check_failures(self.objective, minimum)

    def _can_explore(self) -> bool:
        return not self.minima or self.budget.remaining >= _KEPT_BACK * self.allowance

    def _is_unsettled(self, track: Track) -> bool:
        if (
            track.settled
            or track.ended
            or track in self.joined
            or self.budget.remaining < track.smallest_stage
        ):
            return False
        if track is self.best or not self.minima or track is self.tracks[0]:
            return True
        beaten = (
            track in self.minima and self.minima[track].converged and self._above(track) > _HOPELESS
        )
        return (
            not beaten
            and self._can_explore()
            and (track.stages < _RIVAL_STAGES or self._above(track) < 0)
        )

    def _add_neighbour(self) -> bool:
        for track in sorted(self.minima, key=self._above):
            if self._above(track) < _OUTSIDE:
                for theta in untried_neighbours(track, self.tracks):
                    self._start(carried_on(track, theta, self.minima), track.spreads, track.free)
                    return True
        return False

    def _level(self, track: Track) -> float:
        """Its loss, on the rows that the search saw."""
        if self.scout is self.objective:
            return self.minima[track].loss
        seen = self.objective.target.chosen(self.scout.target.m)
        return float(self.minima[track].sample.row_scores[seen].mean())

    def _promises(self, theta: Floats, best: Track, short: bool) -> bool:
        """When draws are `short`, there must also be a hill on the way to the best."""
        link, scale = self.objective.link, self.objective.target.scale
        middle = link.rounded(link.theta((link.locate(theta) + link.locate(best.theta)) / 2))
        seed, level = subseed(self.seed, "second look", self.measured), self._level(best)
        own, *between = measure(
            self.scout, np.array([theta, middle][: 1 + short]), _SECOND_DRAWS, seed
        )
        margin = _STILL_PROMISING * scale
        apart = not short or not between[0] < max(own, level) + margin
        return own < level - margin or (own < level + margin and apart)

    def _add_rival(self) -> bool:
        """The best searched point that no track accounts for, if it could be as good."""
        points, losses, _ = self.population
        scale, best = self.objective.target.scale, self.best
        level = self._level(best) if best else math.inf
        short = self.tracks[0].pilot > _RIVAL_SHARE * self.allowance
        elsewhere = np.all(
            [self._distances(each, points, _SLACK) > _ELSEWHERE for each in self.tracks], 0
        )
        for index in np.flatnonzero(
            self.untried & elsewhere & (losses < level + _PROMISING * scale)
        ):
            if (
                self.rivals >= _MOST_RIVALS
                or self.measured >= _MOST_MEASURED
                or self.budget.remaining < 2 * _SECOND_DRAWS
            ):
                break
            self.untried[index], self.measured = False, self.measured + 1
            if not best or self._promises(points[index], best, short):
                self._from_search(int(index))
                return True
        return False

    def _leeways(self) -> dict[Track, float]:
        """Of the tracks that need more draws. Along a flat direction there are no end of minima,
        and the set has none anyway."""
        best = self.best
        flat = best is not None and self.minima[best].sandwich.flat.size
        leeways = {
            each: 1 if self._above(each) < _BEATEN else _RIVAL_LEEWAY
            for each in self.minima
            if self._above(each) < _OUTSIDE and each.smallest_stage <= self.budget.remaining
            if each is best or not (flat and best and each.holds(best.theta, best.free))
        }
        return {each: leeway for each, leeway in leeways.items() if each.needed(leeway)}

    def step(self) -> bool:
        """False once there is nothing to do, or no budget to do it."""
        budget = self.budget
        if track := next(filter(self._is_unsettled, self.tracks), None):
            size = max(track.smallest_stage, min(track.next_size(), _PILOT_SHARE * self.allowance))
            size = max(size, min(track.next_size(), track.draws / 2))
            budget.expect(size)
            self._advance(
                track, size if budget.remaining > size + track.smallest_stage else budget.remaining
            )
            return True
        if (
            self._can_explore()
            and len(self.tracks) < _MOST_TRACKS
            and (self._add_neighbour() or self._add_rival())
        ):
            return True
        if not (leeways := self._leeways()):
            return False
        budget.expect(sum(each.needed(leeway) for each, leeway in leeways.items()), planned=True)
        track = min(leeways, key=lambda each: each.draws * leeways[each])
        size, share = track.next_size(leeways[track]), budget.remaining / len(leeways)
        self._advance(
            track, max(track.smallest_stage, size if _LAST_STAGE * size < share else share)
        )
        return True

    def _is_open(self, track: Track) -> bool:
        """Whether a value next to it might belong in the set, for all that was simulated."""
        known = [
            each
            for each in self.tracks
            if each.ended or (each in self.minima and self.minima[each].converged)
        ]
        return any(True for _ in untried_neighbours(track, known))

    def results(self) -> list[Minimum]:
        if (best := self.best) is None:
            raise InvalidSimulation
        lowest = self.minima[best]
        twins = [
            each
            for each in self.minima
            if lowest.sandwich.flat.size and each.holds(best.theta, best.free)
        ]
        others = [
            each
            for each in self.minima
            if each is not best and each not in twins and self._above(each) < _HOPELESS
        ]
        if any(self._is_open(each) for each in (best, *others) if self._above(each) < _BEATEN):
            lowest = replace(
                lowest, sandwich=replace(lowest.sandwich, flat=np.eye(self.objective.p))
            )
        return [lowest, *(self.minima[each] for each in others)]


def race(objective: Objective, seed: int) -> list[Minimum]:
    """The distinct minima, in no order."""
    contest = _Race(objective, seed)
    while contest.step():
        pass
    return contest.results()
