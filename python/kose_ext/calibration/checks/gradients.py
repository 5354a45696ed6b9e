"""Tests a simulator's pathwise gradients against differences of the score.

At a minimum the loss's gradient is zero either way, so the test is on each observation's score:
its change over a short step must be the integral of its pathwise gradient along that step.
"""

import numpy as np

from ..._checks import TINY, Floats
from ..core.problem import Problem
from ..moments.descent import natural_units
from ..moments.gradient import PROBES, REPLICATES, noise_over_rows, split_jacobian

_TOLERANCE = 0.05  # of the change's standard deviation over the rows, for the gap between the two


def biased_gradients(problem: Problem, theta: Floats, draws: int) -> list[str] | None:
    """None if the gradients will do, and otherwise the parameters at fault. A model without noise
    has none at fault, but each of its scores has a kink, so they give no Hessian."""
    target, link, seed = problem.target, problem.link, problem.next_seed()
    w, rows = link.locate(theta), target.rows(PROBES)
    if problem.model.unbiased or (units := natural_units(problem, link, w, True)) is None:
        return None
    length = 0.3 if target.conditional else 0.1  # there a probe has few draws
    reach = np.minimum(length * units, (link.box[1] - link.box[0]) / 4)
    w = w.clip(link.box[0] + reach, link.box[1] - reach)
    n = REPLICATES * rows.whole(draws // REPLICATES)
    probes = rows._replace(
        points=problem.draw(link.theta(w[None]), len(rows.points), True, rows)[0]
    )

    def measure(point: Floats) -> tuple[Floats, Floats, bool]:
        """Each replicate's scores and their gradients at the probes, and whether it has noise."""
        request = problem.request(link.theta(point[None]), n, seed, True, rows)
        (found,), (jacobian,) = problem.model.draw_with_jacobian(request)
        shares = found.unflatten(0, (REPLICATES, -1))
        slopes = target.sums.row_gradients(shares, split_jacobian(jacobian, REPLICATES), probes)
        scores = target.sums.row_scores(shares.double(), probes)
        return scores, slopes * link.slope(point), bool((shares != shares[0]).any())

    biased = []
    try:
        scores, slopes, noisy = measure(w)
        for k, step in enumerate(np.diag(reach)):
            below, above = measure(w - step), measure(w + step)
            change, simpson = above[0] - below[0], (below[1] + 4 * slopes + above[1])[..., k] / 3
            gap = change - step[k] * simpson
            # Under conditions each probe's noise is its own, so many measure it better than one.
            noise = gap.var(0) + TINY**0.25
            alike = noise.sum() ** 2 / np.square(noise).sum() if target.conditional else 1
            allowed = (1 + 11 / alike**0.5) * noise_over_rows(gap[..., None])[0, 0]
            # Simpson's rule errs at a kink, by about as much as it differs from the midpoint's.
            allowed += (step[k] * (simpson - 2 * slopes[..., k])).mean(0).var()
            allowed += _TOLERANCE**2 * change.mean(0).var() + 1e-12 * scores.mean(0).var()
            wrong = not gap.mean(0).var() <= allowed or (change.any() and not simpson.any())
            if wrong and np.isfinite(change).all():
                biased.append(problem.model.parameter_names[k])
    except FloatingPointError:  # an invalid simulation, which the fit will report
        return None
    return (biased or None) if noisy else []
