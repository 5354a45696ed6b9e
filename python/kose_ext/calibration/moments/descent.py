"""Minimises the score on one fixed sample of random numbers, by SciPy's L-BFGS-B."""

import contextlib
import functools
import math
from collections.abc import Callable

import numpy as np

from ..._checks import TINY, Floats
from ...models.protocol import to_numpy
from ..core.blas import one_thread
from ..core.design import Design
from ..core.minimum import Minimum
from ..core.problem import Problem
from ..core.scores import Target
from ..core.space import Link
from ..core.sums import Rows

_REACH = 3  # units: the furthest that one descent goes
_MERGED = 0.15  # units from an earlier path, which a descent would then only follow

# From a link, a point in it and each coordinate's unit, to the loss and its gradient, or NaN.
Evaluation = Callable[[Link, Floats, Floats], tuple[float, Floats]]


def pathwise(
    problem: Problem, link: Link, w: Floats, units: Floats, *, rows: Rows, n: int, seed: int
) -> tuple[float, Floats]:
    """An `Evaluation` by the simulator's own derivatives."""
    request = problem.request(link.theta(w[None]), n, seed, True, rows)
    score = functools.partial(problem.target.sums.score, x=rows, gradient=True)
    try:
        losses, gradients = problem.model.gradients(request, 1, score)
    except FloatingPointError:
        return np.nan, np.nan * w
    return float(problem.target.believable(losses[0, 0], n)), gradients[0, 0] * link.slope(w)


def by_differences(
    problem: Problem, link: Link, w: Floats, units: Floats, *, rows: Rows, n: int, seed: int
) -> tuple[float, Floats]:
    """An `Evaluation` by central differences on common random numbers, for a simulator that has no
    derivatives. Steps of a fifth of a unit rise above the noise of one that has no such numbers."""
    ends = link.clip(w + np.vstack([np.diag(units), -np.diag(units)]) / 5)
    request = problem.request(link.theta(np.vstack([w, ends])), n, seed, True, rows)
    try:
        losses = to_numpy(problem.target.sums.score(problem.model.draw(request), rows)[0])
    except FloatingPointError:
        return np.nan, np.nan * w
    lengths = np.subtract(*np.split(ends, 2)).diagonal()
    return losses[0], np.subtract(*np.split(losses[1:], 2)) / lengths


def units_at(minimum: Minimum) -> Floats:
    """For each coordinate, about the error from one observation, and at most 1."""
    return np.minimum(minimum.design.own_widths / math.sqrt(minimum.evidence.wave.wanted), 1)


def natural_units(problem: Problem, link: Link, w: Floats, own: bool = False) -> Floats | None:
    """For each coordinate, a change that moves the draws about as far as they are from the data, or
    from their `own` kind. It is at most 1 on a log or logit scale. None if the point is invalid."""
    rows = problem.target.rows(128)
    request = problem.request(link.theta(w[None]), rows.whole(128), problem.seed, True, rows)
    try:
        draws, jacobian = (to_numpy(each[0]) for each in problem.model.draw_with_jacobian(request))
    except FloatingPointError:
        return None
    if not np.isfinite(draws).all():
        return None
    data = np.resize(to_numpy(rows.points), draws.shape)
    data = data if rows.conditions else np.random.default_rng(0).permutation(data)
    data = np.roll(draws, rows.round, 0) if own else data
    distance = np.quantile(np.linalg.norm(draws - data, axis=1), 0.6) or np.ptp(problem.target.data)
    moves = np.linalg.norm(np.nan_to_num(jacobian), axis=2).reshape(len(w), -1, rows.round).mean(1)
    moves = (moves.max(1) if own else moves.mean(1)) * np.abs(link.slope(w))
    if not np.isfinite(moves).all():  # derivatives overflow before the draws do
        return None
    most = problem.widest(Design(link, w, np.eye(len(w))), 1)
    return np.minimum(distance / (moves + TINY), most)


class _Ended(Exception):
    """A descent has met an earlier one."""


def descend(
    evaluate: Evaluation,
    link: Link,
    w: Floats,
    units: Floats,
    target: Target,
    tolerance: float,
    visited: Floats | None = None,
) -> Floats | None:
    """The path from w, until a step gains less than this share of the loss's own error. None if w
    is invalid, or if the path comes to a point that was `visited`."""
    from scipy import optimize

    first = evaluate(link, w, units)
    if not np.isfinite(first[0] + first[1].sum()):
        return None
    scale, path = max(target.scale, first[0] - target.least_loss), [w]
    limit = contextlib.ExitStack()  # on SciPy's own steps, and not on the simulator

    def function(x: Floats) -> tuple[float, Floats]:
        limit.close()
        loss, gradient = evaluate(link, w + x * units, units) if x.any() else first
        limit.enter_context(one_thread())
        if not np.isfinite(loss + gradient.sum()):
            return 1.0, 0 * x  # which is well above the start, so the line search steps back
        return (loss - first[0]) / scale, gradient * units / scale

    def record(x: Floats) -> None:
        path.append(w + x * units)
        if visited is not None and (np.abs(visited - path[-1]) < _MERGED * units).all(1).any():
            raise _Ended

    bounds = np.clip((np.transpose(link.box) - w[:, None]) / units[:, None], -_REACH, _REACH)
    gain = tolerance * target.scale / scale / min(target.m, 1024)
    options = {"ftol": gain, "gtol": 0, "maxfun": 25 + 10 * len(w), "maxls": 6}
    try:
        optimize.minimize(
            function,
            0 * w,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            callback=record,
            options=options,
        )
    except _Ended:
        return None
    finally:
        limit.close()
    return link.clip(np.array(path))
