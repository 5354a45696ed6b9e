"""Adds to a fit the values that it was given: fixed ones, and each `Estimate`.

The effect of an estimate's error is measured by fitting again a standard error to each side, on the
same random numbers. That serves every solver, and holds where the model is wrong.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._checks import TINY, Floats
from ..models.reduction import Reduction
from .checks.warnings import about_the_rivals
from .core.minimum import Minimum
from .core.problem import Budget
from .methods.restating import reported
from .report.record import EstimatedInput, Record

Refit = Callable[[Reduction], Sequence[Minimum]]

_TOWARDS_A_BOUND = 0.5  # of the way: the most that an input moves


def kept_for_refits(reduction: Reduction, budget: Budget) -> float:
    """Each fit gets an equal share of the budget."""
    count = 2 * np.count_nonzero(reduction.errors)
    return budget.remaining * count / (1 + count) if count else 0


def _nearest(own: Minimum, others: Sequence[Minimum]) -> Floats:
    """Its θ, where a minimum has moved to."""
    errors = np.sqrt(own.covariance.diagonal()) + TINY
    distances = [np.abs((own.link.locate(each.theta) - own.w) / errors).sum() for each in others]
    return others[int(np.argmin(distances))].theta


def _moves(minima: Sequence[Minimum], reduction: Reduction, budget: Budget, refit: Refit) -> Floats:
    """(minima, uncertain quantities, quantities), for a standard error of each."""
    uncertain = np.flatnonzero(reduction.errors)
    found, left = np.zeros((len(minima), len(uncertain), len(reduction.all))), 2 * len(uncertain)
    for column, k in enumerate(uncertain.tolist()):
        value, error, own = reduction.values[k], reduction.errors[k], reduction.all[k]
        rooms = np.array([value - own.lower, own.upper - value])
        ends = value + np.minimum(error, _TOWARDS_A_BOUND * rooms) * [-1, 1]
        for sign, end in zip((-1, 1), ends, strict=True):
            shifted, left = reduction.shifted(k, end).starting_at(minima[0].theta), left - 1
            budget.tallies = []
            with budget.keeping(budget.remaining * left / (left + 1) if left else 0):
                others = refit(shifted)
            moved = shifted.full(np.array([_nearest(each, others) for each in minima]))
            found[:, column] += sign * moved * error / np.ptp(ends)
    return found


def with_all_quantities(
    record: Record, reduction: Reduction, budget: Budget, refit: Refit
) -> Record:
    moves, p = _moves(record.minima, reduction, budget, refit), reduction.p
    minima = tuple(reported(a, reduction, b) for a, b in zip(record.minima, moves, strict=True))
    names = tuple(each.name for each in reduction.quantities.unknowns)
    inputs = (
        EstimatedInput(k.name, k.start, k.std_error) for k in reduction.all[p:] if k.std_error
    )
    fisher_errors = None
    if record.fisher_errors is not None and not (moves.size or minima[0].shares.size):
        fisher_errors = np.full(p, math.inf)
        fisher_errors[reduction.moving] = record.fisher_errors
    return replace(
        record,
        names=names,
        minima=minima,
        warnings=(*record.warnings, *about_the_rivals(minima[1:], names)),
        paths=tuple(reduction.full(each)[:, :p] for each in record.paths),
        ahead=tuple(reduction.full(each)[:, :p] for each in record.ahead),
        fisher_errors=fisher_errors,
        inputs=tuple(inputs) or None,
    )
