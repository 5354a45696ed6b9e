"""The ways of finding the estimate: the default, and the paper's two."""

import functools
import math
import numbers
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from .._checks import Floats, subseed, whole_number
from .chart import Chart
from .contest import contest
from .dependence import Dependence
from .minimum import Minimum
from .objective import Objective
from .pathwise import Pathwise
from .quasi_newton import Descent, descend
from .refinement import Task, refine
from .scales import search_units
from .search import search, starting_points
from .site import InvalidSimulation, Outcome, Site
from .valley import follow_valley

__all__ = ["Adam", "FixedSample"]


class Optimizer:
    """The default: a global search, then Newton's method until simulation noise is negligible."""

    def _refine(self, objective: Objective, dependence: Dependence, task: Task) -> Outcome | None:
        return refine(objective, dependence, task)

    def _minimise(self, objective: Objective, dependence: Dependence, seed: int) -> list[Outcome]:
        candidates = search(objective, subseed(seed, "search"))
        if not candidates:
            raise InvalidSimulation
        finish = functools.partial(self._refine, objective, dependence)
        outcomes = contest(
            objective, dependence, candidates, starting_points(objective)[0], finish, seed
        )
        for each in outcomes:
            if each.minimum.p_value > 0.001:
                each.minimum = self._finish(each)
        return outcomes

    def _finish(self, outcome: Outcome) -> Minimum:
        return follow_valley(outcome)


def _check_budget(objective: Objective, optimizer: object, draws: float) -> None:
    if draws > objective.ledger.remaining:
        raise ValueError(
            f"{optimizer} needs about {draws:,.0f} more draws, and the model's budget has "
            f"{objective.ledger.remaining:,.0f} left. Raise the budget, or use the default "
            "optimizer."
        )


@dataclass(frozen=True)
class Adam(Optimizer):
    """The paper's Algorithm 1: Adam from the start, in the parameters' own units, projected onto
    the bounds, with step k of size lr / √(1 + k).

    It searches no further, and can stall in a valley. The fit says that it did not converge if the
    Newton step that remains is well over a standard error.

    Args:
        n: Fresh draws for each step; by default as many as there are observations.
        average: The estimate is the mean of this many last steps, or the last alone if 0.
        n_c: Draws for the Hessian and Σ̂.
    """

    steps: int = 200
    n: int | None = None
    lr: float = 1.0
    _: KW_ONLY
    average: int = 0
    n_c: int = 5000

    def __post_init__(self) -> None:
        if whole_number("average", self.average, least=0) > whole_number("steps", self.steps):
            raise ValueError(f"average={self.average} cannot be more than steps={self.steps}.")
        whole_number("n", 2 if self.n is None else self.n, least=2)
        whole_number("n_c", self.n_c, least=32)
        if not isinstance(self.lr, numbers.Real) or not 0 < self.lr < math.inf:
            raise ValueError(f"lr must be a positive number, not {self.lr!r}.")

    def _iterates(self, objective: Objective, seed: int) -> tuple[Floats, bool]:
        """The path, and whether it met invalid simulations."""
        theta = starting_points(objective)[0]
        curved = Chart.of(objective.model._unknowns)
        chart = curved.with_linear(np.ones(len(theta), dtype=bool), np.ones(len(theta)))
        # A rate or scale breaks down at zero, so projection stops short of that bound.
        low, high = np.where([chart.lower == 0, chart.upper == 0], 0.001 * theta, chart.box)
        units = search_units(objective, curved, curved.coordinates(theta), subseed(seed, "units"))
        path, first, second, invalid = [theta], 0 * theta, 0 * theta, False
        n, data, own_units = self.n or objective.target.m, objective.target.full, units
        seeds = np.random.default_rng(subseed(seed, "steps")).integers(2**63, size=self.steps)
        for k, fresh in enumerate(seeds.tolist()):
            if not isinstance(objective, Pathwise):  # only differences need a step's size
                own_units = units * np.abs(curved.slope(curved.coordinates(theta)))
            _, (gradient,) = objective.slopes(chart, theta[None], own_units[None], n, fresh, data)
            if not np.isfinite(gradient).all():
                invalid = True
                path.append(theta := path[max(0, len(path) - 2)])
                continue
            first, second = 0.9 * first + 0.1 * gradient, 0.999 * second + 0.001 * gradient**2
            direction = (
                first / (1 - 0.9 ** (k + 1)) / (np.sqrt(second / (1 - 0.999 ** (k + 1))) + 1e-8)
            )
            theta = theta - self.lr / math.sqrt(1 + k) * direction
            path.append(theta := np.minimum(np.maximum(theta, low), high))
        return np.array(path), invalid

    def _minimise(self, objective: Objective, dependence: Dependence, seed: int) -> list[Outcome]:
        stepping = self.steps * (self.n or objective.target.m) * objective.slope_cost
        _check_budget(objective, self, 1.1 * stepping + 2 * self.n_c * objective.survey_cost)
        path, invalid = self._iterates(objective, seed)
        site = Site(objective, dependence, path[-max(1, self.average) :].mean(0), seed, self.n_c)
        site.settle()
        site.invalid |= invalid
        replicates, sandwich = site.surveyed(), site.sandwich
        # The Newton step that remains measures Adam's own error, and widens the default set.
        step = sandwich.newton(replicates.gradients.mean(0), site.chart, site.w)
        close = sandwich.size(step) <= 1.5 + 2 * sandwich.noise_ratio(replicates.gradients)
        converged = close and not sandwich.slide(replicates.gradients, objective.target.scale).any()
        outcome = site.outcome(replicates, self.n_c, np.outer(step, step), converged)
        outcome.path = path
        return [outcome]


@dataclass(frozen=True)
class FixedSample(Optimizer):
    """The paper's kernel simulated score estimator: the minimum for one fixed sample of `n` draws.

    The fit's covariance is C_λ / (m + n), for λ = n / (m + n), and `fit.optimal_share` is the λ
    that makes C_λ smallest.
    """

    n: int

    def __post_init__(self) -> None:
        whole_number("n", self.n, least=2)

    def _refine(self, objective: Objective, dependence: Dependence, task: Task) -> Outcome | None:
        target, evaluations = objective.target, 30 + 15 * objective.p
        descending = evaluations * self.n * objective.slope_cost
        _check_budget(objective, self, 2 * descending)
        # The default's answer is the right basin to start in, and the best place for the sandwich.
        budget = min(task.budget, objective.ledger.remaining) - descending
        outcome = refine(objective, dependence, task._replace(budget=0.6 * budget))
        if outcome is None:
            return None
        minimum, seed = outcome.minimum, subseed(task.seed, "fixed")
        descent = Descent(minimum.w, np.ones(objective.p), inverse=outcome.sandwich.mover)

        def slopes(points: Floats, units: Floats) -> tuple[Floats, Floats]:
            return objective.slopes(minimum.chart, points, units, self.n, seed, target.full)

        tolerance = 1e-4 * target.scale / max(target.m, self.n)
        outcome.converged &= bool(descend(slopes, minimum.chart, [descent], tolerance, evaluations))

        # Many small replicates measure the variance of one draw's part in the gradient.
        n = int(max(64, min(2**17, 0.4 * budget / objective.slope_cost)))
        count = max(16, 2 * (n // 512))
        gradients = outcome.site.measure(n, count).gradients
        noise = outcome.sandwich.noise(gradients) * (n // count * count) / self.n
        dof = min(minimum.dof, 4.0 * len(gradients))
        outcome.minimum = replace(minimum, w=descent.w, noise_covariance=noise, dof=dof)
        outcome.path = np.concatenate([outcome.path, [outcome.minimum.theta]])
        return outcome

    def _finish(self, outcome: Outcome) -> Minimum:
        return outcome.minimum  # the estimate is not where the score test is centred

    def _optimal_share(self, outcome: Outcome, m: int) -> float:
        """C_λ = A / λ + B / (1 − λ). This minimises the sum of its diagonal, each over that of
        B."""
        minimum = outcome.minimum
        known = ~minimum.unbounded
        if not known.any():
            return math.nan
        each = (
            minimum.noise_covariance.diagonal()[known] / minimum.data_covariance.diagonal()[known]
        )
        root = math.sqrt(each.mean() * self.n / m)
        return root / (1 + root)
