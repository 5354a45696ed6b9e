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
_FEWEST_DRAWS = 32  # two in each replicate
# Under a budget: the first round's share, the rounds that a wanted size must leave room for, and
# the least that a last round grows by, before and once the point and stencil are ready.
_FIRST_SHARE, _ROUNDS_SPARED, _LAST_GROWTH, _LAST_GROWTH_IF_READY = 1 / 12, 3, 4, 8
_APPROACH_SHARE = 0.2


def first_size(objective: Objective, budget: float) -> int:
    affordable = _FIRST_SHARE * budget / objective.hessian_cost
    return int(max(_FEWEST_DRAWS, min(objective.target.sizes.first_hessian, affordable)))


def cheap_hessian(objective: Objective) -> int:
    """The draws at each point up to which a Hessian is no dearer than another round."""
    return objective.target.sizes.largest_hessian // objective.hessian_cost


def _hessian_error(model: Quadratic) -> float:
    """More draws may yet lift an unidentified direction out of the noise."""
    return 1.0 if model.sandwich.unidentified.size else model.sandwich.worst_error


def _lengthened(model: Quadratic, plan: Plan) -> Plan:
    """Longer steps quieten a Hessian where more draws alone do not."""
    return plan._replace(step_length=min(2 * model.plan.step_length, model.objective.longest_step))


def for_hessian(model: Quadratic, leeway: float) -> Plan:
    """The next plan on the way to `leeway` times the usual error in the Hessian."""
    plan, objective = model.plan, model.objective
    most = objective.target.sizes.largest_hessian // max(1, objective.p // _UNKNOWNS_AT_FULL_SIZE)
    excess = _hessian_error(model) / (leeway * _HESSIAN_ERROR)
    if excess <= 1:
        return plan
    n = int(min(most, plan.hessian_draws * min(_MARGIN * excess**2, _HESSIAN_GROWTH)))
    return _lengthened(model, plan)._replace(
        hessian_draws=n, gradient_draws=max(n, plan.gradient_draws)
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


def within_budget(model: Quadratic, wanted: Plan, budget: float, ready: bool) -> Plan | None:
    """What can be had for `budget` draws, or None if that is less than the model has. A last round
    takes all that is left, so a smaller one first brings it close, once it is `ready`."""
    affordable, n = budget / model.objective.hessian_cost, model.plan.gradient_draws
    if affordable < max(_FEWEST_DRAWS, n):
        return None
    if _hessian_error(model) * math.sqrt(model.plan.hessian_draws / affordable) > _HESSIAN_ERROR:
        wanted = _lengthened(model, wanted)
    if _ROUNDS_SPARED * wanted.gradient_draws <= affordable:
        return wanted
    if affordable < n * (_LAST_GROWTH_IF_READY if ready else _LAST_GROWTH):
        n = int(min(affordable, 2 * wanted.gradient_draws))
    elif ready:
        n = int(max(n, min(wanted.gradient_draws, _APPROACH_SHARE * affordable)))
    return wanted._replace(hessian_draws=n, gradient_draws=n)
