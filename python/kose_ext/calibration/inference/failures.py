"""Judges the draws that failed, by where they were."""

from typing import NamedTuple

import numpy as np

from ...models.failures import Cause, first_cause, refusal
from ..objective.objective import Objective
from .minimum import Minimum

# Near the estimate is within so many standard errors, or among this share of the draws.
_NEAR, _NEAREST_SHARE = 3, 0.25
_CHANCE = 0.01  # of so many failures at the rate allowed, below which the rate is higher
_REMEDY = "Mend it, or raise max_failures if the failures have nothing to do with the output."


class Failures(NamedTuple):
    failed: int  # and left out, at the points that the estimate rests on
    draws: int
    invalid_near: bool  # whether points near the estimate could not be simulated at all
    cause: Cause | None  # the first exception among those


def check_failures(objective: Objective, minimum: Minimum) -> Failures:
    """Raises if too many of the draws near the minimum failed."""
    from scipy import special

    tallies, allowed = objective.budget.tallies, objective.budget.max_failures
    if not any(each.failed for each in tallies):
        return Failures(0, 0, False, None)
    link, sandwich = minimum.link, minimum.sandwich
    points = np.array([each.point for each in tallies])
    offsets = link.locate(points) - minimum.w
    distances = (
        np.sqrt(np.square(offsets @ sandwich.axes / sandwich.deviations).mean(1))
        if sandwich.deviations.size
        else 0 * offsets[:, 0]
    )
    distances[(points != minimum.theta)[:, minimum.held].any(1)] = np.inf
    order = np.argsort(distances, kind="stable")
    counts = np.cumsum([tallies[k].draws for k in order])
    reach = max(_NEAR, distances[order[np.searchsorted(counts, _NEAREST_SHARE * counts[-1])]])
    close = (distances <= reach) & np.isfinite(distances)
    # A point where every draw failed is outside the model, as where low > high.
    near = [
        each for each, flag in zip(tallies, close, strict=True) if flag and each.failed < each.draws
    ]
    failed, draws = sum(each.failed for each in near), sum(each.draws for each in near)
    if failed and special.bdtrc(failed - 1, draws, allowed) < _CHANCE:
        raise refusal(near, f"near the estimate (max_failures is {allowed:g})", _REMEDY)
    used = [
        each
        for each, flag in zip(tallies, close, strict=True)
        if (flag or not each.exploring) and each.failed < each.draws
    ]
    beside = [
        each
        for each, far in zip(tallies, distances, strict=True)
        if far <= _NEAR and each.failed == each.draws
    ]
    return Failures(
        sum(each.failed for each in used),
        sum(each.draws for each in used),
        bool(beside),
        first_cause(
            used + beside + [each for each in tallies if minimum.met_invalid and not each.exploring]
        ),
    )
