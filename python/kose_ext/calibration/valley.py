"""Checks the ellipsoid where it is least to be trusted: far along its longest axis.

The sandwich takes the Hessian to be constant. Along a long valley it is not, and the valley bends,
so a plain ellipsoid covers too seldom. The score test needs no Hessian. So each half of the long
axis is stretched to where that test rejects, and bent to end on the valley's floor.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from .._checks import Floats
from .confidence import hotelling
from .contest import excess_loss
from .minimum import Minimum
from .objective import Survey
from .sandwich import complement
from .site import Outcome

_LONG = 0.1  # a standard error, in the chart's units, below which the Hessian hardly changes
_SHORTEST, _TRIED = 0.85, (1.0, 1.4, 2.0)  # of the plain half-axis
_ALONG_FLAT = 2, -2, 8, -8, 32, -32  # in the chart's units; a gentle bend shows only far away
_DRAWS = 32_768


def _survey_at(outcome: Outcome, w: Floats) -> Survey | None:
    """None if w is out of bounds or cannot be simulated."""
    site = outcome.site
    objective, n = site.objective, min(site.n, _DRAWS)
    centre, steps = site.chart.fit_stencil(w, site.steps, times=2)
    if (centre != w).any() or objective.ledger.remaining < n * objective.slope_cost:
        return None
    survey = objective.survey(site.chart, w, steps, n, site.seed, curvature=False)
    return survey if survey.finite else None


def _half_axis(outcome: Outcome, half: Floats, quantile: float) -> tuple[Floats, bool]:
    """Where the set should end in place of `half`, and whether the data rule out going further."""
    minimum, across = outcome.minimum, complement(half[:, None])
    to_floor = across @ np.linalg.solve(across.T @ minimum.hessian @ across, across.T)
    inner, inner_ratio, bend = 0.0, 0.0, 0 * half
    for stretch in _TRIED:
        found = _survey_at(outcome, minimum.w + stretch * half + stretch**2 * bend)
        if found is None:
            return max(inner, 1) * half + inner**2 * bend, True
        gradient, covariance = found.score(outcome.site.dependence)
        bend = bend - to_floor @ gradient / stretch**2
        # The efficient score along the axis, which is blind to being a little off the floor.
        weights = np.linalg.solve(covariance, half)
        ratio = float(weights @ gradient) / math.sqrt(weights @ half * quantile)
        if ratio >= 1:
            stretch = max(
                _SHORTEST, inner + (stretch - inner) * (1 - inner_ratio) / (ratio - inner_ratio)
            )
            return stretch * half + stretch**2 * bend, True
        inner, inner_ratio = stretch, ratio
    # A ridge between two minima is flat too, but its loss is high.
    assert found is not None
    site, losses = outcome.site, found.replicates.losses
    noise = losses.std(ddof=1) / math.sqrt(len(losses))
    rise = excess_loss(site.objective, site.dependence, found.sample, losses.mean(), noise, outcome)
    return inner * half + inner**2 * bend, rise > 1


def _straight(outcome: Outcome) -> bool:
    """Whether the loss stays flat far along the flat directions, as for a + b and not for a · b."""
    minimum, live = outcome.minimum, outcome.sandwich.live
    quantile = hotelling(0.999, live.shape[1], minimum.dof)
    for distance, direction in itertools.product(_ALONG_FLAT, minimum.flat.T):
        found = _survey_at(outcome, minimum.w + distance * direction)
        if found is None:
            return False
        gradient, covariance = found.score(outcome.site.dependence)
        gradient, covariance = gradient @ live, live.T @ covariance @ live
        if gradient @ np.linalg.solve(covariance, gradient) > quantile:
            return False
    return True


def follow_valley(outcome: Outcome) -> Minimum:
    minimum = outcome.minimum
    if minimum.flat.size:
        if minimum.flat.shape[1] == minimum.unbounded.sum() or _straight(outcome):
            return minimum
        return replace(minimum, flat=np.eye(len(minimum.w))[:, minimum.unbounded])
    variances, axes = np.linalg.eigh(minimum.covariance)
    if variances[-1] < _LONG**2 or minimum.on_bound.any() or not outcome.converged:
        return minimum
    quantile = hotelling(0.95, len(minimum.w), minimum.dof)
    half = axes[:, -1] * math.sqrt(variances[-1] * quantile)
    ends, closed = zip(
        *(_half_axis(outcome, sign * half, quantile) for sign in (1, -1)), strict=True
    )
    outcome.open_valley = not all(closed)
    return replace(minimum, ends=np.array(ends))
