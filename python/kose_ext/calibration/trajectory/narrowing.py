"""Finds the parameters whose draws look like the data, on ever narrower normal designs.

The first stages close in quickly, since statistics that must serve a wide design are poor. The last
are a few standard errors wide, and their design is divided out of the posterior. What is left is
the likelihood's own centre and spread.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._blas import one_thread
from ..._checks import TINY, Floats, subseed
from ...models.protocol import to_numpy
from ..inference.estimate import Estimate
from ..inference.sandwich import orthonormal
from ..objective.link import Link
from ..objective.objective import InvalidSimulation, Objective
from ..optimizers.search import scatter
from .posterior import Draws, Normal, Posterior, posterior

# A stage has so many points for each unknown and one more, with so many draws at each. Fewer points
# would be quicker for a simulator that makes many draws in a call, but would show less.
_POINTS, _DRAWS = 60, 8
_CLOSING = 5, 20  # stages that close in: the fewest, and the most
# The number of wide stages after those, and how many times larger the last of them is.
_WIDE, _LAST = 2, 4
# A design is `_TIGHT` times as wide as the posterior while closing in, and then `_WIDTH` times as
# wide as the likelihood.
_TIGHT, _WIDTH = 1.5, 2.5
# The least and greatest factors by which a design's width may change in one stage.
_SHRINKING, _GROWING = 0.2, 2.0
_STEADY = 0.6  # a factor on the widths, above which a design has stopped shrinking
# In the design's units: the most that it moves, and steps that show it has arrived, or has not.
_LONGEST_STEP, _CALM, _ASTRAY = 2.5, 0.7, 1.5
# With a standard error below this on the log scale, that scale and the plain one hardly differ.
_BROAD = 0.2
_WIDEST_PLAIN = 10  # times the posterior's width, for a parameter that has left the log scale
_TRIES = 20  # for a point within the bounds
_DOF = 100  # of the covariance, which a few hundred points measure within 14%


class Narrowed(NamedTuple):
    estimate: Estimate
    converged: bool
    path: Floats


def series_shape(objective: Objective) -> tuple[int, int]:
    """Steps and columns. What a transform gives counts as the columns of one step, unless it has a
    value for each step."""
    steps, d = objective.target.observations.window or 1, objective.target.d
    return (steps, d // steps) if d % steps == 0 else (1, d)


def _points(design: Normal, count: int, seed: int) -> Floats:
    """Within the bounds, so that none has a heap of points on it."""
    u = np.random.default_rng(seed).normal(size=(_TRIES * count, len(design.centre)))
    w = design.centre + u @ design.shape.T
    return design.theta(u[np.argsort((design.link.clip(w) != w).any(1), kind="stable")[:count]])


def _widened(found: Posterior) -> Normal:
    """The first of the wide designs. A parameter that stays broad even given the others leaves the
    log scale, on which its likelihood may have a tail without end, as a noise level's does."""
    link, theta = found.prior.link, found.prior.theta(found.offsets)
    own, plain = (Normal.of(each, theta, found.weights).shape for each in (link, link.identity()))
    given_others, units = (
        1 / np.linalg.norm(np.linalg.inv(own), axis=0),
        np.linalg.norm(plain, axis=1),
    )
    linear = link.linear | ((given_others > _BROAD) & ~link.integer)
    link = link.with_linear(linear, np.where(link.linear, link.units, units))
    design = Normal.of(link, theta, found.weights)
    return design._replace(shape=_WIDTH * design.shape)


def _next_design(found: Posterior, closing: bool, widest: Floats) -> tuple[Normal, bool]:
    """With whether it is much like the last."""
    prior, (variances, axes) = found.prior, found.spread
    step = found.mean * min(1, _LONGEST_STEP / (np.linalg.norm(found.mean) + TINY))
    widths = _TIGHT * np.sqrt(variances) if closing else _WIDTH * found.likelihood()[1]
    widths = np.hypot(widths, step @ axes / 2).clip(_SHRINKING, _GROWING)
    turn, sizes, _ = np.linalg.svd(prior.shape @ axes * widths / widest[:, None])
    centre = prior.link.clip(prior.centre + prior.shape @ step)
    steady = np.square(step).mean() < _CALM**2 and widths.min() > _STEADY
    return Normal(prior.link, centre, widest[:, None] * turn * sizes.clip(max=1)), bool(steady)


def _estimate(found: Posterior) -> Estimate:
    prior, (centre, deviations) = found.prior, found.likelihood()
    link, seen, axes = prior.link, np.isfinite(deviations), prior.shape @ found.spread[1]
    w = link.clip(prior.centre + prior.shape @ centre)
    rounding = np.where(link.integer, link.locate(link.rounded(link.theta(w))) - w, 0)
    covariance = (axes[:, seen] * deviations[seen] ** 2) @ axes[:, seen].T
    information: Floats = np.linalg.pinv(covariance, hermitian=True).astype(float)
    noise, flat = np.outer(rounding, rounding), orthonormal(axes[:, ~seen])
    matrices = information, information, covariance, noise, flat
    return Estimate(link, w + rounding, *matrices, _DOF, math.nan, None, 1.0)


class _Stages:
    def __init__(self, objective: Objective, seed: int) -> None:
        self._objective, self._seed, self._known = objective, seed, list[Draws]()

    @property
    def seed(self) -> int:
        return subseed(self._seed, "stage", len(self._known))

    def run(self, link: Link, theta: Floats, exploring: bool, learns: bool = True) -> Posterior:
        objective, theta = self._objective, link.rounded(theta)
        seed = subseed(self.seed, "draws")
        values = to_numpy(objective.draw(theta, _DRAWS, seed, exploring, apart=True))
        if (valid := np.isfinite(values).all((1, 2))).sum() <= 2 * (objective.p + 1):
            raise InvalidSimulation
        new = Draws(theta[valid].repeat(_DRAWS, 0), values[valid].reshape(-1, values.shape[-1]))
        self._known += [new] * learns
        with one_thread():
            return posterior(link, objective.target.data, series_shape(objective), new, self._known)


def narrowed(objective: Objective, seed: int) -> Narrowed:
    link, budget, stages = objective.link, objective.budget, _Stages(objective, seed)
    after, usual = _WIDE + _LAST, _CLOSING[0] + _WIDE + _LAST
    count = int(min(_POINTS * (objective.p + 1), budget.remaining / _DRAWS / usual))
    budget.usual = budget.used + usual * count * _DRAWS
    budget.expect(0)
    parts = (
        scatter(
            link,
            link.locate(each),
            count // 2,
            objective.model.decades,
            subseed(seed, "scatter", k),
        )
        for k, each in enumerate(objective.starting_points)
    )
    theta = link.theta(w := np.vstack(list(parts)))
    widest, path = w.std(0) + TINY, [objective.starting_points[0]]
    first = Normal.of(link, theta)
    for stage in range(1, _CLOSING[1] + 1):
        found = stages.run(link, theta, True).under(first)
        design, steady = _next_design(found, True, widest)
        path.append(link.theta(design.centre))
        if (steady and stage >= _CLOSING[0]) or budget.remaining < (1 + after) * count * _DRAWS:
            break
        theta = _points(design, count, stages.seed)
    design = _widened(found)
    widest = np.where(design.link.linear & ~link.linear, _WIDEST_PLAIN, widest)
    link, theta = design.link, _points(design, count, stages.seed)
    for stage in range(_WIDE):
        design = _next_design(stages.run(link, theta, False), False, widest)[0]
        path.append(link.theta(design.centre))
        size = count if stage + 1 < _WIDE else int(min(_LAST * count, budget.remaining / _DRAWS))
        theta = _points(design, size, stages.seed)
    estimate = _estimate(found := stages.run(link, theta, False, learns=False))
    converged = bool(np.square(found.mean).mean() < _ASTRAY**2)
    return Narrowed(estimate, converged, np.array([*path, estimate.theta]))
