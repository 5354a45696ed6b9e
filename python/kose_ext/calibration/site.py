"""A point near a minimum, and what the latest simulations around it have shown."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._checks import Floats, subseed
from ..models.base import to_numpy
from .dependence import Dependence
from .minimum import Minimum
from .objective import REPLICATES, Objective, Replicates, Survey
from .sandwich import Sandwich
from .scales import local_chart


@dataclass
class Outcome:
    """A minimum, with the evidence that the diagnostics and the later tests use."""

    minimum: Minimum
    site: "Site"
    n: int  # draws behind the last gradient
    loss_error: float
    noise_ratio: float
    converged: bool
    path: Floats
    open_valley: bool = False  # whether the data allow points far beyond the longest axis

    @property
    def sandwich(self) -> Sandwich:
        return self.site.sandwich

    @property
    def survey(self) -> Survey:
        return self.site.survey


class InvalidSimulation(Exception):
    """No stencil near the point could be simulated."""


class Site:
    """A point being refined, with the latest survey around it."""

    survey: Survey
    sandwich: Sandwich

    def __init__(
        self, objective: Objective, dependence: Dependence, theta: Floats, seed: int, n: int
    ) -> None:
        self.objective, self.dependence, self.seed, self.n = objective, dependence, seed, n
        self.chart, self.w = local_chart(objective, theta, subseed(seed, "ruler"))
        self.length = objective.step_size()
        first = min(0.2, self.length / math.sqrt(objective.target.m))
        self.steps = self._planned = first * np.eye(objective.p)
        self.centre, self.settled = self.w, False
        self.invalid = False  # whether a simulation near the point gave NaN or infinity
        self.path = [theta]

    def look(self) -> bool:
        """Surveys the point. Returns False, keeping the last survey, if a simulation is invalid."""
        centre, steps = self.chart.fit_stencil(self.w, self._planned, times=2)
        survey = self.objective.survey(self.chart, centre, steps, self.n, self.seed)
        if not survey.finite:
            self.invalid = True
            self._planned = self._planned / 2
            return False
        self.centre, self.steps, self.survey = centre, steps, survey
        self.sandwich = Sandwich(survey, steps, self.dependence)
        self.replan()
        return True

    def replan(self) -> None:
        """Fits the next stencil to the ellipsoid, and notes whether the last one was near
        enough."""
        self._planned = self.sandwich.steps(self.length)
        wanted = self.chart.fit_stencil(self.w, self._planned, times=2)[1]
        stretch = np.linalg.svd(np.linalg.solve(self.steps, wanted), compute_uv=False)
        self.settled = bool(stretch.max() < 3 and stretch.min() > 1 / 3)

    def lengthen(self) -> None:
        """Longer steps quieten a Hessian where more draws alone do not."""
        self.length = min(2 * self.length, self.objective.longest_step())
        self.replan()

    def settle(self, enough: Callable[["Site"], bool] = lambda site: site.settled) -> None:
        """Surveys the point without moving, a few times if need be."""
        for _ in range(5):
            if self.look() and enough(self):
                return
            if self.invalid and not hasattr(self, "survey"):
                self._back_off()
            if self.objective.ledger.remaining < self.n * self.objective.survey_cost:
                break
        if not hasattr(self, "survey"):
            raise InvalidSimulation

    def _back_off(self) -> None:
        """Steps away from whichever sides of the point give invalid simulations."""
        reach = 2 * np.abs(self._planned).sum(1)
        sides = self.chart.clip(self.w + np.concatenate([np.diag(reach), -np.diag(reach)]))
        draws = self.objective.draw(self.chart.theta(sides), 32, self.seed, exploring=True)
        above, below = to_numpy(draws.isfinite().flatten(1).all(1)).reshape(2, -1)
        self.w = self.chart.clip(self.w + (above - below) * 1.5 * reach)

    def measure(self, n: int, least: int = REPLICATES) -> Replicates:
        """The loss and gradient at the point, against all the data."""
        centre, steps = self.chart.fit_stencil(self.w, self.steps, times=2)
        return self.carried(
            self.objective.replicates(self.chart, centre, steps, n, self.seed, least), centre
        )

    def carried(self, replicates: Replicates, origin: Floats) -> Replicates:
        """Estimates made at `origin`, carried to the point along the quadratic model."""
        shift = self.w - origin
        change = self.sandwich.hessian @ shift
        losses = replicates.losses + (replicates.gradients + change / 2) @ shift
        return Replicates(losses, replicates.gradients + change)

    def surveyed(self) -> Replicates:
        """The loss and gradient at the point, from the latest survey."""
        return self.carried(self.survey.replicates, self.centre)

    def move(self, step: Floats, replicates: Replicates) -> Replicates:
        """Takes the step, and carries estimates at the old point along."""
        origin, self.w = self.w, self.chart.clip(self.w + step)
        self.path.append(self.chart.theta(self.w))
        return self.carried(replicates, origin)

    def outcome(self, replicates: Replicates, n: int, noise: Floats, converged: bool) -> Outcome:
        """`replicates` are at the point, and `noise` is the covariance of its error."""
        sandwich, count = self.sandwich, len(replicates.losses)
        total = (sandwich.covariance + noise).diagonal()
        share = float(np.max(noise.diagonal() / np.maximum(total, 1e-300)))
        # Satterthwaite's rule, over the data, the simulation noise and the Hessian's own error.
        dof = 1 / (
            (1 - share) ** 2 / self.dependence.dof
            + share**2 / (count - 1)
            + 2 * sandwich.firm_error**2
        )
        # A minimum found on the sample that scores it looks a little too low.
        optimism = np.sum(sandwich.hessian * sandwich.noise(replicates.gradients)) / 2
        stuck = self.invalid and not converged
        minimum = Minimum(
            self.chart,
            self.w,
            sandwich.hessian,
            sandwich.sigma,
            sandwich.covariance,
            noise,
            np.eye(len(self.w)) if stuck else sandwich.flat,
            min(dof, self.dependence.dof),
            float(replicates.losses.mean() + optimism),
        )
        return Outcome(
            minimum,
            self,
            n,
            float(replicates.losses.std(ddof=1) / math.sqrt(count)),
            sandwich.noise_ratio(replicates.gradients),
            converged,
            np.array(self.path),
        )
