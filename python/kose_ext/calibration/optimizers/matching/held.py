"""Stands in for a descent when every unknown is an integer: it only measures the score there."""

import numpy as np

from ...._checks import Floats
from ...inference.minimum import Minimum
from ...inference.sandwich import Sandwich
from .descent import Draws
from .design import Design
from .pool import Pool, simulated
from .stage import Stage

_POINTS = 16  # independent shares of the draws at one θ, whose spread measures their noise
_DRAWS_PER_ROW, _GROWTH = 16, 2  # which leaves noise at a quarter of a standard error


class Held:
    """It stands in for a `Descent`."""

    p, interior, ended, measure = 0, True, False, None

    def __init__(self, draws: Draws, theta: Floats) -> None:
        self.objective, self.draws, self.theta, self.path = draws.objective, draws, theta, [theta]
        self.free = np.zeros(len(theta), bool)
        self.least_size = 2 * _POINTS * self.objective.target.all_rows.round

    @property
    def pool(self) -> Pool:
        pool = Pool(self.draws.batches).in_rounds(self.objective.target.all_rows.round)
        return pool.only((pool.theta == self.theta).all(1)) if pool.batches else pool

    @property
    def size(self) -> int:
        return self.pool.size

    @property
    def measured(self) -> bool:
        return len(self.pool.sizes) > 1

    def holds(self, theta: Floats) -> bool:
        return bool((theta == self.theta).all())

    def plan(self, leeway: float = 1) -> tuple[float, float]:
        wanted = _DRAWS_PER_ROW * self.objective.target.m / leeway**2 - self.size
        return max(0, min(wanted, _GROWTH * self.size)), 1

    def advance(self, size: float, extent: float = 1) -> None:
        if size >= self.least_size:
            n = int(size // self.least_size) * self.least_size // _POINTS
            points = np.tile(self.theta, (_POINTS, 1))
            self.draws.keep(simulated(self.objective, points, n, self.draws.next_seed()))


def minimum_of_held(held: Held) -> Minimum:
    objective, pool, none = held.objective, held.pool, np.empty((len(held.theta), 0))
    design = Design(objective.link.only(held.free), none[0], none[:0])
    stage = Stage(objective.target, design, pool, np.empty((len(pool.sizes), 0)))
    return Minimum(
        w=objective.link.locate(held.theta),
        link=objective.link,
        scored=stage.scored(none[0]),
        sandwich=Sandwich.empty().within(none),
        row_gradients=np.zeros((objective.target.m, objective.p)),
        noise=none @ none.T,
        noise_dof=len(pool.sizes) - 1,
        noise_ratio=0,
        converged=True,
        met_invalid=False,
        path=np.array(held.path),
        method="matching",
        moments_at=lambda w, thorough: None,
    )
