"""How many draws the next stage takes, and how widely it scatters them."""

import math

import numpy as np

from ...fisher.kernel import Fisher, learned_by
from ...objective.objective import Objective
from ...objective.target import Target
from .measure import Measure
from .statistics import LEARNING_DRAWS

# The square of the statistics' slope in a design for one unknown. A wider design measures slopes
# better, and a narrower one keeps the quadratic true, which matters more as the standard errors
# shrink. So it narrows once there are over so many rows and draws, down to a tenth.
_INFORMATION, _ROWS, _DRAWS, _NARROWEST = 0.3, 100, 4000, 0.1
# With p unknowns each direction gets that over this power of p. At 1 the design would blur the
# output equally whatever p is, but its slopes would then take too many draws to see.
SHARING = 0.75
# When to stop. Each of these adds about 3% to the width of an interval, or less: simulation noise
# over the standard error, the slope's relative error, and the variance from imperfect statistics.
_NOISE_LIMIT, _SLOPE_ERROR, _WASTE = 0.25, 0.08, 0.03
# The solver gives up looking for a slope after the larger of these numbers of draws.
_DRAWS_PER_UNKNOWN, _DRAWS_PER_ROW = 15_000, 40
# Unknowns beyond this many add no draws, since each draw shows the slopes in all of them.
_MOST_UNKNOWNS = 5
# Under conditions a fixed kernel needs each row's own slope. That takes so many times the draws
# from a black box, or from a cheap model, and the design narrows as for so many times fewer rows.
_BY_ROW, _BY_ROW_IF_CHEAP, _FEWER_ROWS = 8, 32, 5
# A moving design leaves draws behind, so a descent may spend this many times that limit.
OVERRUN = 2.5
# While the design moves, each stage adds only this share to the draws.
WHILE_MOVING = 0.25
# Draws are planned with this margin, since the noise is itself estimated, and grow by at most this
# factor in a stage.
_MARGIN, _GROWTH = 1.2, 3
# Draws that only measure the "level", the statistics' mean at the centre, come from this inner
# share of the design. That measures it twice as well.
_CROWDED = 0.3


def _by_row(target: Target, kernel: Fisher | None) -> bool:
    return target.conditional and kernel is None


def wanted_slope(target: Target, p: int, kernel: Fisher | None, draws: int) -> float:
    """By how many of their standard deviations the design's should move the statistics."""
    rows = target.m / (_FEWER_ROWS if _by_row(target, kernel) else 1)
    share = np.clip(math.sqrt(max(_ROWS / rows, _DRAWS / draws)), _NARROWEST, 1)
    return math.sqrt(_INFORMATION / p**SHARING * share)


def most_draws(objective: Objective, p: int, kernel: Fisher | None) -> float:
    times = _BY_ROW if objective.model.budget else _BY_ROW_IF_CHEAP
    each = _DRAWS_PER_ROW * (times if _by_row(objective.target, kernel) else 1)
    return max(_DRAWS_PER_UNKNOWN * min(p, _MOST_UNKNOWNS), each * objective.target.m)


def growth(
    measure: Measure, kernel: Fisher | None, size: int, most: float, leeway: float
) -> tuple[float, float]:
    """The share to add to the `size` draws behind a measure, on the way to `leeway` times the usual
    errors, and the extent of their design. The level may take twice the `most` draws, unless the
    set is unbounded anyway."""
    ratios = np.array([measure.level_ratio, measure.noise_ratio]) / (leeway * _NOISE_LIMIT)
    room = most / size
    # The level's noise need only be small beside all the rest of the error.
    rest = 1 + max(0, measure.noise_ratio**2 - measure.level_ratio**2)
    for_level = min(ratios[0] ** 2 / rest, room * (1 if measure.flat.size else 2))
    for_slopes = (measure.slope_error / (leeway * _SLOPE_ERROR)) ** 2
    if kernel is not None and not learned_by(kernel):
        for_slopes = max(for_slopes, min(measure.waste / _WASTE, LEARNING_DRAWS / size) / leeway**2)
    if ratios[1] > _MARGIN * ratios[0]:  # the noise is in a fixed kernel's statistics themselves
        for_slopes = max(for_slopes, ratios[1] ** 2)
    if min(for_slopes, room) > 1 + WHILE_MOVING / 2:  # less is not worth a stage
        return min(_MARGIN * max(for_slopes, for_level / 2), _GROWTH, room) - 1, 1
    return (min(_MARGIN * for_level - 1, _GROWTH**2) / 2 if for_level > 1 else 0), _CROWDED
