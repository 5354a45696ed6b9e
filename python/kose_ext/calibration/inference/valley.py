"""Checks the ellipsoid where it is least to be trusted: far along its longest axis.

The sandwich takes the Hessian to be constant. Along a long valley it is not, and the valley bends,
so a plain ellipsoid covers too seldom. The score test needs no Hessian. So each half of the long
axis is stretched to where that test rejects, and bent to end on the valley's floor.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._checks import Floats
from ..data.dependence import Dependence
from .confidence import LEVEL
from .estimate import Estimate
from .minimum import Minimum, Moments
from .ranking import excess
from .sandwich import complement
from .score_test import hotelling, ridged

_LONG = 0.1  # a standard error, in the link's units, below which the Hessian hardly changes
_SHORTEST, _LONGEST = 0.85, 2.0  # of the plain half-axis
_NEARLY = 0.9  # of the critical value; from there the edge is found by extrapolation
_ALONG_FLAT = 2, -2, 8, -8, 32, -32  # in the link's units; a gentle bend shows only far away
_CHECKED_LEVEL = 0.99  # a minimum that only larger sets take in keeps its plain ellipsoid
_STRAIGHT_LEVEL = 0.999  # of each test along a flat direction, of which there are six


class Checked(NamedTuple):
    estimate: Estimate
    open_ended: bool = False  # whether the data allow points far beyond the longest axis


@dataclass(frozen=True)
class _Valley:
    minimum: Minimum
    dependence: Dependence

    def _test(self, offset: Floats) -> Moments | None:
        """None where the point cannot be simulated."""
        link, w = self.minimum.link, self.minimum.w + offset
        if (link.clip(w) != w).any() or link.integer.any():
            return None
        found = self.minimum.moments_at(w, False)
        return found and found._replace(covariance=ridged(found.covariance))

    def end(self, half: Floats, quantile: float) -> tuple[Floats, bool]:
        """Where the set should end in place of `half`, and whether the data allow going further."""
        across = complement(half[:, None])
        inner, inner_ratio, bend, stretch = 0.0, 0.0, 0 * half, 1.0
        while inner < _LONGEST:
            if (tested := self._test(stretch * half + stretch**2 * bend)) is None:
                return max(inner, 1) * half + inner**2 * bend, False
            gradient, covariance, slope, score = tested
            to_floor = across @ np.linalg.solve(across.T @ slope @ across, across.T)
            bend = bend - to_floor @ gradient / stretch**2
            # The efficient score along the axis, which is blind to being a little off the floor.
            weights = np.linalg.solve(covariance, half)
            ratio = float(weights @ gradient) / math.sqrt(weights @ half * quantile)
            if ratio >= _NEARLY:
                share = (1 - inner_ratio) / (ratio - inner_ratio)
                stretch = inner + (stretch - inner) * share if ratio > 1 else stretch / ratio
                stretch = max(_SHORTEST, stretch)
                return stretch * half + stretch**2 * bend, False
            inner, inner_ratio = stretch, ratio
            # The score levels off, so this goes further than in proportion.
            stretch = min(_LONGEST, stretch / ratio**2) if ratio > 0 else _LONGEST
        # A ridge between two minima is flat too, but its loss is high.
        rise = excess(score(), self.minimum.scored, self.dependence) if score else 0
        return inner * half + inner**2 * bend, rise <= 1

    def is_straight(self, estimate: Estimate) -> bool:
        """Whether the loss stays flat far along the flat directions: for a + b, but not a · b."""
        seen = self.minimum.sandwich.identified
        quantile = hotelling(_STRAIGHT_LEVEL, seen.shape[1], estimate.dof)
        for distance, direction in itertools.product(_ALONG_FLAT, estimate.flat.T):
            if (tested := self._test(distance * direction)) is None:
                return False
            gradient, covariance = tested.mean @ seen, seen.T @ tested.covariance @ seen
            if gradient @ np.linalg.solve(covariance, gradient) > quantile:
                return False
        return True


def follow_valley(minimum: Minimum, estimate: Estimate, dependence: Dependence) -> Checked:
    valley, p = _Valley(minimum, dependence), len(minimum.w)
    if not estimate.competes(_CHECKED_LEVEL):
        return Checked(estimate)
    if estimate.flat.size:
        if estimate.flat.shape[1] == estimate.unbounded.sum() or valley.is_straight(estimate):
            return Checked(estimate)
        return Checked(
            replace(estimate, flat=np.eye(p)[:, estimate.unbounded], tangents=estimate.flat)
        )
    variances, axes = np.linalg.eigh(estimate.covariance)
    if (
        variances[-1] < _LONG**2
        or (estimate.on_bound | estimate.link.integer).any()
        or not minimum.converged
    ):
        return Checked(estimate)
    quantile = hotelling(LEVEL, p, estimate.dof)
    half = axes[:, -1] * math.sqrt(variances[-1] * quantile)
    ends, open_ended = zip(*(valley.end(sign * half, quantile) for sign in (1, -1)), strict=True)
    return Checked(replace(estimate, ends=np.array(ends)), any(open_ended))
