"""Newton's method from a rough minimum, on growing samples, until simulation noise is small."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._checks import Floats
from ..inference.minimum import Minimum
from ..objective.objective import Objective
from ..objective.pathwise import MANY_ROWS
from . import sample_sizes
from .quadratic import Plan, Quadratic

_ROUNDS, _FAILURES = 24, 4  # the most; a regular fit takes two to four rounds
# A last step may be this long in standard errors, or with many rows, where the quadratic model
# holds further, up to the second.
_TOLERANCE, _LOOSEST_TOLERANCE = 0.3, 2.0
_STALE = 0.6  # of the stencil's steps: how far from its centre a Hessian still serves
_LARGEST_RADIUS, _RETREAT = 0.6, 0.25  # in the link's units; and of the radius, after a failure
# A step undoes the last if it turns back by this cosine and has this share of its length.
_TURNS_BACK, _AS_LONG = -0.7, 0.8

# How many times the usual errors will do for a model near its minimum. Infinity gives it up.
Leeway = Callable[[Quadratic], float]


class Step(NamedTuple):
    vector: Floats
    length: float  # in standard errors
    near: bool  # so that its errors say how many draws the minimum will need
    final: bool  # no longer than the tolerance and the noise


def propose(model: Quadratic) -> Step:
    newton, downhill, noise = model.newton_step(), model.plateau_step(), model.noise_ratio
    length = math.inf if downhill.any() else model.sandwich.distance(newton)
    tolerance = _TOLERANCE * math.sqrt(max(1, model.objective.target.m / MANY_ROWS))
    limit = min(tolerance, _LOOSEST_TOLERANCE) + 2 * noise
    return Step(newton + downhill, length, length <= limit + 1 + noise, length <= limit)


class TrustRegion(NamedTuple):
    """Losses are too noisy to judge a step by. So the radius halves when a step undoes the last,
    and doubles when the last was cut short."""

    radius: float
    taken: Floats  # the last step
    cut_short: bool = False

    def after(self, step: Step) -> "TrustRegion":
        length, before = (float(np.linalg.norm(each)) for each in (step.vector, self.taken))
        turns_back = step.vector @ self.taken < _TURNS_BACK * length * before
        by_noise = step.near and before <= _LARGEST_RADIUS / 2
        if turns_back and length > _AS_LONG * before and not by_noise:
            radius = before / 2
        else:
            radius = min(self.radius * (1 + self.cut_short), _LARGEST_RADIUS)
        return TrustRegion(radius, step.vector * min(1, radius / (length or 1)), length > radius)


def _hessian_serves(model: Quadratic, plan: Plan) -> bool:
    moved = model.sandwich.distance(model.w - model.stencil.centre)
    as_planned = plan._replace(gradient_draws=0) == model.plan._replace(gradient_draws=0)
    return as_planned and moved <= _STALE * model.objective.step_length and model.stencil_suits


def plan_after(model: Quadratic, step: Step, leeway: float) -> Plan:
    """More draws for whichever of the Hessian and the gradient is not yet precise enough."""
    plan = model.plan
    if not step.near:
        return plan
    # A rival may be on its way down a ridge, where a precise Hessian would be wasted.
    if (step.final or leeway == 1) and model.stencil_suits:
        plan = sample_sizes.for_hessian(model, leeway)
    n = sample_sizes.for_gradient(model, leeway)
    if plan.gradient_draws == plan.hessian_draws and not _hessian_serves(model, plan):
        # A gradient on its own waits for the Hessian, which may do for both if that is cheap.
        both = max(plan.hessian_draws, min(n, sample_sizes.cheap_hessian(model.objective)))
        if both > model.plan.hessian_draws or not step.final:
            return plan._replace(hessian_draws=both, gradient_draws=both)
    if leeway > 1 and model.sandwich.flat.size:
        return plan  # the noise is along a direction in which the rival's set has no end
    return plan._replace(gradient_draws=max(plan.gradient_draws, n))


def remeasured(model: Quadratic, plan: Plan, near: bool) -> Quadratic | None:
    """None if a simulation is invalid."""
    if near and _hessian_serves(model, plan):
        return model.with_gradient(plan)
    renewed = model.with_hessian(plan)
    apart = plan.gradient_draws > plan.hessian_draws
    return renewed.with_gradient(plan) if renewed and apart else renewed


def refine(objective: Objective, theta: Floats, seed: int, leeway_for: Leeway) -> Minimum | None:
    """From θ. None if it was given up."""
    model = Quadratic.near(objective, theta, objective.target.sizes.first_hessian, seed)
    link, region, path = model.stencil.link, TrustRegion(_LARGEST_RADIUS, 0 * theta), [theta]
    for _ in range(_ROUNDS):
        step = propose(model)
        region = region.after(step)
        moved = model.at(link.clip(model.w + region.taken))
        leeway = leeway_for(moved) if step.near else 1.0
        if leeway == math.inf:
            return None
        plan = plan_after(moved, step, leeway)
        if step.final and moved.stencil_suits and plan == model.plan:
            return _converged(moved, region, path)
        if measured := remeasured(moved, plan, step.near):
            model = measured
            path.append(link.theta(model.w))
            continue
        model = model.after_failure()
        region = TrustRegion(_RETREAT * region.radius, 0 * theta)
        if model.plan.failures >= _FAILURES:
            break
    # Not the last step: a quadratic model's promise is no evidence of a low loss.
    return model.minimum(False, np.array(path))


def _converged(model: Quadratic, region: TrustRegion, path: list[Floats]) -> Minimum:
    """The Hessian's error is also an error in the last step."""
    misstep = model.sandwich.inverse_error * region.taken
    noise = model.sandwich.noise(model.replicates.gradients) + np.outer(misstep, misstep)
    return model.minimum(True, np.array([*path, model.stencil.link.theta(model.w)]), noise=noise)
