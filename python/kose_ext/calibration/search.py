"""The global search: screens a wide region, then descends from the most promising points."""

import math
from typing import NamedTuple

import numpy as np
import torch

from .._checks import Floats, subseed
from ..kernels import Riesz
from .chart import Chart
from .objective import Objective
from .quasi_newton import Descent, descend
from .scales import search_units
from .scoring import Target

_SHARE_OF_BUDGET = 0.3


class Candidate(NamedTuple):
    theta: Floats
    path: Floats  # (steps, p), in the parameters' own units


def starting_points(objective: Objective) -> tuple[Floats, Floats]:
    """The user's start and the model's guess, each filled in from the other, within the bounds."""
    model = objective.model
    chart = Chart.of(model._unknowns)
    given = np.array([each.start for each in model._unknowns])
    guess = model._guess(objective.target.bulk)
    guess = np.where((guess > chart.lower) & (guess < chart.upper), guess, np.nan)
    neutral = chart.theta(np.zeros(len(given)))
    start = np.where(np.isnan(given), np.where(np.isnan(guess), neutral, guess), given)
    # A start on a bound moves a little way inside.
    inside = chart.theta(np.nan_to_num(chart.coordinates(start), posinf=3, neginf=-3))
    start = np.where((start > chart.lower) & (start < chart.upper), start, inside)
    return start, np.where(np.isnan(guess), start, guess)


def _scatter(chart: Chart, centre: Floats, count: int, decades: float, seed: int) -> Floats:
    """Sobol points, half of them out to the full number of decades and half much nearer."""
    engine = torch.quasirandom.SobolEngine(len(centre), scramble=False)
    uniform = engine.draw(count, dtype=torch.float64).cpu().numpy()
    uniform = (uniform + np.random.default_rng(seed).random(len(centre))) % 1
    offsets = (2 * uniform - 1) * decades * math.log(10)
    offsets[count // 2 :] /= 3
    typical = np.where(centre != 0, np.abs(centre), 1.0)
    return chart.clip(centre + np.where(chart.linear, typical * np.sinh(offsets), offsets))


class _Effort(NamedTuple):
    screened: int
    starts: int
    sizes: tuple[int, int, int]  # draws per evaluation: screening, descending, polishing
    evaluations: tuple[float, float]  # descending, polishing


def _effort(objective: Objective) -> _Effort:
    p, cost = objective.p, objective.slope_cost
    screened, starts = min(128, 32 * p), min(2 + 3 * p, 8) if cost == 1 else min(2 + p, 4)
    sizes = np.array([512, 1024, 4096] if objective.target.sortable else [256, 512, 1024])
    evaluations = np.array([starts * (25 + 10 * p), 2 * (20 + 10 * p)], dtype=float)
    budget = _SHARE_OF_BUDGET * objective.ledger.remaining
    if budget < math.inf:
        # Few long descents on small samples do more than many short ones.
        screened = int(min(screened, max(8, budget / 300)))
        starts = int(min(starts, max(1, budget / (5000 * cost))))
        shares = budget * np.array([0.15, 0.55, 0.3])
        calls = np.array([screened, cost * starts * (8 + 4 * p), cost * (6 + 2 * p)])
        sizes = np.clip(shares // calls, 4, sizes).astype(int)
        evaluations = np.minimum(evaluations, shares[1:] // (cost * sizes[1:]))
    return _Effort(screened, starts, tuple(sizes.tolist()), tuple(evaluations.tolist()))


def _promising(points: Floats, losses: Floats, chart: Chart, count: int) -> list[Floats]:
    """The best points that are well apart. Equal losses mark a plateau, which gets one."""
    chosen: list[int] = []
    for k in np.argsort(losses)[: np.isfinite(losses).sum()]:
        scale = np.where(chart.linear, (np.abs(points[chosen]) + np.abs(points[k])) / 3, 1.0)
        apart = (np.abs(points[chosen] - points[k]) > 0.7 * scale).any(1)
        if (apart & (losses[chosen] != losses[k])).all() and len(chosen) < count:
            chosen.append(k)
    return list(points[chosen])


def run_descents(
    objective: Objective,
    chart: Chart,
    descents: list[Descent],
    n: int,
    seed: int,
    evaluations: float,
) -> list[Descent]:
    target = objective.target

    def slopes(points: Floats, units: Floats) -> tuple[Floats, Floats]:
        losses, gradients = objective.slopes(chart, points, units, n, seed, target.small)
        return target.believable(losses, n), gradients

    return descend(
        slopes,
        chart,
        descents,
        tolerance=3e-4 * target.scale / min(len(target.small), n),
        evaluations=evaluations,
    )


def _descend_from(
    objective: Objective, points: list[Floats], effort: _Effort, seed: int
) -> list[Descent]:
    chart, ruler_seed = Chart.of(objective.model._unknowns), subseed(seed, "units")
    descents = [Descent(w, search_units(objective, chart, w, ruler_seed)) for w in points]
    rough = subseed(seed, "rough"), max(len(points), effort.evaluations[0])
    descents = run_descents(objective, chart, descents, effort.sizes[1], *rough)
    # A long way from its start, a descent's units and curvature are out of date.
    for _ in range(4 if objective.ledger.budget == math.inf and chart.linear.any() else 0):
        before = descents[0].loss if descents else math.inf
        for each in descents:
            each.units, each.inverse = search_units(objective, chart, each.w, ruler_seed), None
        descents = run_descents(objective, chart, descents, effort.sizes[1], *rough)
        if not descents or before - descents[0].loss < objective.target.scale / effort.sizes[1]:
            break
    descents = _in_reach(objective, descents, effort.sizes[1])
    limited = objective.ledger.budget < math.inf
    evaluations = effort.evaluations[1] * (1 if limited else len(descents))
    if evaluations < 3 * len(descents):
        return descents
    n = effort.sizes[2]
    descents = (
        run_descents(objective, chart, descents, n, subseed(seed, "fine"), evaluations) or descents
    )
    descents = _in_reach(objective, descents, n)
    # On a flat ridge a sample's noise makes minima of its own, which a larger sample removes.
    if len(descents) > 2 and not limited:
        finer = run_descents(objective, chart, descents, 4 * n, subseed(seed, "finer"), evaluations)
        return finer or descents
    return descents


def _distance(objective: Objective, descent: Descent) -> float:
    """The MMD between the model and the data, in units of the data's own spread."""
    return math.sqrt(max(0.0, descent.loss + objective.target.own_term) / objective.target.scale)


def _in_reach(objective: Objective, descents: list[Descent], n: int) -> list[Descent]:
    """Those that are not surely worse than the first."""
    margin = 4 * math.sqrt(1 / len(objective.target.small) + 1 / n)
    return [
        each
        for each in descents
        if _distance(objective, each) <= _distance(objective, descents[0]) + margin
    ]


def search(objective: Objective, seed: int) -> list[Candidate]:
    """Rough minima that could be the lowest, best first."""
    chart, effort = Chart.of(objective.model._unknowns), _effort(objective)
    start, guess = (chart.clip(chart.coordinates(each)) for each in starting_points(objective))
    scatter = _scatter(
        chart, guess, effort.screened, objective.model._decades, subseed(seed, "scatter")
    )
    points = np.array([start, guess, *scatter])
    losses = objective.losses(chart.theta(points), effort.sizes[0], subseed(seed, "screen"))
    starts = _promising(points, losses, chart, effort.starts)
    if effort.starts > 1 and np.isfinite(losses[0]) and not any((start == w).all() for w in starts):
        starts.append(start)
    found = _descend_from(objective, starts, effort, seed)

    # A bounded kernel is flat far from the data, where the energy score still points the way.
    lost = not found or _distance(objective, found[0]) > 0.3
    if lost and not isinstance(objective.scorer.kernel, Riesz):
        target = Target(objective.target.data, Riesz(), objective.target.device)
        guides = search(type(objective)(objective.model, target, objective.ledger), seed)
        starts = [chart.clip(chart.coordinates(each.theta)) for each in guides]
        found = _descend_from(
            objective, starts + [each.w for each in found[:1]], _effort(objective), seed
        )
    return [Candidate(chart.theta(each.w), chart.theta(np.array(each.path))) for each in found]
