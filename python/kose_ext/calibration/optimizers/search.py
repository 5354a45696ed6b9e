"""The global search: screens a wide region, then descends from the most promising points."""

import math
from typing import NamedTuple

import numpy as np
import torch

from ..._checks import Floats, subseed
from ...kernels import Riesz
from ..objective.link import Link
from ..objective.objective import Objective
from ..objective.sensitivity import natural_steps
from ..objective.target import Target
from .bfgs import Descent, descend

# These many found both of Experiment 4's minima. A count is (base, more for each unknown, most).
_SCREENED = 0, 32, 128
_STARTS, _STARTS_FOR_MATCHING = (2, 3, 8), (1, 1, 3)
# For matching, whose draws may be costly: those at each point, the most of the budget for all the
# points, and the rows for each unknown and one more.
_FEW_DRAWS, _SHARE_OF_BUDGET, _FEW_ROWS = 16, 0.08, 4
_EVALUATIONS = 25, 10, math.inf  # for each descent
_NEARER = 3  # how many times less widely half of the screened points are scattered
_APART = 0.7  # on the log scale, for two starts: a factor of two
_RESTARTS = 4  # of descents whose units are out of date
# Of the loss's own error. In a valley gains are small for long, but one unknown has no valleys.
_TOLERANCE, _TOLERANCE_FOR_ONE = 3e-4, 0.03
_IN_REACH = 4  # errors of an MMD
_LOST = 0.3  # an MMD from the data, in units of their spread


class Candidate(NamedTuple):
    theta: Floats
    path: Floats  # (steps, p), in the parameters' own units


def _count(objective: Objective, base: float, each: float, most: float) -> int:
    return int(min(base + each * objective.p, most))


def scatter(link: Link, centre: Floats, count: int, decades: float, seed: int) -> Floats:
    """Sobol points, half of them out to the full number of decades and half much nearer.
    Integers take every value alike."""
    engine = torch.quasirandom.SobolEngine(len(centre), scramble=False)
    uniform = engine.draw(count, dtype=torch.float64).cpu().numpy()
    uniform = (uniform + np.random.default_rng(seed).random(len(centre))) % 1
    offsets = (2 * uniform - 1) * decades * math.log(10)
    offsets[count // 2 :] /= _NEARER
    typical = np.where(centre != 0, np.abs(centre), 1.0)
    w = centre + np.where(link.linear, typical * np.sinh(offsets), offsets)
    return link.clip(
        np.where(
            link.integer, link.coordinates(link.lower + uniform * (link.upper - link.lower)), w
        )
    )


def _screen(objective: Objective, n: int, starts: int, seed: int) -> list[Floats]:
    """The user's start, and the best points that are well apart. Equal losses mark a plateau,
    which gets one."""
    link, count = objective.link, _count(objective, *_SCREENED)
    start, guess = map(link.locate, objective.starting_points)
    scattered = scatter(link, guess, count, objective.model.decades, subseed(seed, "scatter"))
    points = np.array([start, guess, *scattered])
    losses = objective.losses(link.rounded(link.theta(points)), n, subseed(seed, "screen"))
    left, chosen = np.isfinite(losses), list[int]()
    if objective.p == 1:  # the points are a fine grid, and only its dips are worth a descent
        order = np.argsort(points[:, 0])
        along = np.concatenate([[np.inf], np.where(left, losses, np.inf)[order], [np.inf]])
        left[order] &= along[1:-1] <= np.minimum(along[:-2], along[2:])
    while left.any() and len(chosen) < starts:
        chosen.append(k := int(np.where(left, losses, np.inf).argmin()))
        scale = np.where(link.linear, (np.abs(points) + np.abs(points[k])) / 3, 1.0)
        left &= (np.abs(points - points[k]) > _APART * scale).any(1) & (losses != losses[k])
    if np.isfinite(losses[0]) and not (points[chosen] == start).all(1).any():
        chosen.append(0)
    return list(points[chosen])


def starts_for_matching(objective: Objective, seed: int) -> list[Floats]:
    """The user's start, and then the best of the others. A bounded kernel is flat far from the
    data, so they are judged by the energy score."""
    link, count = objective.link, _count(objective, *_SCREENED)
    scout = objective.on(objective.target.part(_FEW_ROWS * (objective.p + 1)).under(Riesz()))
    n = int(max(4, min(_FEW_DRAWS, _SHARE_OF_BUDGET * objective.budget.remaining / count)))
    start = link.locate(objective.starting_points[0])
    points = _screen(scout, n, _count(objective, *_STARTS_FOR_MATCHING), seed)
    points.sort(key=lambda w: (w != start).any())
    return [link.rounded(link.theta(w)) for w in points]


def _distance(target: Target, descent: Descent) -> float:
    """The MMD between the model and the data, in units of the data's own spread."""
    return math.sqrt(max(0.0, descent.loss + target.own_term) / target.scale)


def _run(objective: Objective, descents: list[Descent], n: int, seed: int) -> list[Descent]:
    """Descends on one fixed sample."""
    target, link = objective.target, objective.link

    def evaluate(points: Floats, units: Floats) -> tuple[Floats, Floats]:
        losses, gradients = objective.gradients(link, points, units, n, seed, target.search_rows)
        return target.believable(losses, n), gradients

    tolerance = _TOLERANCE if objective.p > 1 else _TOLERANCE_FOR_ONE
    tolerance *= target.scale / min(target.search_size, n)
    most = _count(objective, *_STARTS) * _count(objective, *_EVALUATIONS)
    return descend(evaluate, link, descents, tolerance, most)


def _in_reach(target: Target, descents: list[Descent], n: int) -> list[Descent]:
    """Those that are not surely worse than the first."""
    margin = _IN_REACH * math.sqrt(1 / target.search_size + 1 / n)
    distances = [_distance(target, each) for each in descents]
    return [each for k, each in enumerate(descents) if distances[k] <= distances[0] + margin]


def _descend_from(objective: Objective, points: list[Floats], seed: int) -> list[Descent]:
    target = objective.target
    rough, fine = target.sizes.descending, target.sizes.polishing
    descents = [Descent(w, np.ones(objective.p)) for w in points]
    # A long way from its start, a linear coordinate's units and curvature are out of date.
    restarts = _RESTARTS * bool(objective.link.linear.any())
    lowest = math.inf
    for _ in range(1 + restarts):
        for each in descents:
            each.units, each.inverse = (
                natural_steps(objective, each.w, subseed(seed, "units")),
                None,
            )
        descents = _run(objective, descents, rough, subseed(seed, "rough"))
        if not descents or lowest - descents[0].loss < target.scale / rough:
            break
        lowest = descents[0].loss
    descents = _in_reach(target, descents, rough)
    # On a flat ridge a sample's noise makes minima of its own, which a larger sample removes.
    if objective.p * len(descents) < 2:
        return descents
    polished = _run(objective, descents, fine, subseed(seed, "fine"))
    return _in_reach(target, polished or descents, fine)


def search(objective: Objective, seed: int) -> list[Candidate]:
    """Rough minima that could be the lowest, best first."""
    link, target = objective.link, objective.target
    starts = _screen(objective, target.sizes.screening, _count(objective, *_STARTS), seed)
    found = _descend_from(objective, starts, seed)

    # A bounded kernel is flat far from the data, where the energy score still points the way.
    if not isinstance(target.kernel, Riesz) and (not found or _distance(target, found[0]) > _LOST):
        guides = search(objective.on(target.under(Riesz())), seed)
        starts = [link.locate(each.theta) for each in guides] + [each.w for each in found[:1]]
        found = _descend_from(objective, starts, seed)
    return [Candidate(link.theta(each.w), link.theta(np.array(each.path))) for each in found]
