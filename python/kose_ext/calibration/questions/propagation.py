"""Carries the parameters' uncertainty to a function of them, which may have to be simulated.

The interval is the function's range over a confidence set that is sized for one quantity, around
every competing minimum. The function is taken at the ends of the set's axes, and then in the
direction in which it rose most. On common random numbers, those changes from the centre need few
draws. So only the centre gets many.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._checks import TINY, Floats
from ..core.region import Ellipsoid

# Draws are planned with this margin, since the noise is itself estimated, and grow by at most this
# factor at a time.
_MARGIN, _GROWTH = 1.1, 16
# Noise below this share of the value needs no more draws, however small the standard error.
_NEGLIGIBLE = 1e-4
# In the link's units: a move that shows if a parameter matters, and one along a flat direction.
_FAR, _ALONG = 2.0, 0.25
# A function is constant along a direction if its change is under this share of the parameters'
# separate effects.
_CANCELLED = 0.03
_ROUNDING = 1e-9


class Sampled(NamedTuple):
    values: Floats  # (points, outputs)
    sections: Floats  # (points, sections, outputs): the same from independent parts of the draws
    least_error: float = 0  # for an event that no draw may have shown

    def errors(self, weights: Floats) -> Floats:
        """Of weights · values. An infinite value has none."""
        sections = np.where(np.isinf(self.sections), 0, self.sections)
        each = np.einsum("wk,kso->wso", weights, sections)
        return each.std(1, ddof=1) / math.sqrt(each.shape[1])


# From points (k, p) and about how many draws to make at each.
Function = Callable[[Floats, int], Sampled]


class Interval(NamedTuple):
    value: Floats  # (outputs,)
    low: Floats
    high: Floats


class Effort(NamedTuple):
    """In draws at one point."""

    first: int
    most: int  # at the centre
    most_around: int
    noise: float  # to aim for, over the standard error


EXACT = Effort(1, 1, 1, 1)


def undetermined(function: Function, part: Ellipsoid, n: int) -> np.ndarray:
    """For each output, whether it changes along the directions in which the set has no end."""
    estimate, axes = part.minimum, np.eye(len(part.centre))[part.unbounded]
    far = function(part.moved(_FAR * np.vstack([0 * part.centre, axes, -axes])), n).values
    changes = ~(np.abs(far - far[0]) <= _ROUNDING * np.abs(far[0])).all(0)
    straight = estimate.flat.shape[1] < len(axes)
    tangents = estimate.flat if straight else estimate.tangents
    if tangents is None or not changes.any():
        return changes
    level = np.ones_like(changes)
    for tangent in _ALONG * tangents.T:
        steps = np.vstack([tangent, axes * tangent])
        found = function(part.moved(np.vstack([0 * tangent, steps, -steps])), n)
        picks = np.eye(len(found.values))
        above, below = np.split(picks[1:], 2)
        # Along a curved valley a straight step leaves the floor, so only its odd part counts.
        tests = np.vstack([above[0] - below[0], straight * (above[0] + below[0] - 2 * picks[0])])
        left = (np.abs(tests @ found.values) + 2 * found.errors(tests)).max(0)
        level &= left <= _CANCELLED * np.abs((above - below)[1:] @ found.values).sum(0)
    return changes & ~level


def _grown(n: int, errors: Floats, wanted: Floats, most: int) -> int:
    excess = float(np.max(errors / (wanted + TINY), initial=0))
    if not excess > 1:
        return n
    return max(n, min(most, math.ceil(n * min(_MARGIN * min(excess, _GROWTH) ** 2, _GROWTH))))


def _changes(function: Function, points: Floats, n: int) -> tuple[Floats, Floats]:
    """From the first point to each, with their errors."""
    found, weights = function(points, n), np.eye(len(points))
    weights[:, 0] -= 1
    # A rare event may not have changed in any draw, which is no proof that its chance has not.
    least = found.least_error * weights.any(1, keepdims=True)
    return found.values - found.values[0], np.maximum(found.errors(weights), least)


def _axes_ends(parts: Sequence[Ellipsoid]) -> Floats:
    """For each part, its centre and then those."""
    axes = np.eye(len(parts[0].centre))
    return np.vstack([part.at(np.vstack([0 * axes[0], axes, -axes])) for part in parts])


def _range(
    function: Function, parts: Sequence[Ellipsoid], quantile: float, effort: Effort
) -> tuple[Floats, Floats]:
    """The least and the greatest change from the best minimum, (2, outputs), with their errors."""
    points, n = _axes_ends(parts), effort.first
    while True:
        changes, errors = _changes(function, points, n)
        slopes = np.subtract(
            *np.split(changes.reshape(len(parts), -1, changes.shape[1])[:, 1:], 2, 1)
        )
        half = np.maximum(np.linalg.norm(slopes, axis=1).max(0), np.ptp(changes, axis=0)) / 2
        more = _grown(n, errors.max(0), effort.noise * half / quantile, effort.most_around)
        if more == n:
            break
        n = more
    uphill = slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + TINY)
    if len(parts[0].centre) > 1 and np.isfinite(uphill).all():
        ends = (
            part.at(np.vstack([each.T, -each.T])) for part, each in zip(parts, uphill, strict=True)
        )
        changes, errors = _changes(function, np.vstack([points, *ends]), n)
    chosen = np.array([changes.argmin(0), changes.argmax(0)])  # or any NaN
    return np.take_along_axis(changes, chosen, 0), np.take_along_axis(errors, chosen, 0)


def interval(
    function: Function,
    parts: Sequence[Ellipsoid],
    level: float,
    effort: Effort,
    enough: Callable[[Interval], bool] = lambda _: False,
) -> Interval:
    """It is unbounded where the data do not determine it, or part of the set cannot be simulated.
    Draws are added until their noise is small, or the interval is `enough` to go by."""
    from scipy import special

    quantile, centre, n = special.ndtri((1 + level) / 2), parts[0].theta[None], effort.first
    value = function(centre, n).values[0]
    if np.isinf(value).any():  # nothing can be measured from it, but part of the set may be finite
        values = function(_axes_ends(parts), n).values
        return Interval(value, np.fmin.reduce(values), np.fmax.reduce(values))
    loose = np.zeros(len(value), bool)
    for part in parts:
        loose |= undetermined(function, part, n) if part.unbounded.any() else False
    changes = errors = np.zeros((2, len(value)))
    if not loose.all():
        changes, errors = _range(function, parts, quantile, effort)
        loose |= np.isnan(changes).any(0)
    while True:
        found = function(centre, n)
        value = found.values[0]
        noise = np.maximum(found.errors(np.ones((1, 1)))[0], found.least_error)
        below, above = np.where(
            loose, np.inf, np.hypot(changes, quantile * np.hypot(noise, errors))
        )
        result = Interval(value, value - below, value + above)
        std_errors = np.where(loose, np.inf, np.ptp(changes, axis=0) / (2 * quantile))
        wanted = np.maximum(effort.noise * std_errors, _NEGLIGIBLE * np.abs(value))
        more = _grown(n, noise, wanted, effort.most)
        if more == n or enough(result):
            return result
        n = more
