"""Checks the ellipsoid where it is least to be trusted: far along its longest axis.

The sandwich takes the Hessian to be constant. Along a long valley it is not, and the valley bends,
so a plain ellipsoid covers too seldom. The score test needs no Hessian. So each half of the long
axis is stretched to where that test rejects, and bent to end on the valley's floor.
"""

import math
from dataclasses import replace

import numpy as np

from ..._checks import TINY, Floats
from ..core.minimum import Minimum
from ..core.moments import whitening
from ..core.region import LEVEL, hotelling
from ..core.space import complement
from ..moments.gradient import Stencil

_LONG = 0.1  # a standard error, in the link's units, below which the Hessian hardly changes
_STRAY = 0.5  # of a bend: how far the floor may lie from the parabola
_NEAREST, _SHORTEST, _LONGEST = 0.2, 0.85, 2.0  # of the plain half-axis


def _end(minimum: Minimum, wave: Stencil, half: Floats, quantile: float) -> tuple[Floats, bool]:
    """Where the set should end in place of `half`, and whether the data allow going further. All
    is in the design's offsets."""
    design, own = minimum.design, minimum.evidence
    across, slope = design.rate @ complement(design.shape @ half[:, None]), own.moments.slope
    # Newton's step across the valley alone. The whole Hessian's inverse would magnify its change.
    to_floor = across @ np.linalg.pinv(across.T @ slope @ across) @ across.T
    inner, inner_ratio, bend, stretch, longest = 0.0, 0.0, 0 * half, 1.0, _LONGEST

    def on_the_spine(share: float) -> Floats:
        return share * half + share**2 * bend

    while inner < longest:
        u = own.moments.u + on_the_spine(stretch)
        allowed = (design.link.clip(design.at(u)) == design.at(u)).all()
        if not allowed or (found := wave.beyond(u)) is None:
            return on_the_spine(max(inner, 1)), False
        step = to_floor @ (found.mean - stretch * slope @ half)
        # From far up the wall Newton's step overshoots, so the floor is then found nearer in first.
        ways = np.array([stretch * half, 2 * step, stretch**2 * bend - step]) @ design.shape.T
        if not np.isfinite(ways).all() or np.linalg.norm(ways, axis=1).argmax():
            if inner or stretch < _NEAREST:
                return on_the_spine(max(inner, 1)), True
            stretch, longest = stretch / 2, 1.0  # no parabola follows so sharp a bend for long
            continue
        bend = bend - step / stretch**2
        # The efficient score along the axis, which is blind to being a little off the floor.
        white = whitening(np.nan_to_num(found.covariance(own.dependence)))
        along = white @ slope @ half
        ratio = float(along @ white @ found.mean) / math.sqrt(along @ along * quantile)
        if ratio >= 0.9:  # from there the edge is found by extrapolation
            share = (1 - inner_ratio) / (ratio - inner_ratio)
            stretch = inner + (stretch - inner) * share if ratio > 1 else stretch / ratio
            stretch = max(_SHORTEST, stretch)
            return on_the_spine(stretch), False
        inner, inner_ratio = stretch, ratio
        # The score levels off, so this goes further than in proportion.
        stretch = min(longest, stretch / max(0.5, ratio * abs(ratio)))
    return on_the_spine(inner), True


def follow_valley(minimum: Minimum) -> Minimum:
    """Only gradients can be had cheaply enough out there. A minimum that only sets beyond 99% take
    in keeps its plain ellipsoid too."""
    if not isinstance(wave := minimum.evidence.wave, Stencil):
        return minimum
    design, (variances, axes) = minimum.design, np.linalg.eigh(minimum.covariance)
    plain = (minimum.unbounded | minimum.on_bound | minimum.link.integer).any()
    if plain or variances[-1] < _LONG**2 or not minimum.competes(0.99):
        return minimum
    quantile = hotelling(LEVEL, len(minimum.w), minimum.dof)
    half = design.rate @ axes[:, -1] * math.sqrt(variances[-1] * quantile)
    ends, open_ended = zip(
        *(_end(minimum, wave, each, quantile) for each in (half, -half)), strict=True
    )
    ends = np.array(ends) @ design.shape.T
    strays = _STRAY * ends @ axes[:, :-1] @ axes[:, :-1].T / math.sqrt(quantile)
    room = (variances[-1] - variances[:-1].max(initial=0)) / 2  # the longest axis must stay that
    share = min(1, room / (np.square(strays).sum() + TINY))
    covariance = minimum.data_covariance + share * strays.T @ strays
    found = replace(minimum, ends=ends, data_covariance=covariance)
    return found.having(open_ended=any(open_ended))
