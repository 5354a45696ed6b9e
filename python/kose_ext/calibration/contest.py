"""Decides between minima, by a paired test on the observations' scores."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from .._checks import Floats, subseed
from ..models.base import to_numpy
from .dependence import Dependence
from .objective import Objective
from .refinement import Task
from .search import Candidate
from .site import InvalidSimulation, Outcome, Site

_MOST_REFINED = 4
_HOPELESS = 4.0  # standard errors worse than the best, on the search's small sample


def _difference_error(
    objective: Objective, dependence: Dependence, first: Tensor, second: Tensor
) -> float:
    """The standard error, from the data, of the difference in loss between two samples."""
    scores = [
        -2 * objective.scorer.potentials(y.double(), objective.target.full) for y in (first, second)
    ]
    return math.sqrt(dependence.covariance((scores[0] - scores[1])[:, None])[0, 0] / dependence.m)


def excess_loss(
    objective: Objective,
    dependence: Dependence,
    sample: Tensor,
    loss: float,
    noise: float,
    best: Outcome,
) -> float:
    """How many standard errors a loss, with its simulation noise, is above a minimum's."""
    error = _difference_error(objective, dependence, sample, best.survey.sample)
    return (loss - best.minimum.loss) / (math.hypot(error, noise, best.loss_error) or 1e-300)


def _contenders(
    objective: Objective, dependence: Dependence, candidates: Sequence[Candidate], seed: int
) -> list[Candidate]:
    """The candidates that are not plainly worse than the first."""
    if len(candidates) < 2:
        return list(candidates)
    n = int(
        max(
            8,
            min(
                8192 if objective.target.sortable else 2048,
                0.05 * objective.ledger.remaining / len(candidates),
            ),
        )
    )
    draws = objective.draw(np.array([each.theta for each in candidates]), n, seed)
    losses = to_numpy(
        objective.scorer.score(draws.double(), objective.target.full, precise=True)[0]
    )
    losses = objective.target.believable(losses, n)
    order = [k for k in np.argsort(losses) if math.isfinite(losses[k])] or [0]
    kept = order[:1]
    for k in order[1:]:
        error = _difference_error(objective, dependence, draws[k], draws[order[0]])
        noise = error * math.sqrt(1 + dependence.m / n) + 4 * objective.target.scale / n
        if losses[k] - losses[order[0]] < _HOPELESS * noise:
            kept.append(k)
    return [candidates[k] for k in kept[:_MOST_REFINED]]


def _same_minimum(outcome: Outcome, theta: Floats, within: float) -> bool:
    """Whether θ is within so many standard errors, apart from the directions that have none."""
    offset = outcome.minimum.chart.coordinates(theta) - outcome.minimum.w
    return outcome.sandwich.size(offset) < within


def _look_alike(objective: Objective, first: Tensor, second: Tensor) -> bool:
    """Whether two minima give one distribution, as σ and −σ do."""
    a, b = (each[:65_536].double() for each in (first, second))
    scorer, target = objective.scorer, objective.target
    squared_mmd = scorer.within(a) + scorer.within(b) - 2 * scorer.between(a, b)
    return bool(squared_mmd < target.scale * (0.1 / target.m + 4 / min(len(a), len(b))))


def contest(
    objective: Objective,
    dependence: Dependence,
    candidates: Sequence[Candidate],
    start: Floats,
    refine: Callable[[Task], Outcome | None],
    seed: int,
) -> list[Outcome]:
    """Refines each contender, and gives the distinct minima, best first."""
    from scipy import special

    contenders = _contenders(objective, dependence, candidates, subseed(seed, "contenders"))
    outcomes: list[Outcome] = []

    def slack(site: Site, losses: Floats) -> float:
        """A site that has joined a known minimum, or is sure to lose to one, is given up. One that
        will only be a rival needs less precision, since its ellipsoid allows for its noise."""
        if not outcomes:
            return 1.0
        best = min(outcomes, key=lambda each: each.minimum.loss)
        noise, sample = losses.std(ddof=1) / math.sqrt(len(losses)), site.survey.sample
        excess = excess_loss(objective, dependence, sample, losses.mean(), noise, best)
        if excess > _HOPELESS or any(_same_minimum(each, site.path[-1], 2) for each in outcomes):
            return math.inf
        return 2.0 if excess > 0 and not _look_alike(objective, sample, best.survey.sample) else 1.0

    for index, candidate in enumerate(contenders):
        if any(_same_minimum(each, candidate.theta, 3) for each in outcomes):
            continue
        budget = objective.ledger.remaining * (1 if index == len(contenders) - 1 else 0.8)
        # Along a flat direction there are no end of minima, and the set has none anyway.
        if outcomes and (outcomes[0].minimum.flat.size or budget < 100 * objective.survey_cost):
            break
        try:
            outcome = refine(Task(candidate.theta, subseed(seed, "refine", index), budget, slack))
        except InvalidSimulation:
            if index == 0:
                raise
            continue
        if outcome is not None:
            outcome.path = np.concatenate([candidate.path, outcome.path[1:]])
            outcomes.append(outcome)
    outcomes.sort(key=lambda each: each.minimum.loss)

    def excess(outcome: Outcome, over: Outcome) -> float:
        sample, loss = outcome.survey.sample, outcome.minimum.loss
        return excess_loss(objective, dependence, sample, loss, outcome.loss_error, over)

    # A point on a slope is no minimum. It stays only if it is clearly lower than they all are.
    minima = [each for each in outcomes if each.converged]
    lost = not minima or (minima[0] is not outcomes[0] and excess(minima[0], outcomes[0]) > 2)
    outcomes = outcomes[:1] + minima if lost else minima

    # Between minima that no data could tell apart, the user's start decides.
    twins = outcomes[:1] + [
        each
        for each in outcomes[1:]
        if _look_alike(objective, outcomes[0].survey.sample, each.survey.sample)
    ]
    scale = np.ptp([start, *(each.minimum.theta for each in twins)], axis=0) + 1e-300
    best = min(twins, key=lambda each: np.square((each.minimum.theta - start) / scale).sum())
    rivals = [each for each in outcomes if each is not best]
    for each in rivals:
        p_value = special.stdtr(dependence.dof, -excess(each, best))
        alike = any(each is twin for twin in twins)
        each.minimum = replace(each.minimum, p_value=max(float(p_value), 0.5 * alike))
    return [best, *rivals]
