"""Carries the parameters' uncertainty to a function of them that can only be simulated.

Its interval is its range over the set for one degree of freedom, around every competing minimum.
That range is sought at the ends of the set's axes, and then in the direction in which it rose.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._checks import TINY, Floats
from .confidence import Ellipsoid

_NOISE_LIMIT, _MARGIN = 0.2, 1.5  # of a standard error, which adds 2% to it; in draws
_GROWTH = 16  # the most, in one round

# From points (k, p) and a number of draws: the function's values (k, outputs), and their errors.
Function = Callable[[Floats, int], tuple[Floats, Floats]]


class Interval(NamedTuple):
    value: Floats  # (outputs,)
    low: Floats
    high: Floats


def _measured(function: Function, parts: Sequence[Ellipsoid], n: int) -> tuple[Floats, Floats]:
    """The best minimum's centre comes first."""
    found = []
    for part in parts:
        axes = np.eye(len(part.centre))
        found.append(function(part.at(np.vstack([0 * axes[0], axes, -axes])), n))
        slopes = np.subtract(*np.split(found[-1][0][1:], 2)).T
        if len(axes) > 1 and np.isfinite(slopes).all():
            uphill = slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + TINY)
            found.append(function(part.at(np.vstack([uphill, -uphill])), n))
    values, errors = zip(*found, strict=True)
    return np.concatenate(values), np.concatenate(errors)


def interval(
    function: Function, parts: Sequence[Ellipsoid], level: float, n: int, most: int
) -> Interval:
    """From n draws at each point, or up to the `most`. It is unbounded if a point of the set cannot
    be simulated."""
    from scipy import special

    quantile = special.ndtri((1 + level) / 2)
    while True:
        values, errors = _measured(function, parts, n)
        if not np.isfinite(values).all():
            return Interval(values[0], values[0] - np.inf, values[0] + np.inf)
        std_errors = np.ptp(values, axis=0) / (2 * quantile)
        excess = float(np.max(errors[0] / (_NOISE_LIMIT * std_errors + TINY)))
        if excess <= 1 or n >= most:
            break
        n = min(most, math.ceil(n * min(_MARGIN * min(excess, _GROWTH) ** 2, _GROWTH)))
    outputs = np.arange(values.shape[1])
    below, above = (
        np.hypot(values[k, outputs] - values[0], quantile * errors[k, outputs])
        for k in (values.argmin(0), values.argmax(0))
    )
    return Interval(values[0], values[0] - below, values[0] + above)
