"""From one design to one minimum, in waves.

A wave simulates on the design, and measures the moments there. `step` then moves the design to
where they vanish, and reshapes it. It keeps nothing, so a budget is only a place to stop. Once the
slopes are known well enough, fresh draws at the estimate check it, and remove what noise is left.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from ..._checks import TINY, Floats
from ..data.dependence import products
from .blas import one_thread
from .design import Design
from .minimum import Minimum
from .moments import Moments, Wave, excess, whitening
from .problem import Problem
from .sandwich import SIGNIFICANT, VISIBLE, sandwich
from .scores import Sample

# What to aim for, each of which adds 3 to 5% to the width of an interval. Over the standard error:
# the noise that fresh draws remove, and that which they do not. Then the slope's relative error,
# and the share of the variance that comes from imperfect statistics.
NOISE, _COMMON_NOISE, _SLOPE_ERROR, _WASTE = 0.25, 0.33, 0.1, 0.06
# In a design's root mean square radius: the longest step, and one that shows it has arrived.
_TRUSTED, _CALM = 1.4, 0.6
# Factors on a design's width in one wave: the least, the most, that along a step which was
# cut short, the most for a design that has stopped changing, and that on its ceiling.
_SHRINK, _GROW, _REACH, _STEADY, _RELAXING = 0.2, 8, 2.0, 1.8, 1.3
_TOO_WIDE = 3  # times the next design's width. A descent never gives up on such a wave.
_SLOWEST, _FASTEST = 1.15, 3  # factors on the number of draws
_MOST_WAVES, _MOST_SETBACKS = 60, 6  # a usual descent takes a dozen waves, and has no setback
_FOR_FAINT = 3  # times the draws at which a slope is given up, for one that is seen but faint
_FOR_FRESH_DRAWS = 0.15  # of a budget


class Source(Protocol):
    """Of moments."""

    @property
    def problem(self) -> Problem: ...

    def starts(self) -> list[Design]:
        """Places from which to look for minima, the most promising first."""

    def explore(self, design: Design, known: Sequence[Design]) -> Design | None:
        """A design on the nearest minimum, roughly. None if that is known, or nothing is valid."""

    def wave(self, design: Design) -> Wave | None:
        """Simulates on the design, as the budget allows. None if that is mostly invalid."""


def newton(design: Design, moments: Moments) -> tuple[Floats, bool]:
    """The offset at which the moments vanish, within the bounds and the trust region; and whether
    the latter cut the step short. Noise alone leads nowhere."""
    left, sizes, axes = moments.slopes
    gaps, noise = left @ moments.mean, np.sqrt((left @ moments.noise @ left.T).diagonal().clip(0))
    moves = (sizes > VISIBLE) | (moments.is_gradient & (np.abs(gaps) > SIGNIFICANT * noise))
    sizes, radius = np.maximum(np.abs(sizes), VISIBLE), _TRUSTED * math.sqrt(design.k)
    onto = design.shape @ axes
    for damping in 0, *np.geomspace(1e-2 * sizes.min() ** 2, 1e6 * sizes.max() ** 2, 60):
        # Levenberg and Marquardt's step. At a bound, the others follow as the score or the gaps do.
        shrunk = moves / (sizes**2 + damping)
        give = shrunk * sizes * np.linalg.norm(left, axis=1) if moments.is_gradient else shrunk
        free, inverse = -onto @ (shrunk * sizes * gaps), onto * give @ onto.T
        u = moments.u + design.rate @ design.link.bounded_step(design.at(moments.u), free, inverse)
        if np.linalg.norm(u) <= radius:
            return u, damping > 0
    return moments.u, True


def _reshaped(wave: Wave, u: Floats, cut: bool) -> Design:
    """Centred at u, and so wide that one draw carries the wanted information in every direction.
    This one rule is the solver's scaling and its trust region."""
    design, guide = wave.design, wave.guide
    sizes = np.abs(guide.slopes.sizes)
    seen, lost = guide.slopes.only(sizes > VISIBLE), guide.slopes.axes[:, sizes <= VISIBLE]
    spread, rows = seen.left @ guide.spread @ seen.left.T, guide.rows @ seen.left.T
    rows = rows - rows.mean(0)  # they set the scale where the model has too little noise
    spread += excess(products(rows, rows) / len(rows) / 2, spread)
    root = whitening(spread) * np.abs(seen.sizes) @ seen.axes.T
    values, axes = np.linalg.eigh(root.T @ root / wave.wanted + lost @ lost.T / wave.reach**2)
    metric = axes * values.clip(_GROW**-2, _SHRINK**-2) @ axes.T
    if cut and (length := u @ metric @ u) > (allowed := u @ u / _REACH**2):
        metric -= (1 - allowed / length) * np.outer(metric @ u, metric @ u) / length
    scaled = design.shape / wave.widest[:, None]
    if cut:  # on the way, the moments need only point ahead
        new = design.fitted_to(metric, scaled.T @ scaled)
        return replace(new, ceiling=0.0).moved(design.at(u))
    # A design that had to narrow no longer shows why. So while it shows a slope, it returns only
    # halfway, and then slowly.
    shown = design.shape @ seen.axes @ seen.axes.T
    ceiling = shown.T @ np.dot(design.ceiling, shown)
    new = design.fitted_to(metric, *wave.limits, ceiling, scaled.T @ scaled)
    axes, factors, _ = np.linalg.svd(design.rate @ new.shape)
    ceiling = ceiling / _RELAXING**2 + axes * (factors < 1 / _STEADY) / factors @ axes.T
    return replace(new, ceiling=design.rate.T @ ceiling @ design.rate).moved(design.at(u))


class Step(NamedTuple):
    moments: Moments  # at the estimate
    design: Design  # for the next wave
    inside: bool  # the draws surround the estimate
    calm: bool  # and it is near their centre
    steady: bool  # and the next design is much like the last
    too_wide: bool  # the next design is far narrower than the last


def step(wave: Wave) -> Step:
    """The estimate that a wave gives, and the next design."""
    design, first = wave.design, wave.at(np.zeros(wave.design.k))
    u, cut = newton(design, first)
    if wave.size >= wave.enough and not wave.holds_at(first.u):  # it must narrow before it moves
        u, cut = first.u, False
    elif not cut and not (again := newton(design, wave.at(u)))[1]:
        u = again[0]
    new = _reshaped(wave, u, cut)
    factors = np.linalg.svd(design.rate @ new.shape, compute_uv=False)
    inside = not cut and wave.holds_at(u)
    slopes = first.slopes.only(first.slopes.sizes > VISIBLE)
    noise = np.trace(slopes.gain @ first.noise @ slopes.gain.T)
    calm = inside and u @ u < _CALM**2 * design.k + 2 * noise
    steady = calm and np.abs(np.log(factors)).max() < math.log(_STEADY)

    # A linear coordinate's unit is the error from one observation.
    link, units = new.link, new.own_widths / math.sqrt(wave.wanted)
    new = new.under(link.with_linear(link.linear, link.units * units))
    # A whole number is held once its single steps are too long to smooth over.
    theta, one = new.theta, 1 / np.abs(new.link.slope(new.centre))
    if (coarse := link.integer & ~new.held & (new.own_widths < one / 2)).any() and inside:
        return Step(wave.at(u), new.holding(coarse, theta), inside, False, False, False)
    return Step(wave.at(u), new, inside, bool(calm), bool(steady), factors.min() < 1 / _TOO_WIDE)


def _shortfall(wave: Wave, found: Minimum) -> float:
    """How many times as many draws the wave should have."""
    own = found.evidence
    errors = own.slope_error / _SLOPE_ERROR, own.common_noise / _COMMON_NOISE
    return max(max(errors) ** 2, wave.waste(own.moments) / _WASTE, wave.enough / wave.size)


def measured(problem: Problem, wave: Wave, theta: Floats) -> tuple[Moments, Sample] | None:
    """At a θ near the wave's centre, with fresh draws there. None if that is invalid."""
    with one_thread():
        moments = wave.at(wave.design.offsets(theta))
    n = problem.affordable(max(problem.target.sample_size, problem.target.m / NOISE**2))
    if not n or (fresh := wave.fresh(moments.u, n)) is None:
        return None
    pooled = moments if fresh.mean is None else moments.pooled(fresh.mean, fresh.errors)[0]
    return pooled, fresh.sample


def _checked(problem: Problem, wave: Wave, found: Minimum, leeway: float) -> Minimum:
    """With fresh draws at the estimate, until their noise is small. It has not converged if they
    show the moments to vanish well away from there."""
    design, target, moments, worth = wave.design, problem.target, found.evidence.moments, wave.worth
    aim, each = leeway * NOISE, worth * found.evidence.level_noise**2  # the noise² of one draw
    for _ in range(3):
        needed = each * (1.1 / aim**2 - 1 / (found.evidence.level_noise**2 + TINY))
        n = min(needed, 8 * worth, target.most_fresh - worth)
        if not (n := problem.affordable(max(n, target.sample_size))):
            break
        moments = moments.carried(design.offsets(design.point(moments.u)))
        if (fresh := wave.fresh(moments.u, n)) is None:
            return found.having(converged=False, blocked=True)
        if fresh.mean is None:
            return found.having(sample=fresh.sample)
        with one_thread():
            moments, discord = moments.pooled(fresh.mean, fresh.errors)
            u, cut = newton(design, moments)
            far = np.square(u - moments.u).mean() > _CALM**2 and discord > VISIBLE**2
            moments, worth = moments.carried(u), worth + n
            found = sandwich(target, wave, moments)
        found = found.having(sample=fresh.sample, converged=not (cut or far))
        if cut or far or found.evidence.level_noise < 1.2 * aim:
            break
        with one_thread():
            alone = sandwich(target, wave, replace(moments, errors=fresh.errors))
        each = n * alone.evidence.level_noise**2
    return found


def settle(
    source: Source,
    design: Design,
    done: Callable[[Wave, Step], float],
    known: Sequence[Design],
    waves: int,
) -> tuple[Wave | None, Step | None, int]:
    """Waves until the design is steady and `done` gives at most 1, or until it keeps giving 0.
    Otherwise it gives the factor by which to add to the draws. The result is the last wave and its
    step, or none once it joins a `known` design; and the count of invalid waves. After one that is
    invalid or surely uphill, it goes half the way back."""
    budget, wave, taken = source.problem.budget, None, None
    invalid = idle = 0
    for _ in range(waves):
        used, spent = budget.used, budget.exhausted
        if (new := source.wave(design)) is None or (wave and new.loss[0] > wave.loss[1]):
            invalid += new is None and budget.used > used
            idle += new is not None
            back = design.link.locate(wave.design.theta) if wave else design.centre
            design = replace(design, centre=(design.centre + back) / 2, shape=design.shape / 2)
            design = design if design.link.integer.any() else design.moved(design.centre)
        else:
            with one_thread():
                wave, taken = new, step(new)
                growth = done(wave, taken) if taken.calm else 1.0
            if taken.design.joins(known):
                return None, None, invalid
            if not taken.design.k or (taken.steady and (growth <= 1 or spent)):
                break
            size = max(
                _SLOWEST * (design.size or wave.size),
                min(_SLOWEST * growth, _FASTEST) * wave.size * (growth > 1),
            )
            design = replace(
                taken.design, size=min(size, wave.most * (_FOR_FAINT if growth > 1 else 1))
            )
            idle += 2 * (not (growth or taken.too_wide))
        idle += spent or (new is None and budget.used == used)
        if max(invalid, idle) >= _MOST_SETBACKS:
            break
    else:  # it is going round in circles
        taken = taken and taken._replace(inside=taken.steady)
    return wave, taken, invalid


def refine(
    source: Source, design: Design, leeway: float, known: Sequence[Design]
) -> Minimum | Design | None:
    """The minimum near a design, with up to `leeway` times the usual errors. It gives a design if
    that leaves no parameter to move, and None if it joins a `known` design."""
    problem = source.problem
    minimum_at = functools.lru_cache(1)(functools.partial(sandwich, problem.target))

    def shortfall(wave: Wave, taken: Step) -> float:
        if leeway > 1 and wave.on_a_ridge:
            return 0
        spare = wave.most / (_SLOWEST * wave.size * leeway**2)  # another wave would add that much
        if not taken.steady and spare > 1:
            return 1
        if spare * (_FOR_FAINT if taken.moments.slopes.sizes.min() > VISIBLE else 1) <= 1:
            return 0
        return _shortfall(wave, minimum_at(wave, taken.moments)) / leeway**2

    found = None
    for _ in range(3):
        with problem.budget.keeping(_FOR_FRESH_DRAWS * problem.budget.remaining):
            wave, taken, invalid = settle(
                source, design, shortfall, known, int(_MOST_WAVES / leeway**2)
            )
        if wave is None or taken is None:
            return found
        if not taken.design.k:
            return taken.design
        blocked = invalid >= (_MOST_SETBACKS if taken.steady else 1)
        with one_thread():  # a blocked step may end where nothing is valid
            moments = wave.at(0 * taken.moments.u) if blocked else taken.moments
            found = minimum_at(wave, moments)
        found = found.having(sample=wave.implied(moments.u), ahead=taken.design)
        if blocked or not taken.inside:
            return found.having(converged=False, blocked=blocked)
        found = _checked(problem, wave, found, leeway)
        if found.evidence.converged or found.evidence.blocked:
            break
        # The wave misjudged its own centre, so it was too wide.
        design = wave.design.moved(found.w)
        design = replace(design, shape=design.shape / 2, size=wave.size)
    return found
