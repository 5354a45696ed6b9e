"""The `Minimum` that a descent hands to inference."""

import math
from dataclasses import replace

import numpy as np

from ...._blas import one_thread
from ...._checks import Floats, subseed
from ...fisher.kernel import holding, learned_by
from ...inference.minimum import Minimum, Moments, ScoreSlopes
from ...inference.sandwich import Sandwich, involved
from ...objective.objective import Budget
from .descent import Descent, Draws
from .design import Design
from .measure import Measure
from .pool import Pool, simulated
from .stage import Stage

_POINTS = 16  # independent shares of the draws at one θ, whose spread measures their noise
_DRAWS_PER_ROW, _GROWTH = 16, 2  # which leaves noise at a quarter of a standard error


class Held:
    """A point at which every unknown is an integer that is held, so that only its score is open."""

    p, interior, ended, measure = 0, True, False, None

    def __init__(self, draws: Draws, theta: Floats) -> None:
        self.objective, self.draws, self.theta, self.path = draws.objective, draws, theta, [theta]
        self.free = np.zeros(len(theta), bool)
        self.least_size = 2 * _POINTS * self.objective.target.all_rows.round

    @property
    def pool(self) -> Pool:
        pool = Pool(self.draws.batches).in_rounds(self.objective.target.all_rows.round)
        return pool.only((pool.theta == self.theta).all(1)) if pool.batches else pool

    @property
    def size(self) -> int:
        return self.pool.size

    @property
    def measured(self) -> bool:
        return len(self.pool.sizes) > 1

    def holds(self, theta: Floats) -> bool:
        return bool((theta == self.theta).all())

    def plan(self, leeway: float = 1) -> tuple[float, float]:
        wanted = _DRAWS_PER_ROW * self.objective.target.m / leeway**2 - self.size
        return max(0, min(wanted, _GROWTH * self.size)), 1

    def advance(self, size: float, extent: float = 1) -> None:
        if size >= self.least_size:
            n = int(size // self.least_size) * self.least_size // _POINTS
            points = np.tile(self.theta, (_POINTS, 1))
            self.draws.keep(simulated(self.objective, points, n, self.draws.next_seed()))


def _of_held(held: Held) -> Minimum:
    objective, pool, none = held.objective, held.pool, np.empty((len(held.theta), 0))
    design = Design(objective.link.only(held.free), none[0], none[:0])
    stage = Stage(objective.target, design, pool, np.empty((len(pool.sizes), 0)))
    return Minimum(
        w=objective.link.locate(held.theta),
        link=objective.link,
        scored=stage.scored(none[0]),
        sandwich=Sandwich.empty().within(none),
        row_gradients=np.zeros((objective.target.m, objective.p)),
        noise=none @ none.T,
        noise_dof=len(pool.sizes) - 1,
        noise_ratio=0,
        converged=True,
        met_invalid=False,
        path=np.array(held.path),
        method="matching",
        moments_at=lambda w, thorough: None,
    )


def _rounding(measure: Measure, w: Floats) -> Floats:
    """The step to whole values of any relaxed integers, which the other parameters follow."""
    link = measure.equations.design.link
    steps, spread = (
        link.locate(link.rounded(link.theta(w))) - w,
        measure.covariance[:, link.integer],
    )
    followed = spread @ np.linalg.pinv(spread[link.integer]) @ steps[link.integer]
    return np.where(link.integer, steps, followed)


def minimum_of(descent: Descent | Held) -> Minimum:
    if isinstance(descent, Held):
        return _of_held(descent)
    objective, stage, measure = descent.objective, descent.stage, descent.measure
    assert stage is not None and measure is not None  # noqa: PT018
    design, u, target, equations = stage.design, measure.u, objective.target, measure.equations
    fisher = Measure(stage.fisher, u, target)
    learning = descent.kernel is not None
    sandwich = measure.sandwich(measure.flat if learning else fisher.flat)
    w = design.link.clip(design.at(u))
    rounding = _rounding(measure, w)
    noise = measure.noise + np.outer(rounding, rounding)
    noise += fisher.roughness.max() ** 2 * measure.covariance
    inside = np.eye(objective.p)[:, descent.free]
    link = objective.link.with_part(descent.free, design.link)
    learned = None
    if learning:
        learned = learned_by(descent.kernel) or stage.learned(objective.model.parameter_names)
    witness = equations.witness or stage.witness(u)

    def moments_at(point: Floats, thorough: bool) -> Moments | None:
        own, at, found = stage, design.rate @ (point[descent.free] - design.centre), equations
        if thorough:
            fresh = Descent(
                Draws(type(objective)(objective.model, target, Budget()), 0),
                descent.theta,
                descent.free,
            )
            fresh.settled, there = True, replace(design, centre=point[descent.free])
            batch = fresh.batch(there, stage.pool.size, subseed(descent.draws.seed, "moments"))
            if 2 * fresh.draws.keep(batch) <= len(batch.theta):
                return None
            pool, at = Pool(fresh.draws.batches), 0 * at
            own = Stage(target, there, pool, there.offsets(pool.theta[:, descent.free]))
            with one_thread():
                found = own.equations(holding(learned)) if learning else own.newton(at)
        elif np.linalg.norm(at) > design.radius:
            return None
        moments = measure.moments(Measure(found, at, target))
        if not thorough:
            moments = moments._replace(slope=measure.moments(measure).slope)
        return (
            moments if learning else moments._replace(score=lambda: own.scored(at, found.witness))
        )

    slopes = None
    if learning:
        energy = stage.gauss_newton
        slope = energy.at(u)[1]
        rows = 2 * (energy.surface.at(u)[0] - energy.measured.data) @ design.rate @ inside.T
        slopes = ScoreSlopes(
            rows, inside @ design.rate.T @ (slope + slope.T) @ design.rate @ inside.T
        )
    errors = inside @ (
        np.sqrt((fisher.covariance + fisher.noise).diagonal()) * np.abs(design.link.slope(w))
    )
    errors[involved(inside @ fisher.flat) | ~descent.free] = math.inf
    return Minimum(
        w=link.clip(np.where(descent.free, inside @ (w + rounding), link.locate(descent.theta))),
        link=link,
        scored=stage.scored(u, witness),
        sandwich=sandwich.within(inside),
        row_gradients=measure.row_gradients @ inside.T,
        noise=inside @ noise @ inside.T,
        noise_dof=measure.noise_dof,
        noise_ratio=measure.noise_ratio,
        converged=not (descent.stuck or descent.blocked or equations.solution[1]),
        met_invalid=descent.stuck or descent.blocked,
        path=np.array(descent.path),
        method="matching",
        moments_at=moments_at,
        rough=inside @ fisher.roughness > 0,
        learned=learned,
        score_slopes=slopes,
        fisher_errors=None if learning else errors,
    )
