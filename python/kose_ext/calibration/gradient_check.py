"""Tests a simulator's pathwise gradients against differences of the score.

At a minimum the loss's gradient is zero either way, so the test is on each observation's score:
its change over a short step must be the integral of its pathwise gradient along that step.
"""

import numpy as np

from .._checks import Floats, subseed
from .chart import Chart
from .objective import REPLICATES, Objective, noise_of_mean
from .pathwise import split_jacobian
from .scales import Ruler

_STEP = 0.1  # in units
_TOLERANCE = 0.05  # of the change
_SIMPSON = np.array([1, 4, 1]) / 3


def biased_gradients(objective: Objective, theta: Floats, seed: int) -> list[str]:
    """The parameters whose gradients are wrong by more than noise and the tolerance allow."""
    scorer, model = objective.scorer, objective.model
    n = REPLICATES * (1024 if objective.target.sortable else 256)
    chart, every = Chart.of(model._unknowns), np.ones(objective.p, dtype=bool)
    units = Ruler(objective, theta, seed, own=True).units(chart, every)
    room = np.minimum(theta - chart.lower, chart.upper - theta)  # the model may break down there
    chart = chart.with_linear(every, np.minimum(units, np.maximum(2 * room, units / 100)))
    w, steps = chart.fit_stencil(chart.coordinates(theta), _STEP * np.eye(objective.p), times=2)
    probes = objective.draw(chart.theta(w[None]), 128, subseed(seed, "probes"))[0]

    def measure(point: Floats) -> tuple[Floats, Floats]:
        """Each replicate's scores and their gradients, at the probes."""
        draws, jacobian = model._draw_with_jacobian(
            objective.request(chart.theta(point[None]), n, seed)
        )
        shares = draws[0].unflatten(0, (REPLICATES, -1))
        gradients = scorer.influence(shares, split_jacobian(jacobian[0], REPLICATES), probes)
        return -2 * scorer.potentials(shares.double(), probes), gradients * chart.slope(point)

    centre, biased = measure(w), []
    for k, (name, step) in enumerate(zip(model.parameter_names, steps.T, strict=True)):
        below, above = measure(w - step), measure(w + step)
        change = above[0] - below[0]
        if not np.isfinite(change).all():
            continue  # an invalid simulation, which the fit will report
        along = np.array([each[1][..., k] for each in (below, centre, above)])
        gap = change - step[k] * np.einsum("s,s...->...", _SIMPSON, along)
        allowed = 12 * noise_of_mean(gap[..., None])[0, 0] + _TOLERANCE**2 * change.mean(0).var()
        if not gap.mean(0).var() <= allowed + 1e-12 * centre[0].mean(0).var():
            biased.append(name)
    return biased
