"""The `Minimum` that a descent hands to inference."""

import functools
import math
from dataclasses import replace

import numpy as np

from ...._blas import one_thread
from ...._checks import Floats, subseed
from ...fisher.kernel import Fisher, holding, learned_by
from ...inference.minimum import Minimum, Moments, ScoreSlopes
from ...inference.sandwich import involved
from ...objective.objective import Budget
from .descent import Descent, Draws
from .design import Design
from .held import Held, minimum_of_held
from .measure import Measure
from .stage import Stage


def _rounding(measure: Measure, w: Floats) -> Floats:
    """The step to whole values of any relaxed integers, which the other parameters follow."""
    link = measure.equations.design.link
    steps, spread = (
        link.locate(link.rounded(link.theta(w))) - w,
        measure.covariance[:, link.integer],
    )
    followed = spread @ np.linalg.pinv(spread[link.integer]) @ steps[link.integer]
    return np.where(link.integer, steps, followed)


def _fresh_stage(descent: Descent, design: Design) -> Stage | None:
    """As large as the descent's last, but outside the budget. None if it is mostly invalid."""
    objective, seed = descent.objective, subseed(descent.draws.seed, "moments")
    draws = Draws(type(objective)(objective.model, objective.target, Budget()), seed)
    fresh = Descent(draws, descent.theta, descent.free, design)
    fresh.settled = True
    batch = fresh.batch(design, descent.size, seed)
    if 2 * draws.keep(batch) <= len(batch.theta):
        return None
    pool = fresh.nearby()
    return Stage(objective.target, design, pool, design.offsets(pool.theta[:, descent.free]))


def _moments_at(
    descent: Descent, kernel: Fisher | None, w: Floats, thorough: bool
) -> Moments | None:
    """The cheap ones come from the last quadratic, within its design. A Fisher `kernel` holds the
    statistics."""
    stage, measure, w = descent.stage, descent.measure, w[descent.free]
    assert stage is not None
    assert measure is not None
    u, equations = stage.design.rate @ (w - stage.design.centre), measure.equations
    if thorough:
        if (stage := _fresh_stage(descent, replace(stage.design, centre=w))) is None:
            return None
        u = 0 * u
        with one_thread():
            equations = stage.newton(u) if kernel is None else stage.equations(kernel)
    elif np.linalg.norm(u) > stage.design.radius:
        return None
    moments = measure.moments(Measure(equations, u, stage.target))
    if not thorough:
        moments = moments._replace(slope=measure.moments(measure).slope)
    score = functools.partial(stage.scored, u, equations.witness)
    return moments._replace(score=score) if kernel is None else moments


def _score_slopes(stage: Stage, u: Floats, inside: Floats) -> ScoreSlopes:
    """The energy score's, as they would be if the model were exact."""
    energy, rate = stage.gauss_newton, stage.design.rate @ inside.T
    level, slope = energy.surface.at(u)
    return ScoreSlopes(2 * (level - energy.measured.data) @ rate, rate.T @ (slope + slope.T) @ rate)


def _std_errors(measure: Measure, w: Floats, inside: Floats) -> Floats:
    """In the parameters' own units, and infinite for any that it does not measure."""
    errors = np.sqrt((measure.covariance + measure.noise).diagonal())
    errors = inside @ (errors * np.abs(measure.equations.design.link.slope(w)))
    return np.where(involved(inside @ measure.flat) | ~inside.any(1), math.inf, errors)


def minimum_of(descent: Descent | Held) -> Minimum:
    if isinstance(descent, Held):
        return minimum_of_held(descent)
    objective, stage, measure = descent.objective, descent.stage, descent.measure
    assert stage is not None
    assert measure is not None
    design, u, fisher = stage.design, measure.u, Measure(stage.fisher, measure.u, stage.target)
    w, inside = design.link.clip(design.at(u)), np.eye(objective.p)[:, descent.free]
    link, rounding = objective.link.with_part(descent.free, design.link), _rounding(measure, w)
    noise = measure.noise + np.outer(rounding, rounding)
    noise += fisher.roughness.max() ** 2 * measure.covariance
    learned = None
    if descent.kernel is not None:
        learned = learned_by(descent.kernel) or stage.learned(objective.model.parameter_names)
    met_invalid = descent.stuck or descent.hindered
    return Minimum(
        w=link.clip(np.where(descent.free, inside @ (w + rounding), link.locate(descent.theta))),
        link=link,
        scored=stage.scored(u, measure.equations.witness),
        sandwich=measure.sandwich((measure if learned else fisher).flat).within(inside),
        row_gradients=measure.row_gradients @ inside.T,
        noise=inside @ noise @ inside.T,
        noise_dof=measure.noise_dof,
        noise_ratio=measure.noise_ratio,
        converged=not (met_invalid or measure.equations.solution[1]),
        met_invalid=met_invalid,
        path=np.array(descent.path),
        method="matching",
        moments_at=functools.partial(_moments_at, descent, holding(learned) if learned else None),
        rough=inside @ fisher.roughness > 0,
        learned=learned,
        score_slopes=_score_slopes(stage, u, inside) if learned else None,
        fisher_errors=None if learned else _std_errors(fisher, w, inside),
    )
