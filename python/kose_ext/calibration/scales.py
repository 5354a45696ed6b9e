"""Finds how far each parameter must move to change the output, by trying."""

import numpy as np

from .._checks import Floats
from ..models.base import to_numpy
from .chart import Chart
from .objective import Objective

_VISIBLE = 0.3  # of the output's spread; above the noise in `_DRAWS` draws
_DRAWS = 256


def _profile(draws: Floats) -> Floats:
    """Quantiles of each coordinate, and of the sums of neighbours, which show dependence."""
    return np.sort(np.concatenate([draws, draws[..., 1:] + draws[..., :-1]], -1), -2)


def _spread(profile: Floats) -> Floats:
    return np.abs(profile - profile[len(profile) // 2]).mean(0)


class Ruler:
    """Measures changes in the output at θ, against the larger of its spread and the data's, or
    with `own` against its spread wherever it has one."""

    def __init__(self, objective: Objective, theta: Floats, seed: int, own: bool = False) -> None:
        self._objective, self._theta, self._seed = objective, theta, seed
        self._n = int(min(_DRAWS, max(32, objective.ledger.budget / (100 * objective.p))))
        self._base = self._profiles(theta[None])[0]
        data = _profile(objective.target.bulk)
        spread = _spread(self._base)
        self._spread = np.where(own & (spread > 0), spread, np.fmax(spread, _spread(data))) + 1e-300

    def _profiles(self, points: Floats) -> Floats:
        return _profile(to_numpy(self._objective.draw(points, self._n, self._seed, exploring=True)))

    def effects(self, moves: Floats, which: np.ndarray) -> Floats:
        """Of each chosen parameter's own move. It is infinite for an invalid simulation."""
        profiles = self._profiles(self._theta + np.diag(moves)[which])
        effects = (np.abs(profiles - self._base).mean(1) / self._spread).max(1)
        return np.where(np.isfinite(effects), effects, np.inf)

    def units(self, chart: Chart, which: np.ndarray) -> Floats:
        """For the chosen parameters, a change that moves the output by about its spread."""
        room = np.array([self._theta - chart.lower, chart.upper - self._theta])
        longest, sign = 0.9 * room.max(0), np.where(room[1] >= room[0], 1, -1)
        default = np.minimum(longest, np.where(self._theta != 0, np.abs(self._theta), 1.0))
        steps, units, searching = default / 4, default.copy(), which.copy()
        # An effect can level off, so a short step's word counts too if it is clear of the noise.
        shortest, clear = (
            np.full(len(steps), np.inf),
            0.02 if self._objective.slope_cost == 1 else 0.2,
        )
        turned = np.zeros(len(steps), dtype=bool)
        for _ in range(8):
            if not searching.any():
                break
            effects = np.ones(len(steps))
            effects[searching] = self.effects(sign * steps, searching)
            # Where one side is invalid, the other may serve.
            turn = np.isinf(effects) & (steps < room.min(0)) & ~turned
            sign, turned = np.where(turn, -sign, sign), turned | turn
            effects = np.where(turn, 0.7, np.minimum(effects, 1e6))
            visible = searching & ~turn & ((effects >= _VISIBLE) | (steps >= longest))
            units[visible] = (steps / np.maximum(effects, _VISIBLE))[visible]
            local = searching & ~turn & (effects > clear) & (effects <= 3)
            shortest[local] = np.minimum(shortest, steps / effects)[local]
            searching &= (effects > 3) | ~visible
            # Effects can grow much faster than steps, so a step shrinks with caution.
            change = np.where(
                effects > 1, np.maximum(1 / effects, 0.03), np.minimum(0.7 / effects, 1e3)
            )
            steps = np.minimum(longest, steps * change)
        return np.minimum(np.minimum(units, shortest), (chart.upper - chart.lower) / 2)


def search_units(objective: Objective, chart: Chart, w: Floats, seed: int) -> Floats:
    """A natural step in each of the chart's coordinates."""
    if not chart.linear.any():
        return np.ones(len(w))
    units = Ruler(objective, chart.theta(w), seed).units(chart, chart.linear)
    return np.where(chart.linear, units / chart.units, 1.0)


def local_chart(objective: Objective, theta: Floats, seed: int) -> tuple[Chart, Floats]:
    """The chart for work near θ, and θ in it.

    The log scale suits a bound where the model breaks down, such as a rate of zero. Where the
    output hardly changes on the way to the bound, it would stretch a short interval without end.
    """
    chart, ruler = Chart.of(objective.model._unknowns), Ruler(objective, theta, seed)
    linear = chart.linear.copy()
    if not linear.all():
        nearest = np.where(theta - chart.lower < chart.upper - theta, chart.lower, chart.upper)
        moves = np.where(linear, 0, 0.95 * (nearest - theta))
        linear[~chart.linear] = ruler.effects(moves, ~chart.linear) < _VISIBLE
    chart = chart.with_linear(linear, ruler.units(chart, linear))
    return chart, chart.clip(chart.coordinates(theta))
