"""Finds how far each parameter must move to change the output, by trying.

A move's effect is the mean shift in the output's quantiles, over the output's spread. Under
conditions both are taken within each row.
"""

import numpy as np

from ..._checks import TINY, Floats
from ...models.protocol import to_numpy
from .link import Link
from .objective import Objective
from .row_sums import by_row

_DRAWS, _FEWEST_DRAWS, _SHARE_OF_BUDGET = 256, 32, 0.01  # at each trial point
_ROW_SHARE, _ROUNDS = 2, 16  # under conditions, so many times fewer rows get so many draws each
# Effects between these measure a unit: above the noise in `_DRAWS` draws, and not yet absurd.
_VISIBLE, _AIM, _ABSURD = 0.3, 0.7, 3
# An effect can level off, so a smaller one counts too if it is clear of the noise, which common
# random numbers lower.
_CLEAR = {"pathwise": 0.02, "differences": 0.2}
_TRIALS, _FIRST_STEP = 8, 0.25  # the latter as a share of |θ|
_CHANGES = 0.03, 1000  # of a step between trials; effects can grow much faster than steps
_TOWARDS_BOUND = 0.9  # the share of the way that a step may go
_REMOTE = 20  # spreads of the output, from the estimate to a bound
_NEARLY_TO_BOUND, _ALL_BUT_TO_BOUND = 0.95, 0.9999


def _quantiles(draws: Floats) -> Floats:
    """Of each coordinate, and of the sums of neighbours, which show dependence."""
    return np.sort(np.concatenate([draws, draws[..., 1:] + draws[..., :-1]], -1), -2)


def _spread(quantiles: Floats) -> Floats:
    """From (rows, n, columns)."""
    return np.abs(quantiles - quantiles[:, quantiles.shape[1] // 2, None]).mean((0, 1))


class Sensitivity:
    """At θ, against the larger of the output's spread and the data's, or with `own` against the
    output's wherever it has one."""

    def __init__(self, objective: Objective, theta: Floats, seed: int, own: bool = False) -> None:
        self._objective, self._theta, self._seed = objective, theta, seed
        affordable = _SHARE_OF_BUDGET * objective.budget.limit / objective.p
        target, n = objective.target, int(min(_DRAWS, max(_FEWEST_DRAWS, affordable)))
        self._rows = target.rows(n // _ROW_SHARE) if target.conditional else target.search_rows
        self._n = self._rows.whole(n, _ROUNDS)
        self._base = self._simulated(theta[None])[0]
        spread, of_data = _spread(self._base), _spread(_quantiles(target.scatter[None]))
        if target.conditional:  # a good model leaves less than the rows' neighbours do
            rows = _quantiles(to_numpy(self._rows.points)[:, None])
            of_data = np.fmin(
                of_data, np.abs(rows - np.median(self._base, 1, keepdims=True)).mean((0, 1))
            )
        self._spread = np.where(own & (spread > 0), spread, np.fmax(spread, of_data)) + TINY

    def _simulated(self, points: Floats) -> Floats:
        draws = self._objective.draw(points, self._n, self._seed, exploring=True, rows=self._rows)
        return _quantiles(to_numpy(by_row(draws, self._rows.round)))

    def effects(self, moves: Floats, which: np.ndarray) -> Floats:
        """Of each chosen parameter's own move. It is infinite for an invalid simulation."""
        moved = self._simulated(self._theta + np.diag(moves)[which])
        shifts = np.abs(moved - self._base).mean(2)
        # A parameter may act on a few rows alone, so each counts as much as it moves.
        weights = shifts / (shifts.sum(1, keepdims=True) + TINY)
        effects = ((weights * shifts).sum(1) / self._spread).max(1)
        return np.where(np.isfinite(effects), effects, np.inf)

    def towards_bounds(self, which: np.ndarray, share: float) -> Floats:
        """The effect of each chosen parameter's going this share of the way to its nearer bound."""
        link, theta, effects = self._objective.link, self._theta, np.full(len(which), np.nan)
        if which.any():
            nearest = np.where(theta - link.lower < link.upper - theta, link.lower, link.upper)
            effects[which] = self.effects(np.where(which, share * (nearest - theta), 0), which)
        return effects

    def units(self, which: np.ndarray) -> Floats:
        """For the chosen parameters, a change that moves the output by about its spread."""
        link, theta = self._objective.link, self._theta
        room = np.array([theta - link.lower, link.upper - theta])
        longest, sign = _TOWARDS_BOUND * room.max(0), np.where(room[1] >= room[0], 1, -1)
        units = np.minimum(longest, np.where(theta != 0, np.abs(theta), 1.0))
        steps, searching, turned = _FIRST_STEP * units, which.copy(), np.zeros_like(which)
        shortest = (link.upper - link.lower) / 2
        for _ in range(_TRIALS):
            if not searching.any():
                break
            effects = np.ones(len(steps))
            effects[searching] = self.effects(sign * steps, searching)
            # Where one side is invalid, the other may serve.
            turn = np.isinf(effects) & (steps < room.min(0)) & ~turned
            sign, turned = np.where(turn, -sign, sign), turned | turn
            effects = np.where(turn, _AIM, np.minimum(effects, _CHANGES[1] ** 2))
            visible = searching & ~turn & ((effects >= _VISIBLE) | (steps >= longest))
            units[visible] = (steps / np.maximum(effects, _VISIBLE))[visible]
            clear = searching & ~turn & (effects > _CLEAR[self._objective.method])
            shortest = np.where(
                clear & (effects <= _ABSURD), np.minimum(shortest, steps / effects), shortest
            )
            searching &= (effects > _ABSURD) | ~visible
            change = np.clip(np.where(effects > 1, 1, _AIM) / effects, *_CHANGES)
            steps = np.minimum(longest, steps * change)
        return np.minimum(units, shortest)


def natural_steps(objective: Objective, w: Floats, seed: int) -> Floats:
    """In each coordinate of `objective.link`."""
    link = objective.link
    if not link.linear.any():
        return np.ones(len(w))
    return np.where(link.linear, Sensitivity(objective, link.theta(w), seed).units(link.linear), 1)


def near_bounds(objective: Objective, theta: Floats, which: np.ndarray, seed: int) -> np.ndarray:
    """Those of the chosen parameters that could go to their nearer bound with little effect."""
    return Sensitivity(objective, theta, seed).towards_bounds(which, _ALL_BUT_TO_BOUND) < _VISIBLE


def local_link(objective: Objective, theta: Floats, seed: int) -> Link:
    """The link for work near θ.

    The log scale suits a bound where the model breaks down, such as a rate of zero. Where the
    output hardly changes on the way to the bound, it would stretch a short interval without end.
    And where the bound is remote, its steps would be absurdly long.
    """
    link, sensitivity = objective.link, Sensitivity(objective, theta, seed)
    effects = sensitivity.towards_bounds(~link.linear, _NEARLY_TO_BOUND)
    linear = link.linear | (effects < _VISIBLE)
    units = sensitivity.units(linear | (effects > _REMOTE))
    room = np.minimum(theta - link.lower, link.upper - theta)
    return link.with_linear(linear | ((effects > _REMOTE) & (room > _REMOTE * units)), units)
