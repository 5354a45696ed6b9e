"""From one start to one minimum, in stages.

Each stage draws on the design, makes statistics of all the draws within its reach, moves to where
their means match the data's, and reshapes the design there. A descent first explores, on few draws
and always by the Fisher statistics. Once it has settled it measures, under the fit's own kernel,
until simulation noise is a small part of the standard error.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ...._blas import one_thread
from ...._checks import TINY, Floats, subseed
from ...fisher.kernel import Fisher
from ...objective.objective import InvalidSimulation, Objective
from ...objective.sensitivity import near_bounds
from . import effort, reshaping
from .design import Design
from .equations import Equations
from .measure import Measure
from .pool import Batch, Pool, simulated
from .stage import Stage
from .surface import terms_for

# The first design's width is this share of the start's size, or of 1 for a start near zero; and at
# most the second on a log or logit scale. Several unknowns share it: a design that blurs the
# output's shape sees little in it, and would stay wide for that reason.
_FIRST_SHARE, _FIRST_WIDTH = 1 / 3, 0.5
# Points in a stage. What the quadratic misses at one does not shrink with its draws, so there are
# many; but each is a call to the simulator.
_FEWEST_POINTS, _MOST_POINTS, _DRAWS_PER_POINT = 32, 400, 24
# A stage is fitted only if it has this share of the fewest points, after leaving out invalid ones.
_USABLE = 0.6
_MOST_STAGES, _MOST_BLOCKED = 80, 6  # a usual descent takes ten stages, and is never blocked
# A step is short if it is under `_CALM` of the design's radius. The design is steady if no width
# changes by a factor of `_STEADY`.
_CALM, _STEADY = 0.6, 1.7
# A descent has settled if its statistics match the data's within so many standard deviations, and
# their variances within this factor; or if it has moved half as far for so many stages.
_NEAR, _ALIKE, _PATIENCE = 0.25, 3, 3
# Two steps go the same way if the cosine between them is above this.
_ONWARDS = 0.5
# A design that is too wide is narrowed by the first factor at each stage, down to the second.
_NARROWING, _NARROWEST = 0.6, 0.15
# The limit on a design's width is raised by this factor once so many draws have shown no slope.
_FREEDOM, _FREED_AFTER = 2, 4000
# A parameter with a standard error above `_WEAK` on the log scale is checked for being near its
# bound. It is checked again after moving by `_MOVED`.
_WEAK, _MOVED = 0.4, 0.7
# A point counts as invalid if most of its `_VOTERS` nearest neighbours were. The design then
# shrinks by `_RETREAT`.
_VOTERS, _RETREAT = 3, 0.5


@dataclass
class Draws:
    """What the descents of one fit share."""

    objective: Objective
    seed: int
    batches: list[Batch] = field(default_factory=list)
    invalid: list[Floats] = field(default_factory=list)

    def keep(self, batch: Batch) -> int:
        """Gives the number of valid points."""
        valid = batch.valid
        self.batches += [batch.only(valid)] * bool(valid.any())
        self.invalid += list(batch.theta[~valid])
        return int(valid.sum())

    def next_seed(self) -> int:
        return subseed(self.seed, "stage", self.objective.budget.used)


def fewest_points(p: int) -> int:
    """About twice the regression's terms, in two halves of opposite pairs."""
    return max(_FEWEST_POINTS, 4 * math.ceil((terms_for(p) + p) / 2))


def first_design(objective: Objective, theta: Floats, free: np.ndarray) -> Design:
    link = objective.link.only(free)
    w = link.locate(theta[free])
    sizes = _FIRST_SHARE * np.maximum(np.abs(theta[free]), 1) / np.abs(link.slope(w))
    sizes = np.where(link.linear, sizes, np.minimum(sizes, _FIRST_WIDTH)) / len(w) ** effort.SHARING
    sizes = np.where(link.integer, _FIRST_WIDTH, sizes)
    return Design(link, w, np.diag(sizes))


class Descent:
    """It moves the `free` parameters, and holds the rest, which are integers."""

    def __init__(
        self, draws: Draws, theta: Floats, free: np.ndarray, design: Design | None = None
    ) -> None:
        self.draws, self.objective, self.free = draws, draws.objective, free
        self.design = design or first_design(self.objective, theta, free)
        self.p, self.path = int(free.sum()), [theta]
        self.kernel: Fisher | None = None  # None stands for the target's fixed kernel
        # settled: it has finished exploring. matched: the statistics agree with the data's.
        # interior: its last step was short and not cut. blocked: that step led to invalid points.
        # steady: the design has stopped changing.
        self.settled = self.matched = self.interior = self.blocked = self.steady = False
        self.hindered = False  # whether the last step that it tried led to invalid points
        self.stages = self.setbacks = self._waited = 0
        self.spent, self._narrowing, self._freedom = 0.0, 1.0, 1.0
        self.stage: Stage | None = None
        self.measure: Measure | None = None
        self._move: Floats | None = None  # the last step in θ, if it was cut short
        self._probed = np.full(self.p, np.inf)

    @property
    def theta(self) -> Floats:
        return self.path[-1]

    @property
    def ended(self) -> bool:
        return self.stages >= _MOST_STAGES or self.stuck

    @property
    def stuck(self) -> bool:
        return self.setbacks >= _MOST_BLOCKED

    @property
    def least_size(self) -> int:
        """Of its next stage."""
        rows = self.objective.target.all_rows.round if self.settled else 1
        return fewest_points(self.p) * 2 * rows

    @property
    def measured(self) -> bool:
        return self.measure is not None

    @property
    def size(self) -> int:
        """The draws that its last stage used."""
        return self.stage.pool.size if self.stage else 0

    def holds(self, theta: Floats) -> bool:
        """Whether θ has the integers that it holds."""
        return bool((theta == self.theta)[~self.free].all())

    def full(self, theta: Floats) -> Floats:
        """Values of the free parameters, with the others'."""
        points = np.tile(self.theta, (*theta.shape[:-1], 1))
        points[..., self.free] = theta
        return points

    def within(self, design: Design, theta: Floats) -> np.ndarray:
        held = (theta[:, ~self.free] == self.theta[~self.free]).all(1)
        return held & design.reaches(design.offsets(theta[:, self.free]))

    def nearby(self) -> Pool:
        pool = Pool(self.draws.batches)
        pool = pool.in_rounds(self.objective.target.all_rows.round) if self.settled else pool
        return pool.only(self.within(self.design, pool.theta)) if pool.batches else pool

    def batch(self, design: Design, size: float, seed: int, extent: float = 1) -> Batch:
        rows = self.objective.target.all_rows.round if self.settled else 1
        count = max(fewest_points(self.p), min(_MOST_POINTS, size / _DRAWS_PER_POINT))
        n = 2 * rows * max(1, int(size / count / (2 * rows)))
        count = max(4, 4 * int(size / n / 4))
        points = self.full(design.points(count, np.random.default_rng(seed), extent))
        return simulated(self.objective, points, n, subseed(seed, "draws"), not self.settled)

    def plan(self, leeway: float = 1) -> tuple[float, float]:
        """The draws for its next stage, and the extent of their design. None are needed once its
        errors are within `leeway` times the usual."""
        if self.ended:
            return 0, 1
        if self.measure is None:
            return self.least_size, 1
        most = effort.most_draws(self.objective, self.p, self.kernel) / leeway**2
        if self.spent > effort.OVERRUN * most:
            return 0, 1
        more, extent = effort.growth(self.measure, self.kernel, self.size, most, leeway)
        # A measure that is precise already stands, though its design might be bettered.
        if not self.interior or (not self.steady and (more or self._is_growing(most))):
            # Not a share of the pool alone, which shrinks with the design and lets noise steer it.
            moving = effort.WHILE_MOVING * min(most, self.size + self.spent)
            return max(self.least_size, moving), 1
        return (max(self.least_size, more * self.size) if more else 0), extent

    def _is_growing(self, most: float) -> bool:
        """Whether a wider design may yet show a slope that is lost in noise."""
        return bool(self.measure and self.measure.flat.size and self.spent < most)

    def advance(self, size: float, extent: float = 1) -> None:
        """One stage, with at most `size` new draws."""
        self.stages, self.spent = self.stages + 1, self.spent + size * self.settled
        broken = False
        if size >= self.least_size:
            self.draws.keep(batch := self.batch(self.design, size, self.draws.next_seed(), extent))
            broken = batch.shows_an_outage
        pool, design, target = self.nearby(), self.design, self.objective.target
        if len(pool.sizes) < _USABLE * fewest_points(self.p):
            self._retreat(pool)
            return
        if broken:
            raise InvalidSimulation
        self.stage = stage = Stage(target, design, pool, design.offsets(pool.theta[:, self.free]))
        kernel = self.kernel if self.settled else Fisher()
        wanted = self._narrowing * effort.wanted_slope(target, self.p, kernel, pool.size)
        with one_thread():
            self._solve(stage, wanted)
        self._relink(stage, wanted)

    def _solve(self, stage: Stage, wanted: float) -> None:
        equations = stage.equations(self.kernel) if self.settled else stage.fisher
        u, cut = equations.solution
        self.blocked = not self._is_valid(stage, u)
        if self.blocked:
            u = stage.offsets[np.square(stage.offsets - u).sum(1).argmin()]
        self.setbacks += self.blocked
        # A stage that sees no slope takes no step, which does not show that the way is clear.
        self.hindered = self.blocked or (self.hindered and not u.any())
        self.interior = not (cut or self.blocked) and bool(u @ u < _CALM**2 * self.p)
        if self.settled:
            self.measure = Measure(equations, u, self.objective.target)
        self._redesign(stage, u, cut, wanted)
        self.path.append(self.full(self.design.link.theta(self.design.centre)))
        self.settled = self.settled or self._has_arrived(equations, u)

    def _has_arrived(self, equations: Equations, u: Floats) -> bool:
        """A short step may be the first of many, or be short only because a slope is unseen."""
        combinations, sizes, _, axes = equations.slopes(u)
        moved, left = np.abs([sizes * (u @ axes), combinations @ equations.at(u)[0]]).max(1)
        spreads = equations.measured.data.var(0).sum() / (equations.measured.total.trace() + TINY)
        self._waited = (self._waited + self.steady) * bool(self.interior and moved < _NEAR / 2)
        self.matched = max(moved, left) < _NEAR and 1 / _ALIKE < spreads < _ALIKE
        return self.steady and self.interior and bool(self.matched or self._waited >= _PATIENCE)

    def _is_valid(self, stage: Stage, u: Floats) -> bool:
        """By the nearest points' vote."""
        if not self.draws.invalid:
            return True
        invalid = np.array(self.draws.invalid)
        invalid = stage.design.offsets(invalid[self.within(stage.design, invalid)][:, self.free])
        distances = np.square(np.concatenate([invalid, stage.offsets]) - u).sum(1)
        nearest = np.argsort(distances, kind="stable")[:_VOTERS]
        return bool(2 * (nearest < len(invalid)).sum() < _VOTERS)

    def _retreat(self, pool: Pool) -> None:
        """Towards the valid points, when there are too few to fit."""
        design = self.design
        u = design.offsets(pool.theta[:, self.free]).mean(0) if pool.batches else 0 * design.centre
        self.design = Design(design.link, design.link.clip(design.at(u)), _RETREAT * design.shape)
        self.setbacks += 1

    def _redesign(self, stage: Stage, u: Floats, cut: bool, wanted: float) -> None:
        design, stride = stage.design, None
        if cut and self._move is not None and not self.blocked:
            before = design.rate @ (self._move / design.link.slope(design.centre))
            if before @ u > _ONWARDS * np.linalg.norm(before) * np.linalg.norm(u):
                stride = u
        move = design.link.theta(design.at(u)) - design.link.theta(design.centre)
        self._move = move if cut else None
        if self.measure:
            fisher = Measure(stage.fisher, u, stage.target)
            too_wide = fisher.roughness.any() or (self.steady and stage.masks_noise)
            too_wide |= self.interior and fisher.loses_a_slope
            too_wide |= self.kernel is None and self.measure.noisy_rim
            if too_wide and self._narrowing > _NARROWEST:
                self.interior = False  # this measure is not to be the last
                wanted *= max(_NARROWING, _NARROWEST / self._narrowing)
                self._narrowing = max(_NARROWING * self._narrowing, _NARROWEST)
            if self.spent > _FREED_AFTER and fisher.flat.size:
                self._freedom = _FREEDOM
        limits = reshaping.widest(self.objective, design, self.free)
        limits *= self._freedom * self._narrowing
        new = reshaping.reshaped(stage.fisher, u, stage.reach, wanted, limits, stride)
        if self.blocked:
            new = replace(new, shape=_RETREAT * design.shape)
        factors = np.linalg.svd(design.rate @ new.shape, compute_uv=False)
        self.steady = bool(np.abs(np.log(factors)).max() < math.log(_STEADY))
        self.design = new

    def _relink(self, stage: Stage, wanted: float) -> None:
        """The log scale suits a bound where the model breaks down, such as a rate of zero. Where
        the output hardly changes on the way to the bound, it would stretch an interval without
        end. Linear coordinates are in units of the error from one observation."""
        design, link, objective = self.design, self.design.link, self.objective
        theta, widths = link.theta(design.centre), design.widths * np.abs(link.slope(design.centre))
        room = np.minimum(theta - link.lower, link.upper - theta)
        linear = link.linear & ((room < widths) | np.isinf(room))
        slopes = stage.fisher.slopes(0 * theta)
        errors = stage.design.shape @ slopes.axes / (slopes.sizes + slopes.errors)
        weak = np.linalg.norm(errors, axis=1) > _WEAK * math.sqrt(objective.target.m)
        weak &= ~(link.linear | link.integer) & (np.abs(design.centre - self._probed) > _MOVED)
        if weak.any() and self.measured and objective.budget.remaining > 4 * self.least_size:
            asked = np.zeros_like(self.free)
            asked[self.free] = weak
            seed = subseed(self.draws.next_seed(), "bounds")
            point = objective.link.rounded(self.full(theta))
            linear |= near_bounds(objective, point, asked, seed)[self.free]
            self._probed = np.where(weak, design.centre, self._probed)
        self.steady &= bool((linear == link.linear).all())
        self.design = design.under(link.with_linear(linear, widths / wanted))
