"""How many draws each round of Newton's method takes."""

import math

from ..objective.objective import Objective
from .quadratic import Plan, Quadratic

NOISE_LIMIT = 0.2  # of a standard error, which adds 2% to it
_HESSIAN_ERROR = 0.12  # along the worst axis; the set's degrees of freedom allow for it
_MARGIN = 1.5  # in draws, for the error in a measured error
# The most that one round multiplies the draws by. Each round's answer is a better place for the
# next to start from, and a Hessian's error tells little until it is small.
_GRADIENT_GROWTH, _HESSIAN_GROWTH = 16, 5
_DRAWS_PER_ROW = 256  # the most; the limit on noise takes 25 or more
_UNKNOWNS_AT_FULL_SIZE = 4  # with more, the largest Hessian is smaller in proportion


def cheap_hessian(objective: Objective) -> int:
    """The draws at each point up to which a Hessian is no dearer than another round."""
    return objective.target.sizes.largest_hessian // objective.hessian_cost


def for_hessian(model: Quadratic, leeway: float) -> Plan:
    """The next plan on the way to `leeway` times the usual error in the Hessian."""
    plan, objective = model.plan, model.objective
    most = objective.target.sizes.largest_hessian // max(1, objective.p // _UNKNOWNS_AT_FULL_SIZE)
    # More draws may yet lift an unidentified direction out of the noise.
    error = 1.0 if model.sandwich.unidentified.size else model.sandwich.worst_error
    excess = error / (leeway * _HESSIAN_ERROR)
    if excess <= 1:
        return plan
    n = int(min(most, plan.hessian_draws * min(_MARGIN * excess**2, _HESSIAN_GROWTH)))
    # Longer steps quieten a Hessian where more draws alone do not.
    longest = max(objective.longest_step, plan.step_length)
    if plan.step_length == longest and plan.hessian_draws * excess**2 > most:
        longest = objective.stretch * objective.longest_step
    return plan._replace(
        step_length=min(2 * plan.step_length, longest),
        hessian_draws=n,
        gradient_draws=max(n, plan.gradient_draws),
    )


def for_gradient(model: Quadratic, leeway: float) -> int:
    """The next draws on the way to `leeway` times the usual noise."""
    n, target = model.plan.gradient_draws, model.objective.target
    excess = model.noise_ratio / (leeway * NOISE_LIMIT)
    if excess <= 1:
        return n
    growth = _MARGIN * excess**2
    rounds = math.ceil(math.log(growth, _GRADIENT_GROWTH))
    most = max(target.sizes.largest_gradient, _DRAWS_PER_ROW * target.m)
    return int(min(most, n * growth ** (1 / rounds)))
