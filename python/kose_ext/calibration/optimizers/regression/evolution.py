"""A global search on few draws: the best points of each round breed the next."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...._checks import TINY, Floats, subseed
from ....kernels import Riesz
from ....models.protocol import to_numpy
from ...objective.link import Link
from ...objective.objective import InvalidSimulation, Objective
from ...objective.target import Target
from ..search import scatter

# For each unknown and one more: the points in a round, and the best that are kept.
_ROUND, _KEPT = 16, 4
_DRAWS, _FEWEST_DRAWS, _PLANNED_ROUNDS, _MOST_ROUNDS = 8, 4, 6, 100
_SHARE_OF_BUDGET = 0.2
_ROWS = 4  # for each unknown and one more, under conditions, where each takes two draws a point
# In units of the data's own spread: the worse half of the kept points are as good as each other
# within the first, which is below the noise, and a round that gains under the second has stalled.
_AS_GOOD, _GAIN, _STALLS = 0.075, 0.05, 2
_FAR, _STALLS_IF_FAR = 1, 6  # a squared MMD in the same units; rounds
_STRIDES, _LEAPS = (0.3, 2), (1, 10)  # factors on a move among neighbours, and on one beyond them
_LEAPING, _JITTER = 0.2, 0.2  # the share of moves that leap; of the neighbours' spread
# A log scale has endless room where a small parameter no longer matters. So among points that are
# as good, those nearer the start win: by up to this much, at this distance in each coordinate.
_PULL, _PULL_REACH = 0.15, 3
_JUDGED, _NEIGHBOURS = 3, 5  # times the kept points are ranked again, each with so many
_PENALTY = 2  # times the bias that a loss with self-pairs would have, which is about its noise
_LONGEST = 1.5  # the most that one move changes a log or logit


class Population(NamedTuple):
    """Every valid point that was tried, best first."""

    points: Floats  # in the parameters' own units
    losses: Floats
    spreads: Floats  # of its best neighbours, in the coordinates of `objective.link`


def _losses(target: Target, draws: Tensor) -> Floats:
    """Output that is spread more widely than the data has a noisy loss, and would win by luck."""
    sums, n, rows = target.sums, draws.shape[1], target.search_rows
    losses = to_numpy(sums.score(draws.double(), rows)[0])
    wider = np.maximum(0, sums.at_zero - sums.within(draws.double(), at=rows) - target.scale)
    return target.believable(losses + _PENALTY * wider / n, n)


def measure(objective: Objective, points: Floats, n: int, seed: int) -> Floats:
    """The loss at each θ, or NaN."""
    n = objective.target.all_rows.whole(n)
    return _losses(objective.target, objective.draw(points, n, seed, exploring=True, apart=True))


def _to_neighbours(points: Floats, best: Floats) -> Floats:
    """(points, half of the best, p): the moves from each point to the nearest."""
    moves = best - points[:, None]
    distances = np.square(moves / (best.std(0) + TINY)).sum(-1)
    nearest = np.argsort(distances, 1, kind="stable")[:, : len(best) // 2 + 1]
    return np.take_along_axis(moves, nearest[..., None], 1)


def _offspring(objective: Objective, best: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Moves follow the shape of each parent's own neighbourhood, so that valleys are followed and
    separate basins stay apart."""

    def factors(low: float, high: float) -> Floats:
        return np.exp(rng.uniform(math.log(low), math.log(high), (count, 1)))

    link, parents = objective.link, best[(len(best) * rng.random(count) ** 2).astype(int)]
    moves = _to_neighbours(parents, best)
    among = (rng.normal(size=(*moves.shape[:2], 1)) * moves).sum(1) / math.sqrt(moves.shape[1])
    jitter = _JITTER * np.maximum(
        moves.std(1), link.integer * np.minimum(1, 1 / link.slope(parents)) / _JITTER
    )
    steps = factors(*_STRIDES) * (among + jitter * rng.normal(size=parents.shape))
    beyond = best[0] - best[rng.integers(len(best), size=count)]
    steps += (rng.random((count, 1)) < _LEAPING) * factors(*_LEAPS) * beyond
    steps /= np.maximum(1, np.abs(steps * ~link.linear).max(1, keepdims=True) / _LONGEST)
    return link.clip(parents + steps)


def for_searching(objective: Objective) -> Objective:
    return objective.on(objective.target.part(_ROWS * (objective.p + 1)))


def first_round(objective: Objective) -> int:
    """Its draws, which it takes whatever the budget."""
    return 2 * _ROUND * (objective.p + 1) * objective.target.all_rows.whole(_DRAWS)


def evolve(objective: Objective, seed: int) -> Population:
    """With an objective `for_searching`."""
    link, target, budget = objective.link, objective.target, objective.budget
    size, kept = _ROUND * (objective.p + 1), _KEPT * (objective.p + 1)
    allowance, rng = _SHARE_OF_BUDGET * budget.remaining, np.random.default_rng(seed)
    n = _DRAWS if allowance >= _PLANNED_ROUNDS * size * _DRAWS else _FEWEST_DRAWS
    n = target.all_rows.whole(n)
    # A bounded kernel is flat far from the data, where the energy score still points the way.
    guides = [target] + [target.under(Riesz())] * (not isinstance(target.kernel, Riesz))
    floor = np.mean([guide.own_term / guide.scale for guide in guides])
    start, guess = map(link.locate, objective.starting_points)
    scattered = scatter(
        link, guess, 2 * size - 2, objective.model.decades, subseed(seed, "scatter")
    )
    new, points = np.array([start, guess, *scattered]), np.empty((0, objective.p))
    losses = np.empty((0, 3))  # each point's merit, its loss under the fit's kernel, and its round
    lowest, stalls, far = math.inf, 0, False
    for index in range(_MOST_ROUNDS):
        budget.expect(size * n)
        theta = link.rounded(link.theta(new))
        draws = objective.draw(theta, n, subseed(seed, "round", index), exploring=True, apart=True)
        each = np.array([_losses(guide, draws) for guide in guides])
        merit = np.mean([own / guide.scale for own, guide in zip(each, guides, strict=True)], 0)
        offsets = (link.locate(theta) - guess) * ~(link.linear | link.integer)
        merit += _PULL * np.minimum(np.square(offsets / _PULL_REACH), 1).sum(1)
        # Far from the data, luck outweighs merit, so old points are forgotten.
        if far and np.isfinite(merit).sum() >= kept:
            recent = losses[:, 2] == index - 1
            points, losses = points[recent], losses[recent]
        points = np.concatenate([points, link.locate(theta)])
        losses = np.concatenate(
            [losses, np.column_stack([merit, each[0], np.full(len(new), index)])]
        )
        order = np.argsort(losses[:, 0], kind="stable")[: np.isfinite(losses[:, 0]).sum()]
        points, losses = points[order], losses[order]
        allowance -= len(new) * n
        if not len(points):
            raise InvalidSimulation
        best = losses[:kept, 0]
        level = best.mean()
        stalls = stalls + 1 if lowest - level < _GAIN else 0
        lowest, far = min(lowest, level), level + floor > _FAR + _PULL * objective.p
        close = index and len(best) == kept and best[-1] - np.median(best) < _AS_GOOD
        if (
            stalls >= (_STALLS_IF_FAR if far else _STALLS)
            or (close and stalls and not far)
            or allowance < size * n
        ):
            break
        new = _offspring(objective, points[:kept], size, rng)
    return _population(link, points, losses, kept)


def _population(link: Link, points: Floats, losses: Floats, kept: int) -> Population:
    # The very best owe much to luck, which their neighbours do not share.
    offsets = (points[: _JUDGED * kept, None] - points) / (points[:kept].std(0) + TINY)
    nearest = np.argsort(np.square(offsets).sum(-1), 1, kind="stable")[:, :_NEIGHBOURS]
    order = np.argsort(np.median(losses[nearest, 0], 1), kind="stable")
    points[: len(order)], losses[: len(order)] = points[order], losses[order]
    spreads = np.sqrt(np.square(_to_neighbours(points, points[:kept])).mean(1))
    return Population(link.rounded(link.theta(points)), losses[:, 1], spreads)
