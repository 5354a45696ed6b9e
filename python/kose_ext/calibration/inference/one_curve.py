"""Notices one trajectory that was given as independent rows, with time as their condition.

Its neighbouring rows then differ far less than the model's own draws at those times, which are
independent. A wrong mean does not do that, since independent noise stays rough around any curve.
"""

import numpy as np
import torch

from ..._checks import TINY, Floats
from ...models.protocol import to_numpy
from ..objective.kernel_sums import Rows
from ..objective.objective import Objective

_FEWEST_ROWS, _MOST_ROWS, _DRAWS = 6, 100, 2400
# The rows' roughness must be below this share of the draws', and so many deviations below on the
# log scale.
_SMOOTHER, _BEYOND_CHANCE = 0.5, 1.8


def _roughness(rounds: Floats) -> Floats:
    """For each of (rounds, rows, d), the squares of the steps in its normal scores among all."""
    from scipy import special, stats

    scores = special.ndtri((stats.rankdata(rounds, axis=0) - 0.5) / len(rounds))
    return np.square(np.diff(scores, axis=1)).sum((1, 2))


def looks_like_one_curve(objective: Objective, theta: Floats, seed: int) -> str | None:
    """The condition that serves as time, if so. It has another value in each row, in order."""
    data, target = objective.target.observations, objective.target
    if not data.conditions or data.dependence.allowed_for or target.m < _FEWEST_ROWS:
        return None
    ordered = (
        name
        for name in data.conditions.names
        if abs(np.sign(np.diff(data.conditions[name])).sum()) == target.m - 1
    )
    own = data.only(np.arange(min(target.m, _MOST_ROWS)))
    n = _DRAWS // len(own.rows) * len(own.rows)
    if (name := next(ordered, None)) is None or objective.budget.remaining < n:
        return None
    rows = Rows(torch.from_numpy(own.rows), conditions=own.conditions)
    draws = to_numpy(objective.draw(theta[None], n, seed, rows=rows))
    if not np.isfinite(draws).all():
        return None
    found = np.log(_roughness(np.vstack([[own.rows], draws.reshape(-1, *own.rows.shape)])) + TINY)
    margin = max(-np.log(_SMOOTHER), _BEYOND_CHANCE * found[1:].std())
    return name if found[0] < found[1:].mean() - margin else None
