"""The solver for pathwise gradients: a search, then Newton's method from each candidate."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._checks import Floats, subseed
from ..inference.minimum import Minimum, Scored
from ..inference.ranking import alike, excess
from ..objective.objective import InvalidSimulation, Objective
from .newton import refine
from .quadratic import Quadratic
from .search import search

_MOST_REFINED = 4
# Standard errors worse than the best: outside any usual set, and outside the 99% set for a point
# whose curvature would take many more draws to see.
_HOPELESS, _HOPELESS_IF_FLAT = 4.0, 2.8
_RIVAL_LEEWAY = 2.0  # a rival's ellipsoid allows for its larger noise
_JOINED, _STARTS_WITHIN = 2, 3  # standard errors from a known minimum, to be that minimum


def _is_known(minima: Sequence[Minimum], theta: Floats, within: float) -> bool:
    """Whether θ is within so many standard errors of one, apart from directions that have none."""
    return any(
        each.sandwich.distance(each.link.coordinates(theta) - each.w) < within for each in minima
    )


def _on_a_ridge(minima: Sequence[Minimum], model: Quadratic) -> bool:
    """At its top, where the model folds and so has an unidentified direction, or on the way down
    towards a known minimum."""
    towards = model.stencil.link.locate(np.array([each.theta for each in minima])) - model.w
    descending = model.sandwich.indefinite and (towards @ model.newton_step() > 0).any()
    return bool(descending or model.sandwich.folded)


def _leeway(minima: Sequence[Minimum], model: Quadratic) -> float:
    """A point that has joined a known minimum, or is sure to lose to one, is given up. One that
    will only be a rival needs less precision."""
    if not minima:
        return 1.0
    if _is_known(minima, model.stencil.link.theta(model.w), _JOINED):
        return math.inf
    best, target = min(minima, key=lambda each: each.loss), model.objective.target
    sample, replicates = model.derivatives.sample, model.replicates
    above = excess(
        Scored(sample, replicates.losses.mean(), replicates.loss_error),
        best.scored,
        target.dependence,
    )
    hopeless = _HOPELESS_IF_FLAT if model.sandwich.flat.size else _HOPELESS
    if above > hopeless or (above > 0 and _on_a_ridge(minima, model)):
        return math.inf
    return _RIVAL_LEEWAY if above > 0 and not alike(sample, best.sample, target) else 1.0


def multistart(objective: Objective, seed: int) -> list[Minimum]:
    """The distinct minima, in no order."""
    candidates = search(objective, subseed(seed, "search"))[:_MOST_REFINED]
    minima: list[Minimum] = []
    leeway = functools.partial(_leeway, minima)
    for index, (theta, path) in enumerate(candidates):
        if _is_known(minima, theta, _STARTS_WITHIN):
            continue
        # Along a flat direction there are no end of minima, and the set has none anyway.
        if minima and minima[0].sandwich.flat.size:
            break
        try:
            found = refine(objective, theta, subseed(seed, "refine", index), leeway)
        except InvalidSimulation:
            if not minima:
                raise
            continue
        if found:
            minima.append(replace(found, path=np.concatenate([path, found.path[1:]])))
    if not minima:
        raise InvalidSimulation
    return minima
