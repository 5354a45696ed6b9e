"""Tests a simulator's pathwise gradients against differences of the score.

At a minimum the loss's gradient is zero either way, so the test is on each observation's score:
its change over a short step must be the integral of its pathwise gradient along that step.
"""

import numpy as np

from ..._checks import Floats, subseed
from .objective import REPLICATES, Objective, noise_over_rows
from .pathwise import split_jacobian
from .sensitivity import Sensitivity
from .target import PROBES

_STEP, _SHORTEST_UNIT = 0.1, 0.01  # of the output's spread; the latter next to a bound
# The gap between the two may have this share of the change's standard deviation, this many times
# the variance of its noise, and this share of the scores' variance for rounding.
_TOLERANCE, _NOISE_ALLOWED, _ROUNDING = 0.05, 12, 1e-12
_OWN_NOISE = 2  # in place of the second, where each probe has its own draws and so its own noise
_ROW_UNITS = 3  # there a unit is set by the rows that move most, and the rest need a longer step
_SIMPSON = np.array([1, 4, 1]) / 3


def biased_gradients(objective: Objective, theta: Floats, seed: int, share: float = 1) -> list[str]:
    """The parameters whose gradients are wrong by more than noise and the tolerance allow. It
    takes this `share` of the usual draws."""
    sums, model, link = objective.sums, objective.model, objective.link
    n, every = int(share * objective.target.sizes.gradient_check), np.ones(objective.p, dtype=bool)
    units = Sensitivity(objective, theta, seed, own=True).units(every)
    units *= _ROW_UNITS if objective.target.conditional else 1
    room = np.minimum(theta - link.lower, link.upper - theta)  # the model may break down there
    link = link.with_linear(every, np.clip(2 * room, _SHORTEST_UNIT * units, units))
    _, w, steps = link.stencil(link.coordinates(theta), _STEP * np.eye(objective.p))
    rows = objective.target.rows(PROBES)
    count = rows.round if rows.conditions else PROBES
    drawn = objective.draw(link.theta(w[None]), count, subseed(seed, "probes"), rows=rows)
    probes, times = (
        rows._replace(points=drawn[0]),
        _OWN_NOISE if rows.conditions else _NOISE_ALLOWED,
    )

    def measure(point: Floats) -> tuple[Floats, Floats]:
        """Each replicate's scores and their gradients, at the probes."""
        request = objective.request(link.theta(point[None]), n, seed, rows=rows)
        try:
            draws, jacobian = model.draw_with_jacobian(request)
        except FloatingPointError:
            return np.full((REPLICATES, count), np.nan), np.full(
                (REPLICATES, count, len(w)), np.nan
            )
        shares = draws[0].unflatten(0, (REPLICATES, -1))
        gradients = sums.row_gradients(shares, split_jacobian(jacobian[0], REPLICATES), probes)
        return sums.row_scores(shares.double(), probes), gradients * link.slope(point)

    centre, biased = measure(w), []
    for k, (name, step) in enumerate(zip(model.parameter_names, steps.T, strict=True)):
        below, above = measure(w - step), measure(w + step)
        change = above[0] - below[0]
        if not np.isfinite(change).all():
            continue  # an invalid simulation, which the fit will report
        along = np.array([each[1][..., k] for each in (below, centre, above)])
        gap = change - step[k] * np.einsum("s,s...->...", _SIMPSON, along)
        allowed = times * noise_over_rows(gap[..., None])[0, 0]
        allowed += _TOLERANCE**2 * change.mean(0).var() + _ROUNDING * centre[0].mean(0).var()
        if not gap.mean(0).var() <= allowed or (change.any() and not along.any()):
            biased.append(name)
    return biased
