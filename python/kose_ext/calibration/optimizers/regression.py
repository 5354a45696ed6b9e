"""One descent by regression. Each stage simulates around the last estimate, fits a surface to all
the draws nearby, and moves to its minimum."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._checks import TINY, Floats, subseed
from ..inference.minimum import Minimum
from ..inference.misfit import Misfit, misfit
from ..inference.sandwich import Sandwich, complement
from ..objective.objective import Derivatives, Objective
from ..objective.runs import Runs
from ..objective.surface import Surface, principal
from . import design_rules
from .design import Design, stricter

_NOISE_LIMIT = 0.28  # of a standard error, which adds 4% to it
_HESSIAN_ERROR = 0.2  # Σ̂ errs with it, so a standard error's is half this
_MARGIN, _GROWTH, _GROWTH_IF_MOVING = (
    1.15,
    2,
    0.6,
)  # in draws: for the error in a measured error; the most in one stage
# A direction that is still flat after the larger of these numbers of draws is left so.
_DRAWS_PER_UNKNOWN, _DRAWS_PER_ROW = 20_000, 200
_PILOT_DRAWS, _PILOT_GROWTH = 40, 1.15  # for each term of a quadratic; from stage to stage
_POINTS_PER_TERM, _FEWEST_POINTS = 3, 48
_MOST_FOR_CUBIC = 6  # unknowns: a cubic in more has over a hundred terms
_LONGEST_STEP, _INTERIOR, _STILL = 0.8, 0.6, 0.1  # of the design's radius
_SIGNIFICANT = 2  # standard errors of its own, for a curvature to count
_SHRINK_AND_GROW, _STEADY = (1 / 3, 2.5), 1.6  # factors on a design's axes in one stage
_MISFIT_THAT_MATTERS, _NARROWING, _MOST_NARROWINGS = 0.3, 0.6, 8  # the first in standard errors
_WILD = 10  # times the data's spread and the usual squared MMD in a design
_MOST_STAGES, _MOST_BLOCKED, _RETREAT = 40, 5, 0.6
_VOTERS, _HALVINGS = 3, 4  # the nearest points, which say if a step's end is valid
_RELAXED_RADIUS, _RELAXED_ERROR = 1.5, 1  # in whole steps: the least for an integer to stay relaxed


class Fitted(NamedTuple):
    """The end of a stage."""

    design: Design
    surface: Surface
    u: Floats
    derivatives: Derivatives
    sandwich: Sandwich
    misfit: Misfit
    blocked: bool  # whether invalid points cut the step short

    @property
    def w(self) -> Floats:
        return self.design.link.clip(self.design.at(self.u))

    @property
    def interior(self) -> bool:
        return bool(np.linalg.norm(self.u) < _INTERIOR) and not self.blocked

    @property
    def noise_ratio(self) -> float:
        return self.sandwich.noise_ratio(self.derivatives.replicates.gradients)

    def measure(self, w: Floats) -> Derivatives | None:
        """None beyond the design."""
        u = self.design.rate @ (w - self.design.centre)
        return self.surface.derivatives(u, self.design.rate) if u @ u <= 1 else None


def _lowest(surface: Surface, design: Design) -> Floats:
    """The surface's minimum within the trust region and the bounds. A doubtful curvature is raised
    to a safe positive one, so that noise alone leads nowhere."""
    from scipy import optimize

    origin = np.zeros(len(design.centre))
    curvatures, errors, axes = principal(surface.hessians(origin))
    safe = np.maximum(np.abs(curvatures), _SIGNIFICANT * errors)
    if not (safe > 0).all():
        return origin
    # In v, the damped loss is about ½ ‖v‖², and the trust region's narrowest radius about 1.
    size, base = float(safe.min()), surface.loss(origin)[0]
    to_u = axes * np.sqrt(size / safe)
    damping = 1 - (to_u.T @ surface.curvature(origin) @ to_u).diagonal() / size

    def loss(v: Floats) -> tuple[float, Floats]:
        value, gradient = surface.loss(to_u @ v)
        return (value - base) / size + damping @ v**2 / 2, gradient @ to_u / size + damping * v

    # Bounds beyond the design's reach are left out.
    rows = np.concatenate([design.shape, -design.shape]) @ to_u
    low, high = design.link.box
    room = np.concatenate([high - design.centre, design.centre - low])
    near = room < np.tile(np.linalg.norm(design.shape, axis=1), 2)
    limits = {
        "type": "ineq",
        "fun": lambda v: [_LONGEST_STEP**2 - np.square(to_u @ v).sum(), *(room - rows @ v)[near]],
        "jac": lambda v: np.vstack([-2 * to_u @ v @ to_u, -rows[near]]),
    }
    found = optimize.minimize(loss, origin, jac=True, method="SLSQP", constraints=limits)
    u = to_u @ np.nan_to_num(found.x)
    return u / max(1.0, float(np.linalg.norm(u)) / _LONGEST_STEP)


class Track:
    """It moves the `free` parameters, and holds the other integers where they start. A free integer
    is relaxed: it is simulated at whole values, and the polynomial runs through them."""

    def __init__(
        self, objective: Objective, theta: Floats, spreads: Floats, free: np.ndarray, seed: int
    ) -> None:
        self.objective, self.theta, self.free, self._seed = objective, theta, free, seed
        self.spreads, self.path, self.stages = spreads, [theta], 0
        self._begin(design_rules.first_design(objective.link, theta, spreads, free))

    def _begin(self, design: Design) -> None:
        self.design, self.p = design, len(design.centre)
        self._runs = Runs.none(self.objective.target, self.p)
        self._ceiling = np.zeros((self.p, self.p))  # a metric in w, from misfits
        self.fitted: Fitted | None = None
        self._degree, self._highest = 2, 3 if self.p <= _MOST_FOR_CUBIC else 2
        self._strides = self._blocked = self._narrowings = 0
        self.settled = False  # whether the design is where it should be, and of the right shape

    @property
    def draws(self) -> int:
        """Those that still count."""
        return int(self._runs.sizes @ self.design.closeness(self._runs.points))

    @property
    def ended(self) -> bool:
        return self.stages >= _MOST_STAGES or self._blocked >= _MOST_BLOCKED

    @property
    def smallest_stage(self) -> int:
        return 2 * self._points(2)

    @property
    def pilot(self) -> int:
        """The draws in a first stage."""
        return _PILOT_DRAWS * math.comb(self.p + 2, 2)

    def _points(self, degree: int) -> int:
        return max(_FEWEST_POINTS, _POINTS_PER_TERM * math.comb(self.p + degree, degree))

    def needed(self, leeway: float = 1) -> float:
        """About how many more draws would leave `leeway` times the usual errors."""
        if self.ended:
            return 0
        pilot = self.pilot * _PILOT_GROWTH**self.stages
        if not self.settled or self.fitted is None:
            return max(pilot, self.smallest_stage, _GROWTH_IF_MOVING * self.draws)
        m, sandwich = self.objective.target.m, self.fitted.sandwich
        noise = self.fitted.noise_ratio if self.p else math.sqrt(m / self.draws)
        error = 1.0 if sandwich.flat.size else sandwich.worst_error
        most = max(_DRAWS_PER_UNKNOWN * self.p, _DRAWS_PER_ROW * m)
        for_hessian = min((error / (leeway * _HESSIAN_ERROR)) ** 2, most / _MARGIN / self.draws)
        for_gradient = (noise / (leeway * _NOISE_LIMIT)) ** 2
        growth = for_hessian if sandwich.flat.size else max(for_hessian, for_gradient)
        return max(self.smallest_stage, self.draws * (_MARGIN * growth - 1)) if growth > 1 else 0

    def next_size(self, leeway: float = 1) -> float:
        """While the estimate still moves, stages are smaller, so that the design can follow."""
        if not self.settled or self.fitted is None:
            return self.needed(leeway)
        growth = _GROWTH if np.linalg.norm(self.fitted.u) < _STILL else _GROWTH_IF_MOVING
        return min(self.needed(leeway), max(growth * self.draws, self.smallest_stage))

    def full(self, theta: Floats) -> Floats:
        """Values of the free parameters, with the others'."""
        points = np.tile(self.theta, (*theta.shape[:-1], 1))
        points[..., self.free] = theta
        return points

    def advance(self, size: float) -> None:
        """One stage, of at most `size` draws."""
        self.stages += 1
        design, last, seed = self.design, self.fitted, subseed(self._seed, "stage", self.stages)
        degree = self._highest if self.settled else self._degree
        n = 2 ** max(1, int(math.log2(max(1, size / self._points(degree)))))
        precise = last and self.settled and not last.sandwich.flat.size
        crowded = (
            last
            and precise
            and last.sandwich.worst_error / _HESSIAN_ERROR < last.noise_ratio / _NOISE_LIMIT
        )
        points = design.points(int(size) // n, bool(crowded), np.random.default_rng(seed))
        draws = self.objective.draw(self.full(points), n, subseed(seed, "draws"), apart=True)
        runs = self._runs.only(design.closeness(self._runs.points) > 0).plus(points, draws)
        self._runs = runs = runs.only(design.closeness(runs.points) > 0)
        # A few points with absurd output would swamp the rest.
        losses = runs.products.diagonal() + self.objective.target.own_term
        if len(losses):
            runs = runs.only(
                losses < _WILD * (abs(np.median(losses)) + self.objective.target.scale)
            )
        offsets, closeness = design.offsets(runs.points), design.closeness(runs.points)
        enough = [
            k for k in (2, 3) if k <= self._highest and len(offsets) >= 2 * math.comb(self.p + k, k)
        ]
        if not enough:
            self._retreat()
            return
        for self._degree in enough[min(degree - 2, len(enough) - 1) :]:
            self.fitted = self._fit(Surface(runs, offsets, closeness, self._degree))
            if not self.fitted.misfit.size:
                break
        assert self.fitted is not None
        self.theta = self.full(design.link.theta(self.fitted.w))
        self.path.append(self.theta)
        self._redesign(self.fitted)
        self._pin(self.fitted)

    def _retreat(self) -> None:
        """Towards the valid points, when there are too few to fit."""
        design, points = self.design, self._runs.points
        u = design.offsets(points).mean(0) if len(points) else 0 * design.centre
        self.design = Design(design.link, design.link.clip(design.at(u)), _RETREAT * design.shape)
        self._blocked, self.settled = self._blocked + 1, False

    def _is_valid(self, u: Floats) -> bool:
        runs = self._runs
        offsets = self.design.offsets(np.concatenate([runs.invalid, runs.points]))
        nearest = np.argsort(np.square(offsets - u).sum(1), kind="stable")[:_VOTERS]
        return bool(2 * (nearest < len(runs.invalid)).sum() < _VOTERS)

    def _fit(self, surface: Surface) -> Fitted:
        design = self.design
        u = wanted = _lowest(surface, design) if self.p else design.centre
        for _ in range(_HALVINGS):
            if self.p and not self._is_valid(u):
                u = u / 2
        found = surface.derivatives(u, design.rate)
        unidentified = design.shape @ surface.unidentified(u)
        sandwich = Sandwich.of(found, design.shape, self.objective.target.dependence, unidentified)
        offsets = surface.offsets
        orders = np.column_stack([offsets @ design.shape.T, offsets, np.square(offsets).sum(1)])
        missed = misfit(surface, u, orders) if self.p else Misfit(np.zeros(1), 0)
        return Fitted(design, surface, u, found, sandwich, missed, u is not wanted)

    def _narrow(self, fitted: Fitted) -> None:
        """Along the order in which the misfit is clearest: a parameter, an axis, or the radius."""
        design, worst = fitted.design, int(fitted.misfit.significance.argmax())
        across = np.vstack([design.shape, np.eye(self.p)])[worst : worst + 1]
        across = across / np.linalg.norm(across) if across.size else np.eye(self.p)
        across = across @ design.rate / _NARROWING
        loose = design_rules.widest(design.link) + self._ceiling
        self._ceiling = stricter(loose, across.T @ across) - design_rules.widest(design.link)
        self._narrowings += 1

    def _redesign(self, fitted: Fitted) -> None:
        if not self.p:
            self.settled = True
            return
        design, surface, u = fitted.design, fitted.surface, fitted.u
        self._blocked += fitted.blocked
        self._strides = 0 if fitted.interior or fitted.blocked else self._strides + 1
        narrows = (
            fitted.interior
            and surface.degree == self._highest
            and fitted.misfit.size > _MISFIT_THAT_MATTERS
        )
        if narrows := narrows and self._narrowings < _MOST_NARROWINGS:
            self._narrow(fitted)
        # On a long way down, the design widens, and with it the steps.
        natural = design_rules.natural_metric(surface, u) / 2 ** max(0, self._strides - 1)
        link = design_rules.suitable_link(self.objective, self.free, surface, design, u)
        centre, stretch = replace(design, centre=fitted.w).conversion(link)
        self._ceiling = self._ceiling / stretch / stretch[:, None]
        moved = Design(link, centre, design.shape * stretch[:, None])
        limit = moved.shape.T @ (design_rules.widest(link) + self._ceiling) @ moved.shape
        metric = np.eye(self.p) / _RETREAT**2 if fitted.blocked else stricter(limit, natural)
        self.design, factors = moved.towards(metric, _SHRINK_AND_GROW)
        steady = np.abs(np.log(factors)).max() < math.log(_STEADY)
        self.settled = fitted.interior and not narrows and (steady or self.settled)

    def _pin(self, fitted: Fitted) -> None:
        """Holds any relaxed integer whose single steps are too long to smooth over."""
        link = self.design.link
        radii = link.units / np.linalg.norm(self.design.rate, axis=0)
        errors = fitted.design.link.units * np.linalg.norm(
            fitted.sandwich.axes * fitted.sandwich.deviations, axis=1
        )
        exact = self.settled and not fitted.sandwich.flat.size and errors < _RELAXED_ERROR
        held = link.integer & fitted.interior & (exact | (radii < _RELAXED_RADIUS))
        if held.any():
            shape = self.design.shape[~held] @ complement(self.design.shape[held].T)
            self.free = self.free.copy()
            self.free[self.free] = ~held
            self.theta = np.where(self.free, self.theta, self.theta.round())
            self._begin(Design(link.only(~held), self.design.centre[~held], shape))

    def minimum(self) -> Minimum | None:
        """In all the parameters. None if no surface could be fitted."""
        if (fitted := self.fitted) is None:
            return None
        objective, sandwich, link, w = self.objective, fitted.sandwich, fitted.design.link, fitted.w
        (losses, gradients), size = fitted.derivatives.replicates, fitted.misfit.size
        noise = sandwich.noise(gradients)
        # A minimum found on the sample that scores it looks a little too low.
        loss = float(losses.mean() + np.sum(sandwich.hessian * noise) / 2)
        # What the polynomial misses is one more error. So is rounding, which the rest follow.
        rounding = (link.rounded(link.theta(w)) - link.theta(w)) / link.units
        spread = sandwich.covariance[:, link.integer]
        step = np.where(
            link.integer,
            rounding,
            spread @ np.linalg.pinv(spread[link.integer]) @ rounding[link.integer],
        )
        noise = noise + size**2 * sandwich.covariance + np.outer(step, step)
        significance = fitted.misfit.significance[: self.p]
        rough = (significance == significance.max(initial=-math.inf)) & (size > 1)
        inside = np.eye(objective.p)[:, self.free]
        whole = objective.link.with_part(self.free, link)
        at = np.where(self.free, inside @ link.clip(w + step), whole.coordinates(self.theta))
        lengths = np.minimum(
            objective.step_length * sandwich.deviations, design_rules.LONGEST_DIFFERENCE
        )
        steps = np.hstack(
            [sandwich.axes * lengths, design_rules.LONGEST_DIFFERENCE * sandwich.unidentified]
        )
        steps = inside @ steps @ inside.T + np.diag(~self.free * TINY)
        return Minimum(
            w=at,
            stencil=whole.stencil(at, steps),
            loss=loss,
            loss_error=fitted.derivatives.replicates.loss_error,
            sandwich=replace(sandwich, inverse_error=sandwich.inverse_error / 2).within(inside),
            row_gradients=fitted.derivatives.row_gradients @ inside.T,
            sample=fitted.derivatives.sample,
            noise=inside @ noise @ inside.T,
            noise_dof=len(losses) - 1,
            noise_ratio=fitted.noise_ratio if self.p else 0,
            hessian_draws=len(fitted.surface.runs.draws),
            gradient_draws=len(fitted.surface.runs.draws),
            converged=fitted.interior,
            met_invalid=self._blocked > 0 and not fitted.interior,
            path=np.array(self.path),
            rough=inside @ rough > 0,
            surface=fitted.measure,
        )
