"""Finds parameters that act in steps, as a rounded one does.

Differences and polynomials both smooth a step into a steep slope, and so give a narrow set at its
edge. This looks directly: on the same random numbers, a move to the end of the set must change some
of the draws.
"""

import itertools
import math

import numpy as np

from ..._checks import TINY, Floats, subseed
from ...models.protocol import to_numpy
from ..objective.objective import Objective
from .minimum import Minimum

SHARE_OF_BUDGET = 0.02  # to keep for this
_MOVE = 2  # standard errors, with the other parameters fixed
_EXPECTED = 12  # changed draws, at the least, for it to be no accident that none changed
_POINTS = 3  # the estimate, and a move each way
_FIRST_DRAWS, _GROWTH = 2, 4  # most outputs show a change at once
# A parameter without a standard error is moved this far in the link's units, and that share of it.
_FAR, _NEAR, _FAR_DRAWS = 1, 1 / 16, 16


def _changed(objective: Objective, points: Floats, n: int, seed: int) -> Floats:
    """The share of the first point's draws that differ at each other point. NaN if invalid."""
    first, *others = to_numpy(objective.draw(points, n, seed, exploring=True))
    shares = [(each != first).any(1).mean() + 0 * (each.sum() + first.sum()) for each in others]
    return np.array(shares)


def _sides(minimum: Minimum, k: int, length: float) -> Floats:
    """The estimate, and those of the two moves from it that are within the bounds."""
    link, step = minimum.link, length * np.eye(len(minimum.w))[k]
    moved = [w for w in (minimum.w - step, minimum.w + step) if link.clip(w)[k] == w[k]]
    return link.rounded(link.theta(np.array([minimum.w, *moved])))


def _has_no_effect(objective: Objective, points: Floats, n: int, seed: int) -> bool:
    """Whether one of the moves leaves all of n draws as they were."""
    size = _FIRST_DRAWS
    for index in itertools.count():
        size = min(size, n)
        if len(points) == 1 or not size or objective.budget.remaining < size * len(points):
            break
        same = _changed(objective, points, size, subseed(seed, "same", index)) == 0
        points, n, size = points[[True, *same]], n - size, _GROWTH * size
    return n == 0 and len(points) > 1


def _acts_in_steps(objective: Objective, minimum: Minimum, k: int, flat: bool, seed: int) -> bool:
    budget, rows = objective.budget, minimum.row_gradients[:, k]
    if flat:
        if len(far := _sides(minimum, k, _FAR)) == 1 or budget.remaining < len(far) * _FAR_DRAWS:
            return False
        length = _NEAR * _FAR
        share = _NEAR * np.nan_to_num(_changed(objective, far, _FAR_DRAWS, seed)).max()
    else:
        # The move shifts the mean of a bounded function of the draws, so that many must change.
        shift = _MOVE * rows.std() / math.sqrt(len(rows))
        length, share = shift / minimum.sandwich.hessian[k, k], shift / (np.ptp(rows) + TINY)
    affordable = budget.remaining / _POINTS
    if share <= 0 or length <= 0 or affordable < _EXPECTED:
        return False
    # With few draws left, only a longer step can be told from chance.
    longer = max(1, _EXPECTED / share / affordable)
    n = int(min(_EXPECTED / share, affordable))
    return _has_no_effect(objective, _sides(minimum, k, longer * length), n, seed)


def stepped(objective: Objective, minimum: Minimum, unbounded: np.ndarray, seed: int) -> np.ndarray:
    """Which parameters act in steps. One with a true pathwise gradient does not."""
    return np.array(
        [
            objective.method != "pathwise"
            and not whole
            and _acts_in_steps(objective, minimum, k, flat, subseed(seed, "parameter", k))
            for k, (whole, flat) in enumerate(zip(objective.link.integer, unbounded, strict=True))
        ]
    )
