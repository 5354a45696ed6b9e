"""A quadratic model of the loss near a point, from simulations around it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._checks import Floats, subseed
from ...models.protocol import to_numpy
from ..data.dependence import covariance_of_mean
from ..inference.minimum import Minimum, Moments, Scored
from ..inference.sandwich import Sandwich
from ..objective.link import ROUNDING, Stencil
from ..objective.objective import (
    Budget,
    Derivatives,
    InvalidSimulation,
    Objective,
    Replicates,
    all_finite,
)
from ..objective.sensitivity import local_link

_FIRST_STEP, _LONGEST_STEP = 0.2, 0.4  # of a stencil, in the link's units
_MISFIT = 3  # the factor by which a stencil's steps may differ from those wanted
_ALONG_FLAT = 0.7  # a cosine: within 45°
_ATTEMPTS, _VALIDITY_DRAWS, _BACK_OFF = 5, 32, 1.5  # the last in the stencil's reach
# A slope on a plateau is real beyond this many errors, and this share of the data's scale.
_REAL_SLOPE, _LEAST_SLOPE = 8, 1e-3
# For the moments at another point: the draws for a cheap look, the least rounds for that under
# conditions, and the draws for their slope unless the fit needed fewer, or more for its Hessian.
_CHEAP_DRAWS, _CHEAP_ROUNDS, _SLOPE_DRAWS = 16_384, 128, 65_536


class Plan(NamedTuple):
    """The effort that goes into a model."""

    hessian_draws: int  # at each point of the stencil
    gradient_draws: int  # at least as many; if more, they are simulated apart
    step_length: float  # of the stencil, in standard errors
    failures: int = 0  # invalid simulations so far, each of which halves the stencil


@dataclass(frozen=True)
class Quadratic:
    objective: Objective
    seed: int
    plan: Plan
    stencil: Stencil
    derivatives: Derivatives  # at the stencil's centre
    sandwich: Sandwich
    w: Floats
    replicates: Replicates  # at w

    @classmethod
    def measured(
        cls, objective: Objective, seed: int, plan: Plan, stencil: Stencil
    ) -> "Quadratic | None":
        """At the stencil's centre. None if a simulation is invalid."""
        if (found := objective.derivatives(stencil, plan.hessian_draws, seed)) is None:
            return None
        sandwich = Sandwich.of(found, stencil.steps, objective.target.dependence)
        return cls(
            objective, seed, plan, stencil, found, sandwich, stencil.centre, found.replicates
        )

    @classmethod
    def near(cls, objective: Objective, theta: Floats, n: int, seed: int) -> "Quadratic":
        """A first model, at θ or as near as it can be simulated."""
        link = local_link(objective, theta, subseed(seed, "link"))
        w, first = link.locate(theta), objective.step_length / math.sqrt(objective.target.m)
        for failures in range(_ATTEMPTS):
            step = min(_FIRST_STEP, first) / 2**failures
            plan, axes = Plan(n, n, objective.step_length, failures), step * np.eye(objective.p)
            if model := cls.measured(objective, seed, plan, link.stencil(w, axes)):
                return model.at(w)
            if objective.budget.remaining < n * objective.hessian_cost:
                break
            sides = link.theta(link.clip(w + np.concatenate([axes, -axes])))
            draws = objective.draw(sides, _VALIDITY_DRAWS, seed, exploring=True)
            above, below = to_numpy(draws.isfinite().flatten(1).all(1)).reshape(2, -1)
            w = link.clip(w + (above - below) * _BACK_OFF * step)
        raise InvalidSimulation

    def at(self, w: Floats) -> "Quadratic":
        """The same model, with its loss and gradient carried to w."""
        shift, (losses, gradients) = w - self.w, self.replicates
        change = self.sandwich.hessian @ shift
        carried = Replicates(losses + (gradients + change / 2) @ shift, gradients + change)
        return replace(self, w=w, replicates=carried)

    def after_failure(self) -> "Quadratic":
        return replace(self, plan=self.plan._replace(failures=self.plan.failures + 1))

    def with_hessian(self, plan: Plan) -> "Quadratic | None":
        """Measured anew at w."""
        model = self.measured(self.objective, self.seed, plan, self._wanted_stencil(plan))
        return model and model.at(self.w)

    def with_gradient(self, plan: Plan) -> "Quadratic | None":
        """With the loss and gradient measured anew at w."""
        stencil = self.stencil.link.stencil(self.w, self.stencil.steps)
        found = self.objective.replicates(stencil, plan.gradient_draws, self.seed)
        if not all_finite(*found):
            return None
        return replace(self, plan=plan, w=stencil.centre, replicates=found).at(self.w)

    def _wanted_stencil(self, plan: Plan) -> Stencil:
        """Along the ellipsoid's axes."""
        sandwich = self.sandwich
        lengths = plan.step_length * sandwich.deviations
        if sandwich.flat.size:
            # Where the curvature was lost in noise, so was the standard error: the step just grows.
            last = 1 / np.linalg.norm(np.linalg.solve(self.stencil.steps, sandwich.axes), axis=0)
            doubtful = np.linalg.norm(sandwich.flat.T @ sandwich.axes, axis=0) > _ALONG_FLAT
            lengths = np.maximum(lengths, 2 * last * doubtful)
        longest = _LONGEST_STEP * max(1, plan.step_length / self.objective.longest_step)
        along = sandwich.axes * np.minimum(lengths, longest)
        steps = np.hstack([along, longest * sandwich.unidentified]) / 2**plan.failures
        return self.stencil.link.stencil(self.w, steps)

    @cached_property
    def stencil_suits(self) -> bool:
        """Whether the one that was used is near enough to the one that is wanted."""
        change = np.linalg.solve(self.stencil.steps, self._wanted_stencil(self.plan).steps)
        stretch = np.linalg.svd(change, compute_uv=False)
        return bool(stretch.max() < _MISFIT and stretch.min() > 1 / _MISFIT)

    @cached_property
    def noise_ratio(self) -> float:
        return self.sandwich.noise_ratio(self.replicates.gradients)

    def newton_step(self) -> Floats:
        """To the model's minimum within the box."""
        inverse = self.sandwich.modified_inverse
        free = -inverse @ self.replicates.gradients.mean(0)
        return self.stencil.link.bounded_step(self.w, free, inverse)

    def plateau_step(self) -> Floats:
        """A unit step down any slope in the unidentified directions, as far from the data."""
        directions, w = self.sandwich.unidentified, self.w
        if not directions.size:
            return np.zeros(len(w))
        along = self.replicates.gradients @ directions
        mean, error = along.mean(0), along.std(0, ddof=1) / math.sqrt(len(along))
        real = mean * (
            np.abs(mean) > _REAL_SLOPE * error + _LEAST_SLOPE * self.objective.target.scale
        )
        step = self.stencil.link.clip(w - directions @ real / (np.linalg.norm(real) or 1)) - w
        return step * (np.abs(step) > ROUNDING * (1 + np.abs(w)))

    def moments_at(self, w: Floats, thorough: bool) -> Moments | None:
        objective, plan, seed = self.objective, self.plan, subseed(self.seed, "moments")
        stencil, target = self.stencil.link.stencil(w, self.stencil.steps), objective.target
        if thorough:
            objective = type(objective)(objective.model, target, Budget())
            n = min(plan.gradient_draws, max(plan.hessian_draws, _SLOPE_DRAWS))
        elif (stencil.centre == w).all():
            n = min(plan.hessian_draws, target.all_rows.whole(_CHEAP_DRAWS, _CHEAP_ROUNDS))
        else:
            return None
        if (found := objective.derivatives(stencil, n, seed, hessian=thorough)) is None:
            return None
        replicates, slope = (
            found.replicates,
            found.hessians.mean(0) if thorough else self.sandwich.hessian,
        )
        if thorough and plan.gradient_draws > n:
            replicates = objective.replicates(stencil, plan.gradient_draws, seed)

        def score() -> Scored:
            more = min(plan.hessian_draws, target.all_rows.whole(2 * _CHEAP_DRAWS, _CHEAP_ROUNDS))
            # A loss decides whether to warn, so a cheap one is measured again on more draws.
            again = (
                None if thorough or more <= n else objective.derivatives(stencil, more, seed, False)
            )
            own = again.replicates if again else replicates
            return Scored((again or found).sample, own.losses.mean(), own.loss_error)

        return Moments(
            replicates.gradients.mean(0) + slope @ (w - stencil.centre),
            found.sigma(target.dependence)[0] / target.m + covariance_of_mean(replicates.gradients),
            slope,
            score,
        )

    def minimum(self, converged: bool, path: Floats, **changes: Any) -> Minimum:
        """The record of w, with any `changes` to it."""
        losses, gradients = self.replicates
        noise = self.sandwich.noise(gradients)
        # A minimum found on the sample that scores it looks a little too low.
        loss = float(losses.mean() + np.sum(self.sandwich.hessian * noise) / 2)
        record = Minimum(
            w=self.w,
            link=self.stencil.link,
            scored=Scored(self.derivatives.sample, loss, self.replicates.loss_error),
            sandwich=self.sandwich,
            row_gradients=self.derivatives.row_gradients,
            noise=noise,
            noise_dof=len(losses) - 1,
            noise_ratio=self.noise_ratio,
            converged=converged,
            met_invalid=self.plan.failures > 0,
            path=path,
            method=self.objective.method,
            moments_at=self.moments_at,
        )
        return replace(record, **changes)
