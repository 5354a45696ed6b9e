"""The paper's simulated score estimator."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._checks import subseed, whole_number
from ..inference.estimate import Estimate
from ..inference.minimum import Minimum
from ..objective.objective import REPLICATES, Objective
from .bfgs import Descent, descend

__all__ = ["FixedSample"]

_EVALUATIONS_PER_UNKNOWN, _EVALUATIONS_BESIDES = 15, 30  # the most for BFGS
_TOLERANCE = 1e-4  # of the loss's own error
# Many small replicates measure the variance of one draw's part in the gradient, within 6%.
_VARIANCE_DRAWS, _REPLICATE_DRAWS, _FEWEST_DRAWS = 2**17, 256, 64
_VARIANCE_SHARE = 0.4  # of a budget
_LONGEST_STEP = 0.4  # of any differences, in the link's units


@dataclass(frozen=True)
class FixedSample:
    """An `optimizer` for `calibrate`: the minimum of the score on one fixed sample of random
    numbers.

    This is the kernel simulated score estimator of Su and Klabjan. The fit's covariance allows for
    the noise of that sample. It is the paper's C_λ / (m + n), for m observations and λ = n / (m +
    n). `fit.optimal_share` is the λ that makes C_λ smallest.

    Args:
        n: The number of draws in the sample.

    Raises:
        ValueError: `n` is too small.

    Example:
        >>> import kose_ext as kose
        >>> data = kose.models.Exponential(2).sample(500, seed=0)
        >>> model = kose.models.Exponential(kose.Parameter(1.5))
        >>> fit = kose.calibrate(model, data, seed=0, optimizer=kose.FixedSample(2000))
        >>> round(fit.theta["rate"]), 0 < fit.optimal_share < 1
        (2, True)
    """

    n: int

    def __post_init__(self) -> None:
        whole_number("n", self.n, least=2)


def _evaluations(objective: Objective) -> int:
    return _EVALUATIONS_BESIDES + _EVALUATIONS_PER_UNKNOWN * objective.p


def _on_the_sample(
    settings: FixedSample, objective: Objective, start: Minimum, measuring: float, seed: int
) -> Minimum:
    """`measuring` draws may go to the variance."""
    target, evaluations = objective.target, _evaluations(objective)
    evaluate = functools.partial(
        objective.gradients,
        start.link,
        n=settings.n,
        seed=subseed(seed, "fixed"),
        rows=target.all_rows,
    )
    descent = Descent(start.w, np.ones(objective.p), inverse=start.sandwich.modified_inverse)
    tolerance = _TOLERANCE * target.scale / max(target.m, settings.n)
    valid = bool(descend(evaluate, start.link, [descent], tolerance, evaluations))

    affordable = measuring / objective.gradient_cost
    n = int(max(_FEWEST_DRAWS, min(_VARIANCE_DRAWS, affordable)))
    count = max(REPLICATES, 2 * (n // _REPLICATE_DRAWS // 2))
    n -= n % (2 * count)
    if target.conditional:  # a row's few draws have more noise than their number accounts for
        size = min(settings.n, target.sizes.replicate)
        count = max(REPLICATES, 2 * (n // size // 2))
        n = count * size
    steps = np.minimum(objective.step_length * start.sandwich.deviations, _LONGEST_STEP)
    steps = np.hstack([start.sandwich.axes * steps, _LONGEST_STEP * start.sandwich.unidentified])
    gradients = objective.replicates(start.link.stencil(start.w, steps), n, seed, count).gradients
    return replace(
        start,
        w=descent.w,
        noise=start.sandwich.noise(gradients) * n / settings.n,
        noise_dof=len(gradients) - 1,
        converged=start.converged and valid,
        path=np.concatenate([start.path, [start.link.theta(descent.w)]]),
    )


def run_fixed_sample(
    settings: FixedSample, objective: Objective, default: Callable[[], list[Minimum]], seed: int
) -> list[Minimum]:
    """The default's answers are the right basins to start in, and the best places for sandwiches.
    Any that the budget does not reach stay as they are."""
    settings = FixedSample(objective.target.all_rows.whole(settings.n))
    budget, descending = (
        objective.budget,
        _evaluations(objective) * settings.n * objective.gradient_cost,
    )
    budget.require(2 * descending, settings)
    measuring = min(
        _VARIANCE_SHARE * (budget.remaining - descending), _VARIANCE_DRAWS * objective.gradient_cost
    )
    with budget.keeping(descending + measuring):
        starts = sorted(default(), key=lambda each: each.loss)
    return [
        _on_the_sample(settings, objective, each, measuring, subseed(seed, "sample", index))
        if not index or budget.remaining >= descending + measuring
        else each
        for index, each in enumerate(starts)
    ]


def optimal_share(estimate: Estimate, n: int, m: int) -> float:
    """C_λ = A / λ + B / (1 − λ). This minimises the sum of its diagonal, each over that of B."""
    known = ~estimate.unbounded
    if not known.any():
        return math.nan
    each = estimate.noise_covariance.diagonal()[known] / estimate.data_covariance.diagonal()[known]
    root = math.sqrt(each.mean() * n / m)
    return root / (1 + root)
