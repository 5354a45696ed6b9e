"""The coordinates that the optimisers move in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._checks import Floats
from ..models.parameter import Unknown

_LOG_LIMIT, _LOGIT_LIMIT = 70.0, 25.0


@dataclass(frozen=True)
class Chart:
    """Log of the distance to a single bound, logit between two, and otherwise θ / unit.

    A step of 1 in any coordinate is then a large but not absurd change. A parameter that sits near
    a bound is made `linear` too, and is held within the bounds by `box`.
    """

    lower: Floats
    upper: Floats
    linear: np.ndarray
    units: Floats

    @classmethod
    def of(cls, unknowns: Sequence[Unknown]) -> "Chart":
        lower, upper = np.array([(each.lower, each.upper) for each in unknowns]).T
        return cls(lower, upper, np.isinf(lower) & np.isinf(upper), np.ones(len(lower)))

    def with_linear(self, linear: np.ndarray, units: Floats) -> "Chart":
        return replace(self, linear=linear, units=np.where(linear, units, 1.0))

    @cached_property
    def _logit(self) -> np.ndarray:
        return ~self.linear & np.isfinite(self.lower) & np.isfinite(self.upper)

    @cached_property
    def _anchor(self) -> tuple[Floats, Floats]:
        """θ = origin + span · f(w), where f is the identity, exp or the logistic function."""
        from_below = np.isfinite(self.lower)
        origin = np.where(self.linear, 0.0, np.where(from_below, self.lower, self.upper))
        span = np.where(self._logit, self.upper - self.lower, np.where(from_below, 1.0, -1.0))
        return origin, np.where(self.linear, self.units, span)

    @cached_property
    def _straight(self) -> bool:
        return bool(self.linear.all())

    def _curve(self, w: Floats) -> Floats:
        if self._straight:
            return w
        grown = np.exp(np.minimum(w, 700))
        return np.where(self.linear, w, np.where(self._logit, grown / (1 + grown), grown))

    def theta(self, w: Floats) -> Floats:
        origin, span = self._anchor
        return origin + span * self._curve(w)

    def slope(self, w: Floats) -> Floats:
        """dθ/dw."""
        if self._straight:
            return self.units * np.ones(np.shape(w))
        curve = self._curve(w)
        return self._anchor[1] * np.where(self.linear, 1.0, curve * (1 - self._logit * curve))

    def coordinates(self, theta: Floats) -> Floats:
        """Infinite on a bound, and NaN beyond one, unless the coordinate is linear."""
        origin, span = self._anchor
        curve = (theta - origin) / span
        with np.errstate(all="ignore"):
            return np.where(self.linear, curve, np.log(curve / (1 - self._logit * curve)))

    @cached_property
    def box(self) -> tuple[Floats, Floats]:
        """Limits on w that keep θ finite and strictly within its bounds."""
        nearest = np.log(np.maximum(np.abs(self._anchor[0]) * 1e-12, np.exp(-_LOG_LIMIT)))
        low = np.where(self._logit, -_LOGIT_LIMIT, nearest)
        high = np.where(self._logit, _LOGIT_LIMIT, _LOG_LIMIT)
        margin = 1e-6 * np.minimum(1, (self.upper - self.lower) / self.units)
        return (
            np.where(self.linear, self.lower / self.units + margin, low),
            np.where(self.linear, self.upper / self.units - margin, high),
        )

    def clip(self, w: Floats) -> Floats:
        return np.minimum(np.maximum(w, self.box[0]), self.box[1])

    def fit_stencil(self, w: Floats, steps: Floats, times: float = 1) -> tuple[Floats, Floats]:
        """A centre near w, and the steps (columns), such that centre ± times · step is in the
        box."""
        low, high = self.box
        reach = times * np.abs(steps).max(1)
        shrink = np.minimum(1, (high - low) / (2 * reach))
        reach = reach * shrink
        return np.minimum(np.maximum(w, low + reach), high - reach), steps * shrink[:, None]
