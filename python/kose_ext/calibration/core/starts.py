"""Places from which to look for minima."""

import itertools
import math

import numpy as np
import torch

from ..._checks import TINY, Floats
from .design import Design
from .problem import Problem
from .scores import Target
from .space import Link

_FEW_VALUES = 16  # an integer with more is first fitted as if it were continuous
_NARROW = 6  # the length of a design over its width, in a valley


def _spread_around(link: Link, centre: Floats, count: int, decades: float, seed: int) -> Floats:
    """Sobol points, half of them out to the full number of decades and half a third as far.
    Integers take every value alike."""
    engine = torch.quasirandom.SobolEngine(len(centre), scramble=False)
    uniform = engine.draw(count, dtype=torch.float64).cpu().numpy()
    uniform = (uniform + np.random.default_rng(seed).random(len(centre))) % 1
    offsets = (2 * uniform - 1) * decades * math.log(10)
    offsets[count // 2 :] /= 3
    typical = np.where(centre != 0, np.abs(centre), 1.0)
    w = centre + np.where(link.linear, typical * np.sinh(offsets), offsets)
    whole = link.coordinates(link.lower + uniform * (link.upper - link.lower))
    return link.clip(np.where(link.integer, whole, w))


def screen(problem: Problem, target: Target, draws: int, starts: int) -> list[Design]:
    """First designs at the user's start, and at the best Sobol points that are well apart. Each
    point gets about so many draws, and all of them a tenth of the budget at most."""
    link, start = problem.link, problem.starting_points[0]
    rows = target.rows(draws // 2) if target.conditional else target.search_rows
    n = rows.whole(draws)
    count = int(min(32 * problem.p, 128, problem.budget.remaining / 10 / n - 2))
    chosen, poor = [start], False
    if count > starts:
        centre = link.locate(problem.starting_points[1])
        w = _spread_around(link, centre, count, problem.model.decades, problem.next_seed())
        theta = link.rounded(link.theta(np.vstack([centre, 0 * centre, w])))
        w = link.locate(
            theta := np.vstack([start, theta[~np.isclose(theta, start, atol=0).all(1)]])
        )
        losses = target.losses(problem.draw(theta, n, True, rows), rows)
        losses = np.nan_to_num(target.believable(losses, n), nan=np.inf, posinf=np.inf)
        left, poor = losses < np.inf, bool(losses[0] > losses.min() + target.scale)
        if problem.p == 1:  # the points are a fine grid, and only its dips are worth a descent
            order = np.argsort(w[:, 0])
            along = np.pad(losses[order], 1, constant_values=np.inf)
            left[order] &= along[1:-1] <= np.minimum(along[:-2], along[2:])
        while left.any() and len(chosen) <= starts:
            k = int(np.where(left, losses, np.inf).argmin())
            chosen += [theta[k]] if (theta[k] != start).any() else []
            # Apart is by a factor of two. Equal losses mark a plateau, which gets one start.
            scale = np.where(link.linear, (np.abs(w) + np.abs(w[k])) / 3, 1.0)
            left &= (np.abs(w - w[k]) > math.log(2) * scale).any(1) & (losses != losses[k])
    held = link.integer & (link.upper - link.lower <= _FEW_VALUES)
    if poor and len(chosen) > 1:  # it comes second, and after a fine grid it adds nothing
        chosen = [chosen[1], *chosen[: problem.p > 1], *chosen[2:]]
    return [Design.first(link, theta, held) for theta in chosen]


def spanned(problem: Problem, first: Design) -> list[Design]:
    """A design over all the runs in the table, if they are at enough points to make one."""
    w = problem.link.locate(problem.runs.theta)
    if len(np.unique(w, axis=0)) <= 2 * (problem.p + 1):
        return []
    widths = w.std(0) + first.widths / 100 + TINY**0.1
    whole = Design(problem.link, np.median(w, 0), np.diag(widths))
    return [whole.holding(first.held, whole.theta)]


def images(problem: Problem, design: Design) -> list[Design]:
    """Its mirror images that score nearly as well: with two parameters swapped, or one negated.
    Those are where twin minima usually lie, and starts alone often miss one."""
    link, theta, eye = design.link, design.theta, np.eye(problem.p)
    free = np.flatnonzero(~link.integer)
    across = (eye[i] - eye[j] for i, j in itertools.combinations(free, 2))
    mirrors = (eye - 2 * np.outer(a, a) / (a @ a) for a in (*across, *eye[free]))
    inside = [a for a in mirrors if ((link.lower < a @ theta) & (a @ theta < link.upper)).all()]
    inside = [each for each in inside if not design.covers(each @ theta)][: 4 * problem.p]
    points = np.array([theta, *(each @ theta for each in inside)])
    target = problem.target
    rows = target.rows(32) if target.conditional else target.search_rows
    n = problem.affordable(
        min(target.rough_size, problem.budget.remaining / len(points)), rows, len(points)
    )
    if len(points) == 1 or n < target.rough_size / 2:
        return []
    own, *others = target.losses(problem.draw(points, n, True, rows), rows)
    scale = own - target.least_loss if target.m == 1 else target.scale
    alike = np.array(others) < own + scale * (0.3 if target.conditional else 8 / n)
    return [design.mirrored(each) for each in itertools.compress(inside, alike)]


def along_the_valley(design: Design) -> list[Design]:
    """Starts far along a narrow one. Scattered points seldom fall in it, and miss its dips."""
    curved = ~(design.link.linear | design.link.integer)
    if curved.sum() < 2:
        return []
    axes, lengths, _ = np.linalg.svd(design.shape * curved[:, None])
    if lengths[0] <= _NARROW * lengths[curved.sum() - 1]:
        return []
    ends = (design.link.clip(design.centre + each * axes[:, 0]) for each in (-4.5, 4.5))
    return [Design.first(design.link, design.link.theta(w), design.held) for w in ends]
