"""One descent by regression. Each stage simulates around the last estimate, fits a surface to all
the draws nearby, and moves to its minimum."""

import math
from dataclasses import replace

import numpy as np

from ...._checks import Floats, subseed
from ...inference.minimum import Minimum
from ...inference.sandwich import complement
from ...objective.objective import InvalidSimulation, Objective
from ...objective.runs import Runs
from ...objective.surface import Surface
from ...objective.target import Target
from . import design_rules
from .design import Design, stricter
from .stage import Stage

_NOISE_LIMIT = 0.28  # of a standard error, which adds 4% to it
_HESSIAN_ERROR = 0.2  # which leaves half of that in a standard error
_MARGIN = 1.15  # in draws, for the error in a measured error
# The most that a stage adds to the draws. After a step of over `_STILL` radii it adds less, so that
# the design can follow.
_GROWTH, _GROWTH_IF_MOVING, _STILL = 2, 0.6, 0.1
# A direction that is still flat after the larger of these numbers of draws is left so, and noise
# after twice as many.
_DRAWS_PER_UNKNOWN, _DRAWS_PER_ROW = 20_000, 200
_PILOT_DRAWS, _PILOT_GROWTH = 40, 1.15  # for each term of a quadratic; from stage to stage
_POINTS_PER_TERM, _FEWEST_POINTS = 3, 48  # in a stage
# What the polynomial misses at a point does not shrink with its draws, so a large stage has more
# points: the root of its draws, unless their product, which sets the time, would be above this.
_POINTS_TIMES_DRAWS = 3e7
_QUADRATIC, _CUBIC, _MOST_FOR_CUBIC = 2, 3, 6  # a cubic in more unknowns has over a hundred terms
_SHRINK_AND_GROW, _STEADY = (1 / 3, 2.5), 1.6  # factors on a design's axes in one stage
_MISFIT_THAT_MATTERS, _NARROWING, _MOST_NARROWINGS = 0.3, 0.6, 8  # the first in standard errors
_LARGE_GAIN = 0.1  # of the data's spread: a step that gains so much began far from the minimum
_TOO_NOISY = 0.5  # a Hessian's relative error, at which its sign is in doubt
_PILOTS_TO_HOLD = 8  # first stages' worth of draws, to try a held value and its neighbours
_WILD = 10  # times the data's spread and the usual squared MMD in a design
_MOST_STAGES, _MOST_BLOCKED, _RETREAT = 40, 5, 0.6
_RELAXED_RADIUS, _RELAXED_ERROR = (
    1.5,
    0.5,
)  # the least, in whole steps, for an integer to be relaxed


# Under conditions a point takes two draws for every row. So a stage has fewer points, and a track
# first settles on so many rows for each unknown and one more, in at most so many stages.
_FEWEST_WITH_ROWS, _PILOT_ROWS, _PILOT_STAGES = 24, 12, 12
_LEAST_STAGES = 1.5  # on all the rows: one, and the search's share of the budget


def _terms(p: int, degree: int) -> int:
    return math.comb(p + degree, degree)


def _points(target: Target, p: int, degree: int) -> int:
    fewest = _FEWEST_WITH_ROWS if target.conditional else _FEWEST_POINTS
    return max(fewest, _POINTS_PER_TERM * _terms(p, degree))


def _smallest_stage(target: Target, p: int) -> int:
    return 2 * _points(target, p, _QUADRATIC) * target.all_rows.round


def least_draws(objective: Objective) -> int:
    """For a track's first stage on a few rows, and its first on all."""
    whole, pilot = (
        _smallest_stage(each.target, objective.p) for each in (objective, for_piloting(objective))
    )
    return math.ceil(_LEAST_STAGES * whole) + pilot


def for_piloting(objective: Objective) -> Objective:
    return objective.on(objective.target.part(_PILOT_ROWS * (objective.p + 1)))


class Track:
    """It moves the `free` parameters, and holds the other integers where they start. A free integer
    is relaxed: it is simulated at whole values, and the polynomial runs through them."""

    def __init__(
        self, objective: Objective, theta: Floats, spreads: Floats, free: np.ndarray, seed: int
    ) -> None:
        self.objective, self._whole = for_piloting(objective), objective
        self.free, self._seed = free, seed
        self.path, self._stages_ever = [theta], 0
        self._begin(design_rules.first_design(objective.link, theta, spreads, free))

    def _begin(self, design: Design) -> None:
        self.design, self.p = design, len(design.centre)
        self.settled = False  # whether the design is where it should be, and of the right shape
        self.stages = self._strides = self._blocked = self._narrowings = 0
        self._runs = Runs.none(self.objective.target, self.p)
        self._ceiling = np.zeros((self.p, self.p))  # a metric in w, from misfits
        self._last: Stage | None = None
        self._degree = _CUBIC if self.p <= _MOST_FOR_CUBIC else _QUADRATIC
        self._fully = False  # whether a plain quadratic will no longer do
        self._narrowed = False

    @property
    def theta(self) -> Floats:
        return self.path[-1]

    @property
    def draws(self) -> int:
        """Those that still count."""
        return int(self._runs.sizes @ self.design.closeness(self._runs.points))

    @property
    def spreads(self) -> Floats:
        """Those that would start a track with a design as wide as this one's."""
        return design_rules.spreads_of(self.design, self.objective.link, self.free)

    @property
    def ended(self) -> bool:
        return self.stages >= _MOST_STAGES or self._blocked >= _MOST_BLOCKED

    @property
    def smallest_stage(self) -> int:
        return _smallest_stage(self.objective.target, self.p)

    @property
    def pilot(self) -> int:
        """The draws in a first stage."""
        return _PILOT_DRAWS * _terms(self.p, _QUADRATIC)

    def holds(self, theta: Floats, free: np.ndarray) -> bool:
        """Whether it holds the same integers, at the same values."""
        return bool((self.free == free).all() and (self.theta == theta)[~free].all())

    def needed(self, leeway: float = 1) -> float:
        """About how many more draws would leave `leeway` times the usual errors."""
        if self.ended:
            return 0
        if not self.settled or self._last is None:
            pilot = self.pilot * _PILOT_GROWTH**self.stages
            return max(pilot, self.smallest_stage, self._narrowed * _GROWTH_IF_MOVING * self.draws)
        m, sandwich, draws = self.objective.target.m, self._last.sandwich, max(1, self.draws)
        noise = self._last.noise_ratio if self.p else math.sqrt(m / draws)
        error = min(1, self._last.error)
        slopes = max(1, self.p * self.objective.target.conditional)  # that each row needs
        most = max(_DRAWS_PER_UNKNOWN * self.p, _DRAWS_PER_ROW * m * slopes)
        for_hessian = min((error / _HESSIAN_ERROR) ** 2, most / _MARGIN / draws)
        for_gradient = (
            0 if sandwich.flat.size else min((noise / _NOISE_LIMIT) ** 2, 2 * most / draws)
        )
        growth = max(for_hessian, for_gradient) / leeway**2
        return max(self.smallest_stage, draws * (_MARGIN * growth - 1)) if growth > 1 else 0

    def next_size(self, leeway: float = 1) -> float:
        if not self.settled or self._last is None:
            return self.needed(leeway)
        growth = _GROWTH if self._last.step < _STILL else _GROWTH_IF_MOVING
        return min(self.needed(leeway), max(growth * self.draws, self.smallest_stage))

    def _full(self, theta: Floats) -> Floats:
        """Values of the free parameters, with the others'."""
        points = np.tile(self.theta, (*theta.shape[:-1], 1))
        points[..., self.free] = theta
        return points

    def _simulate(self, size: float) -> Runs:
        """Adds to the runs, and gives those to fit."""
        design, last, target = self.design, self._last, self.objective.target
        seed = subseed(self._seed, "stage", self._stages_ever)
        degree = self._degree if self.settled or self._fully else _QUADRATIC
        size /= (rows := target.all_rows.round)
        count = max(
            _points(target, self.p, degree),
            min(math.sqrt(size), _POINTS_TIMES_DRAWS / size) * bool(self.p),
        )
        n = 2 ** max(1, int(math.log2(max(1, size / count))))
        crowded = bool(
            last
            and self.settled
            and not target.conditional  # where the noise is in the slopes
            and not last.sandwich.flat.size
            and last.sandwich.worst_error / _HESSIAN_ERROR < last.noise_ratio / _NOISE_LIMIT
        )
        points = design.points(int(size) // n, crowded, np.random.default_rng(seed))
        draws = self.objective.draw(
            self._full(points), n * rows, subseed(seed, "draws"), apart=True
        )
        earlier = self._runs.only(design.closeness(self._runs.points) > 0)
        runs = earlier.plus(points, draws)
        if len(runs.points) == len(earlier.points) > 0:  # it worked here before, so it has broken
            raise InvalidSimulation
        self._runs = runs = runs.only(design.closeness(runs.points) > 0)
        # A few points with absurd output would swamp the rest.
        distances = runs.products.diagonal() + target.own_term
        usual = abs(np.median(distances)) if distances.size else 0
        return runs.only(distances < _WILD * (usual + max(target.scale, runs.spread)))

    def advance(self, size: float) -> None:
        """One stage, of at most `size` draws."""
        self._stage(size)
        if self.objective is not self._whole and self._last is not None:
            spare = self.objective.budget.remaining - _smallest_stage(self._whole.target, self.p)
            if (
                self.settled
                or self.ended
                or self.stages >= _PILOT_STAGES
                or spare < self.next_size()
            ):
                self.objective, blocked = self._whole, self._blocked
                self._begin(self.design)
                self._blocked = min(blocked, _MOST_BLOCKED - 1)

    def _stage(self, size: float) -> None:
        self.stages, self._stages_ever = self.stages + 1, self._stages_ever + 1
        design, runs = self.design, self._simulate(size)
        offsets, closeness = design.offsets(runs.points), design.closeness(runs.points)
        if len(offsets) < 2 * _terms(self.p, _QUADRATIC):
            self._retreat(offsets)
            return

        self._last = stage = self._fit(runs, offsets, closeness)
        self.path.append(self._full(design.link.theta(stage.w)))
        if not self.p:
            self.settled = True
            return
        self._redesign(stage)
        self._hold_integers(stage)

    def _fit(self, runs: Runs, offsets: Floats, closeness: Floats) -> Stage:
        """A quadratic until the track settles or that fails, and then the full polynomial."""

        def fitted(degree: int, anchored: bool) -> Stage:
            return Stage.of(Surface(runs, offsets, closeness, degree, anchored), self.design)

        if (
            not (self.settled or self._fully)
            and not (stage := fitted(_QUADRATIC, False)).misfit.size
        ):
            return stage
        self._fully = True
        stage = fitted(
            self._degree if len(offsets) >= 2 * _terms(self.p, self._degree) else _QUADRATIC, True
        )
        # Where a bound leaves points on one side only, its slopes can be mostly noise. A lower
        # degree then serves, if it passes the test. So it does for one unknown, but among several
        # its bias could pass for a slope along a flat valley.
        for degree in range(_QUADRATIC, 0, -1):
            if stage.error < _TOO_NOISY or not (self.design.cut or self.p == 1):
                break
            lower = fitted(degree, False)
            if lower.error < stage.error and not lower.misfit.size:
                stage = lower
        return stage

    def _retreat(self, valid: Floats) -> None:
        """Towards the valid points, when there are too few to fit."""
        design = self.design
        centre = design.link.clip(design.at(valid.mean(0))) if len(valid) else design.centre
        self.design = Design(design.link, centre, _RETREAT * design.shape)
        self._blocked, self.settled = self._blocked + 1, False

    def _narrow(self, stage: Stage) -> None:
        """Along the order in which the misfit is clearest: a parameter, an axis, or the radius."""
        design, worst = stage.design, int(stage.misfit.significance.argmax())
        across = np.vstack([design.shape, np.eye(self.p)])[worst : worst + 1]
        across = across / np.linalg.norm(across) if across.size else np.eye(self.p)
        across, widest = (
            across @ design.rate / _NARROWING,
            design_rules.widest(design.link, self.objective.target),
        )
        self._ceiling = stricter(widest + self._ceiling, across.T @ across) - widest
        self._narrowings += 1

    def _redesign(self, stage: Stage) -> None:
        design, surface = stage.design, stage.surface
        self._blocked += stage.blocked
        self._strides = 0 if stage.interior or stage.blocked else self._strides + 1
        fails = stage.misfit.size > _MISFIT_THAT_MATTERS
        self._narrowed = fails and stage.interior and self._narrowings < _MOST_NARROWINGS
        if self._narrowed:
            self._narrow(stage)
        # On a long way down, the design widens, and with it the steps.
        natural = design_rules.natural_metric(surface, stage.u) / 2 ** max(0, self._strides - 1)
        link = design_rules.suitable_link(self.objective, self.free, stage, self.path[0])
        centre, stretch = replace(design, centre=stage.w).conversion(link)
        self._ceiling = self._ceiling / stretch / stretch[:, None]
        moved = Design(link, centre, design.shape * stretch[:, None])
        limit = (
            moved.shape.T
            @ (design_rules.widest(link, self.objective.target) + self._ceiling)
            @ moved.shape
        )
        metric = np.eye(self.p) / _RETREAT**2 if stage.blocked else stricter(limit, natural)
        self.design, factors = moved.towards(metric, _SHRINK_AND_GROW)
        steady = self.stages > 1 and np.abs(np.log(factors)).max() < math.log(_STEADY)
        falling = stage.gain > _LARGE_GAIN * surface.runs.scale
        self.settled = (
            stage.interior
            and not falling
            and not self._narrowed
            and bool(steady or (self.settled and stage.error < self.p))
        )

    def _hold_integers(self, stage: Stage) -> None:
        """Those whose single steps are too long to smooth over."""
        design, sandwich = self.design, stage.sandwich
        radii = design.link.slope(design.centre) / np.linalg.norm(design.rate, axis=0)
        errors = stage.design.link.slope(stage.w) * np.linalg.norm(
            sandwich.axes * sandwich.deviations, axis=1
        )
        sharp = (errors < _RELAXED_ERROR) & (self.settled and not sandwich.flat.size)
        held = design.link.integer & stage.interior & (sharp | (radii < _RELAXED_RADIUS))
        if held.any() and self.objective.budget.remaining > _PILOTS_TO_HOLD * self.pilot:
            shape = design.shape[~held] @ complement(design.shape[held].T)
            self.free = self.free.copy()
            self.free[self.free] = ~held
            self.path.append(np.where(self.free, self.theta, self.theta.round()))
            self._begin(Design(design.link.only(~held), design.centre[~held], shape))

    def minimum(self) -> Minimum | None:
        """None if no surface has been fitted to all the rows."""
        if self._last is None or self.objective is not self._whole:
            return None
        found = self._last.minimum(self.objective, self.free, np.array(self.path))
        stuck = self._blocked >= _MOST_BLOCKED
        return replace(found, converged=False, met_invalid=True) if stuck else found
