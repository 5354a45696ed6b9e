"""The paper's Algorithm 1."""

import math
import numbers
from dataclasses import KW_ONLY, dataclass

import numpy as np

from ..._checks import Floats, subseed, whole_number
from ..inference.minimum import Minimum
from ..objective.objective import REPLICATES, Objective
from ..objective.sensitivity import natural_steps
from .quadratic import Quadratic

__all__ = ["Adam"]

_BETAS, _EPSILON = np.array([[0.9], [0.999]]), 1e-8  # Kingma and Ba's
_SHORT_OF_ZERO = 0.001  # of the start: a rate or scale breaks down at zero
_CLOSE = 1.5  # standard errors from the minimum, beyond the noise, to have converged
_STENCILS = 5  # the most to try, for one that suits the ellipsoid
_BUDGET_MARGIN = 1.1  # for finding the sizes of steps


@dataclass(frozen=True)
class Adam:
    """An `optimizer` for `calibrate`: Algorithm 1 of Su and Klabjan, for reproducing the paper.

    It takes Adam steps from the start, in the parameters' own units, and projects each onto the
    bounds. It tries no other start, and can stall in a valley. The default confidence set allows
    for the Newton step that remains at the end. If that step is well over a standard error, the fit
    has not converged.

    Args:
        steps: How many steps to take.
        n: The number of fresh draws for each step. The default is the number of observations.
        lr: Step k has the size lr / √(1 + k).
        average: The estimate is the mean of this many last steps. With 0 it is the last alone.
        n_c: The number of draws for the Hessian and for Σ̂, the covariance of the gradients.

    Raises:
        ValueError: A number is out of range, or `average` is more than `steps`.

    Example:
        >>> import kose_ext as kose
        >>> data = kose.models.Exponential(2).sample(500, seed=0)
        >>> model = kose.models.Exponential(kose.Parameter(1.5))
        >>> fit = kose.calibrate(model, data, seed=0, optimizer=kose.Adam(lr=0.3, average=50))
        >>> round(fit.theta["rate"])
        2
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
        whole_number("n_c", self.n_c, least=2 * REPLICATES)
        if not isinstance(self.lr, numbers.Real) or not 0 < self.lr < math.inf:
            raise ValueError(f"lr must be a positive number, not {self.lr!r}.")


def _iterates(adam: Adam, objective: Objective, n: int, seed: int) -> tuple[Floats, bool]:
    """The path, and whether it met invalid simulations."""
    theta, curved, rows = objective.starting_points[0], objective.link, objective.target.all_rows
    link = curved.identity()
    low, high = np.where([link.lower == 0, link.upper == 0], _SHORT_OF_ZERO * theta, link.box)
    steps = units = natural_steps(objective, curved.coordinates(theta), subseed(seed, "units"))
    path, moments, invalid = [theta], np.zeros((2, len(theta))), False
    seeds = np.random.default_rng(subseed(seed, "steps")).integers(2**63, size=adam.steps)
    for k, fresh in enumerate(seeds.tolist(), 1):
        if objective.method == "differences":
            units = steps * np.abs(curved.slope(curved.coordinates(theta)))
        _, (gradient,) = objective.gradients(link, theta[None], units[None], n, fresh, rows)
        if not np.isfinite(gradient).all():
            invalid = True
            path.append(theta := path[max(0, len(path) - 2)])
            continue
        moments = _BETAS * moments + (1 - _BETAS) * np.array([gradient, gradient**2])
        first, second = moments / (1 - _BETAS**k)
        theta = theta - adam.lr / math.sqrt(k) * first / (np.sqrt(second) + _EPSILON)
        path.append(theta := np.minimum(np.maximum(theta, low), high))
    return np.array(path), invalid


def run_adam(adam: Adam, objective: Objective, seed: int) -> Minimum:
    rows, budget = objective.target.all_rows, objective.budget
    n = rows.whole(adam.n or objective.target.m)
    hessian = rows.whole(adam.n_c, 2 * REPLICATES) * objective.hessian_cost
    budget.require(_BUDGET_MARGIN * adam.steps * n * objective.gradient_cost + 2 * hessian, adam)
    path, invalid = _iterates(adam, objective, n, seed)
    model = Quadratic.near(objective, path[-max(1, adam.average) :].mean(0), adam.n_c, seed)
    for _ in range(_STENCILS - 1):
        if not model.stencil_suits and budget.remaining >= hessian:
            model = model.with_hessian(model.plan) or model.after_failure()
    # The Newton step that remains measures Adam's own error, and widens the default set.
    step = model.newton_step()
    close = model.sandwich.distance(step) <= _CLOSE + 2 * model.noise_ratio
    converged, invalid = (
        close and not model.plateau_step().any(),
        invalid or model.plan.failures > 0,
    )
    return model.minimum(converged, path, noise=np.outer(step, step), met_invalid=invalid)
