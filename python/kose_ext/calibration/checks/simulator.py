"""What a fit checks of the simulator at its estimate: failed draws, seeding, and steps."""

import math
from typing import NamedTuple

import numpy as np

from ..._checks import Floats
from ...models.failures import Tally, check_rate
from ...models.protocol import to_numpy
from ..core.design import Design
from ..core.minimum import Minimum
from ..core.problem import Problem
from ..moments.targets import Published

_LONGER = 32
_EXPECTED = 10  # changed draws, for it to be no accident that none changed


class Failures(NamedTuple):
    near: list[Tally]  # the points that the estimate rests on
    invalid: list[Tally]  # those next to it that could not be simulated at all


def check_failures(problem: Problem, minimum: Minimum) -> Failures:
    """Raises if too many of the draws in the last design failed."""
    design, found = minimum.design, Failures([], [])
    if not any(each.failed for each in problem.budget.tallies):
        return found
    for each in problem.budget.tallies:
        inside = np.linalg.norm(design.offsets(each.point)) <= design.radius + 0.2
        inside &= design.holds(each.point)
        if each.failed < each.draws:
            if inside:
                found.near.append(each)
        elif minimum.distance(each.point) < 3 or (inside and minimum.evidence.blocked):
            found.invalid.append(each)
    check_rate(found.near, problem.budget.max_failures)
    return found


def _draws(problem: Problem, points: Floats, n: int, apart: bool = False) -> Floats | None:
    """None if they are invalid, or beyond the budget."""
    if problem.budget.remaining < len(points) * n:
        return None
    rows = problem.target.rows(n) if problem.target.conditional else None
    draws = to_numpy(problem.draw(points, n, True, rows, apart))
    return draws if np.isfinite(draws).all() else None


def check_seed(problem: Problem, theta: Floats) -> None:
    """Refuses a simulator whose draws are random, and yet the same on other random numbers. Output
    that is nearly always one value needs as many draws as the data would take to show another."""
    if problem.model.budget is None and problem.model.unbiased:  # it is built in
        return
    rows, n, alike = to_numpy(problem.target.search_rows.points), 2, 0
    others = max(1, len(rows) - np.unique(rows, axis=0, return_counts=True)[1].max())
    most = 2 if isinstance(problem.target, Published) else math.inf  # whose model may have no noise
    while alike * others < _EXPECTED * len(rows) and n <= most:
        draws = _draws(problem, np.tile(theta, (2, 1)), n, apart=True)
        if draws is None or (draws[0] != draws[1]).any():
            return
        alike, n = alike + n, 4 * n
    # A model with no randomness repeats too, but then one row's draws are all alike. So are those
    # of single runs that seed themselves, which only their code shows.
    one = problem.target.rows(1) if problem.target.conditional else None
    if not (n := int(min(64, 2 * most, problem.budget.remaining / 2))):
        return
    own, again = problem.draw(np.tile(theta, (2, 1)), n, True, one, True)
    if (own == again).all() and ((own != own[0]).any() or problem.model.seeds_itself):
        raise ValueError(
            "The simulator's draws are random, and yet the same whatever the seed, so a fit would "
            "be wrong. Take all its random numbers from the rng or the seed that it is given, and "
            "not from a seed of its own."
        )


def _changes(problem: Problem, ends: Floats, wanted: int, most: float) -> tuple[int, int] | None:
    """How many draws differ between two points, and out of how many, once so many do."""
    changed = count = 0
    while changed < wanted and count < most:
        if (
            draws := _draws(problem, ends, n := max(2, min(count, math.ceil(most - count))))
        ) is None:
            return None
        changed, count = changed + int((draws[0] != draws[1]).any(1).sum()), count + n
    return changed, count


def _has_steps(problem: Problem, points: Floats, presumed: bool) -> bool:
    """Whether no draw changes between the last two points, though a path `_LONGER` times as long,
    between the first two, shows that several should. If the draws cannot tell, it is `presumed`."""
    if (short := _changes(problem, points[2:], 1, 2)) and short[0]:
        return False
    if not (long := _changes(problem, points[:2], _EXPECTED, 512)) or long[0] < _EXPECTED:
        return presumed
    short = _changes(problem, points[2:], 1, _EXPECTED * _LONGER * long[1] / long[0])
    return presumed if short is None else not short[0]


def stepped(problem: Problem, design: Design, suspects: np.ndarray | None = None) -> np.ndarray:
    """The parameters that the simulator rounds. A quadratic would smooth a step into a steep slope,
    and give a narrow set at its edge. So each is moved alone, on the same random numbers. Given
    `suspects`, only those are, and each stays one unless it is cleared."""
    link, found = design.link, np.zeros(problem.p, bool)
    for k in np.flatnonzero(~(link.integer | design.held) if suspects is None else suspects):
        reach = min(2 * design.own_widths[k], (link.box[1] - link.box[0])[k] / 2)
        w = np.tile(design.centre, (4, 1))
        w[:, k] = w[0, k].clip(link.box[0][k] + reach, link.box[1][k] - reach)
        w[:, k] += reach * np.array([-1, 1, 0, 2 / _LONGER])
        found[k] = _has_steps(problem, link.rounded(link.theta(w)), suspects is not None)
    return found
