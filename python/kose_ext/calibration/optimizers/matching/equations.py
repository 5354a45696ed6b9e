"""The equations "the model's mean statistics equal the data's", and their solution."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._checks import Floats
from .design import Design
from .statistics import Measured, secant
from .surface import Surface, trust, whitening

# A slope is followed only if it is this many times its own standard error.
_VISIBLE = 2.5
# The MMD's witness function is E k(Y, ·) − E k(X, ·). Where the model fits, it is all noise, so its
# terms count only above this many times their noise.
WITNESS_CAUTION = 4
_ROUNDING = 1e-7  # of a slope, in standard deviations of the statistic
_STEP = 1.2  # the trust region's radius, over the design's root mean square radius
_NEWTON_STEPS = 4
# The Levenberg–Marquardt dampings to try. A slope is at most 1 in these units.
_DAMPINGS = 0, *np.geomspace(1e-4, 1e4, 41)


class Slopes(NamedTuple):
    """The singular value decomposition of the equations' slope. A unit step along `axes[:, k]`
    moves the combination `combinations[k]` of the statistics, which has unit variance, by
    `sizes[k]`."""

    combinations: Floats
    sizes: Floats
    errors: Floats  # of the sizes
    axes: Floats

    @property
    def visible(self) -> np.ndarray:
        return self.sizes > _VISIBLE * self.errors

    def only(self, chosen: np.ndarray) -> "Slopes":
        combinations, sizes, errors, axes = self
        return Slopes(combinations[chosen], sizes[chosen], errors[chosen], axes[:, chosen])

    def inverse(self, damping: float = 0) -> Floats:
        return (self.axes * self.sizes / (self.sizes**2 + damping)) @ self.combinations


@dataclass(frozen=True)
class Equations:
    """g(u) = the statistics' mean at the offset u, less their mean in the data.

    A fixed kernel's statistics change with u, since they are the slope of E k(Y, ·) there. That
    adds the change in the slope of the `witness` function, and makes g half the score's gradient.
    """

    design: Design
    surface: Surface
    measured: Measured
    witness: Surface | None = None
    is_gradient: bool = False

    @cached_property
    def _data(self) -> Floats:
        if self.witness is None:
            return self.measured.data.mean(0)
        own = self.surface.polynomial
        return (
            self.measured.data.mean(0) + secant(own.offsets, own.sizes) @ self.witness.means[:, 0]
        )

    @cached_property
    def _whitening(self) -> Floats:
        return whitening(self.measured.total)

    @cached_property
    def _bend(self) -> tuple[Floats, Floats]:
        """The witness's curvature, and the shares of its error. It is zero but for chance if the
        model is exact, and its noise would hide a weak slope. So along the slope's own axes, it
        counts only as far as it stands above that noise."""
        assert self.witness is not None
        slope = self.surface.at(0 * self.design.centre)[1]
        axes = np.linalg.eigh(slope + slope.T)[1]
        bend, shares = (
            axes.T @ each @ axes
            for each in (self.witness.curvature[0], self.witness.curvature_errors)
        )
        real = trust(bend, WITNESS_CAUTION * np.square(shares).sum(0))
        return axes @ (real * bend) @ axes.T, axes @ (real * shares) @ axes.T

    def at(self, u: Floats) -> tuple[Floats, Floats]:
        """g and its slope."""
        level, slope = self.surface.at(u)
        if self.witness is not None:
            level, slope = level + self.witness.at(u)[1][0], slope + self._bend[0]
        return level - self._data, slope

    def errors(self, u: Floats) -> tuple[Floats, Floats]:
        """Each pair of points' independent share of the simulation noise in those."""
        level, slope = self.surface.errors(u)
        if self.witness is not None:
            level, slope = (
                level + self.witness.errors(u)[1][:, 0],
                slope + self._bend[1],
            )
        return level, slope

    def slopes(self, u: Floats) -> Slopes:
        left, sizes, right = np.linalg.svd(self._whitening @ self.at(u)[1], full_matrices=False)
        combinations = left.T @ self._whitening
        shares = np.einsum("gkp,kp->gk", combinations @ self.errors(u)[1], right)
        return Slopes(combinations, sizes, np.linalg.norm(shares, axis=0) + _ROUNDING, right.T)

    def _step(self, u: Floats, radius: float) -> tuple[Floats, bool]:
        """To where a Newton step from u leads, within the bounds and the trust region; and whether
        the latter cut it short. Noise alone leads nowhere, since unseen slopes are left out."""
        design, gaps, slopes = self.design, self.at(u)[0], self.slopes(u)
        slopes = slopes.only(slopes.visible)
        for damping in _DAMPINGS:
            inverse = yielding = slopes.inverse(damping)
            if not self.is_gradient:  # at a bound, the least squares of the gaps that remain
                yielding = (slopes.axes / (slopes.sizes**2 + damping)) @ slopes.axes.T
            move = design.link.bounded_step(
                design.at(u),
                -design.shape @ inverse @ gaps,
                design.shape @ yielding @ design.shape.T,
            )
            if (length := np.linalg.norm(end := u + design.rate @ move)) <= radius:
                return end, damping > 0
        return end * radius / length, True

    @cached_property
    def solution(self) -> tuple[Floats, bool]:
        """With whether the trust region cut it short."""
        u, radius = 0 * self.design.centre, _STEP * math.sqrt(len(self.design.centre))
        first = found = self._step(u, radius)
        for _ in range(_NEWTON_STEPS - 1):
            if found[1]:
                return first
            found = self._step(found[0], radius)
        return first if found[1] else found


class Direct(Equations):
    """For a model with next to no noise. Its mean in the kernel's feature space is too sharp for a
    quadratic, but its losses are all but exact. So the `witness` here is half of those."""

    witness: Surface

    def at(self, u: Floats) -> tuple[Floats, Floats]:
        values, axes = np.linalg.eigh(self.witness.curvature[0])
        return self.witness.at(u)[1][0], (axes * np.abs(values)) @ axes.T  # so that steps go down

    def errors(self, u: Floats) -> tuple[Floats, Floats]:
        return self.witness.errors(u)[1][:, 0], self.witness.curvature_errors
