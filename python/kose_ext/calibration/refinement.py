"""Newton's method from a rough minimum, on growing samples, until simulation noise is
negligible."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._checks import Floats
from .dependence import Dependence
from .objective import Objective, Replicates
from .site import Outcome, Site

NOISE_LIMIT = 0.2  # of a standard error
_HESSIAN_ERROR = 0.1  # along the worst axis; the set's degrees of freedom allow for it
_ROUNDS = 24
_LONGEST_MOVE = 0.6  # in the chart's units


class Task(NamedTuple):
    theta: Floats
    seed: int
    budget: float  # of draws
    # From the site and its loss's replicates, how many times the usual error will do. Infinity
    # gives the point up.
    slack: Callable[[Site, Floats], float] = lambda site, losses: 1.0


class _Refinement:
    def __init__(self, objective: Objective, dependence: Dependence, task: Task) -> None:
        self.objective, self.target, self.task = objective, objective.target, task
        self.end, line = objective.ledger.draws + task.budget, objective.target.sortable
        # Hessians need not be as precise as gradients, and cost more.
        self.most_surveyed = (2**18 if line else 2**16) // max(1, objective.p // 4)
        self.most = max(2**21 if line else 2**18, 256 * self.target.m)
        # A last gradient is cheap beside the surveys, and a large one keeps the noise well down.
        self.fewest = 2**17 if line and objective.slope_cost == 1 else 0
        first = min(8192 if line else 4096, task.budget / (12 * objective.survey_cost))
        self.n = int(max(32, first))  # draws behind a gradient; the site has its own for a survey
        self.site = Site(objective, dependence, task.theta, task.seed, self.n)
        self.radius, self.last_step = _LONGEST_MOVE, np.zeros(objective.p)

    def run(self) -> Outcome | None:
        site = self.site
        site.settle(enough=lambda site: True)
        replicates, used = site.surveyed(), self.n
        # With many data, the quadratic model holds for several standard errors.
        tolerance = min(2.0, 0.3 * math.sqrt(max(1, self.target.m / 2000)))
        converged, last, failures = False, False, 0
        for _ in range(_ROUNDS):
            sandwich, gradients = site.sandwich, replicates.gradients
            step = sandwich.newton(gradients.mean(0), site.chart, site.w)
            slide = site.chart.clip(site.w + sandwich.slide(gradients, self.target.scale)) - site.w
            noise = sandwich.noise_ratio(gradients)
            size = math.inf if np.abs(slide).max() > 1e-6 else sandwich.size(step)
            near = size <= 1 + tolerance + 3 * noise
            losses, replicates = (
                replicates.losses,
                site.move(self._damped(step + slide, near), replicates),
            )
            slack = self.task.slack(site, replicates.losses) if near else 1.0
            if slack == math.inf:
                return None

            arrived = size <= tolerance + 2 * noise
            # A rival may be on its way down a ridge, where a precise Hessian would be wasted.
            hessian_error = sandwich.hessian_error / slack if arrived or slack == 1 else 0.0
            wanted = self._wanted(noise / slack, hessian_error, used) if near else (self.n, site.n)
            if arrived and site.settled and wanted == (used, site.n) and slack == 1:
                wanted = max(used, self.fewest), site.n
            if arrived and site.settled and wanted == (used, site.n):
                converged = True
                break
            if last or self._affordable() < 32:
                # The quadratic model was measured over the stencil, and can be followed that far.
                within = size <= site.length + 2 * noise and (self.last_step == step).all()
                converged = bool(arrived or (within and slack == 1 and not sandwich.flat.size))
                break
            last = self._allot(*wanted, ready=near and site.settled)
            if (measured := self._next_round()) is not None:
                replicates, used = measured, self.n
                continue
            replicates = site.move(-self.last_step, replicates)
            self.radius, failures = self.radius / 4, failures + 1
            if last or failures > 3:
                break
        if not converged:  # a quadratic model's promise is no evidence of a low loss
            replicates = replicates._replace(losses=losses)
        misstep = site.sandwich.firm_error * self.last_step
        error = site.sandwich.noise(replicates.gradients) + np.outer(misstep, misstep)
        return site.outcome(replicates, used, error, converged)

    def _damped(self, step: Floats, near: bool) -> Floats:
        length, before = float(np.linalg.norm(step)), float(np.linalg.norm(self.last_step))
        reverses = step @ self.last_step < -0.7 * length * before and length > 0.8 * before
        if reverses and (before > 0.3 or not near):  # near the minimum, noise alone reverses steps
            self.radius = before / 2
        elif before >= 0.99 * self.radius:
            self.radius = min(2 * self.radius, _LONGEST_MOVE)
        self.last_step = step * min(1, self.radius / (length or 1))
        return self.last_step

    def _wanted(self, noise: float, hessian_error: float, used: int) -> tuple[int, int]:
        """Draws for the gradient and for the survey that would make each precise enough."""
        site, sandwich, m = self.site, self.site.sandwich, self.target.m
        gradient, survey = self.n, site.n
        on_all_data = m == len(self.target.coarse) or used > site.n
        if noise > NOISE_LIMIT or not on_all_data:
            # The margin is for the error in `noise` itself. Each round's answer is a better place
            # for the next to start from, so the sample grows in stages.
            growth = max(1.6 * (noise / NOISE_LIMIT) ** 2, 32 * m / used, 1.1)
            growth = growth if site.settled else min(growth, 5)
            stages = math.ceil(math.log(growth) / math.log(16))
            gradient = max(gradient, min(int(used * growth ** (1 / stages)), self.most))
        if site.settled and (hessian_error > _HESSIAN_ERROR or sandwich.silent.size):
            growth = 4 if sandwich.silent.size else 1.5 * (hessian_error / _HESSIAN_ERROR) ** 2
            survey = max(survey, min(int(survey * min(growth, 4)), self.most_surveyed))
            if site.n >= self.most_surveyed / 4:
                site.lengthen()
        if self.n == site.n and gradient <= self.most_surveyed and m == len(self.target.coarse):
            survey = max(survey, gradient)
        return max(gradient, survey), survey

    def _affordable(self) -> float:
        """The largest n for one more survey."""
        return (self.end - self.objective.ledger.draws) / self.objective.survey_cost

    def _allot(self, gradient: int, survey: int, ready: bool) -> bool:
        """Sets the next round's draws, and says whether the budget makes it the last. A last round
        takes what is left, so a smaller one first brings it close, once point and stencil are
        `ready`."""
        affordable, sandwich = self._affordable(), self.site.sandwich
        error = 1 if sandwich.silent.size else sandwich.hessian_error
        if error * math.sqrt(self.site.n / affordable) > _HESSIAN_ERROR:
            self.site.lengthen()  # all the draws that are left would not be enough
        if 3 * gradient <= affordable:
            self.n, self.site.n = gradient, survey
        elif affordable < 4 * self.n or (ready and affordable < 8 * self.n):
            self.n = self.site.n = int(min(affordable, 2 * gradient))
            return True
        elif ready:
            self.n = self.site.n = int(max(self.n, min(gradient, affordable / 5)))
        return False

    def _next_round(self) -> Replicates | None:
        """Fresh estimates at the point, or None if a simulation is invalid."""
        site = self.site
        if self.n == site.n:
            return site.surveyed() if site.look() else None
        moved = site.sandwich.size(site.w - site.centre) > 0.6 * self.objective.step_size()
        if (
            moved or not site.settled or len(site.survey.sample) < 0.9 * site.n
        ) and not site.look():
            return None
        replicates = site.measure(self.n)
        if all(np.isfinite(each).all() for each in replicates):
            return replicates
        site.invalid = True
        return None


def refine(objective: Objective, dependence: Dependence, task: Task) -> Outcome | None:
    """None if the task was given up."""
    return _Refinement(objective, dependence, task).run()
