"""Each output, observed against fitted, and whether chance can explain the difference.

Rows are judged by two means of bounded functions, which show an output's level and its spread. The
gap in each is set against its own standard error, less what fitting θ has taken out of that.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._checks import TINY, Floats
from ...models.protocol import to_numpy
from ..core.blas import one_thread
from ..core.minimum import Minimum
from ..core.problem import Problem
from ..moments.regression import NormalScores
from ..moments.tabled import TableWave
from ..moments.targets import Means, TargetWave

_LEVEL = 0.05  # the chance that an exact model has any output named
_FEWEST_CELLS = 5  # whose mean gives no observation away
_MOST_JUDGED = 256  # outputs, evenly spaced among any more
_FOR_SLOPES, _MOST_DRAWS = 1024, 16_384


@dataclass(frozen=True)
class Output:
    """One output beside the fitted model's, in `Fit.outputs`. The values are after any `transform`,
    and before `scale`.

    Attributes:
        observed: The data's mean, or the target.
        fitted: The model's mean.
        distance: Observed less fitted, in standard errors of that difference.
        observed_spread: The data's standard deviation, or the target's standard error.
        fitted_spread: The model's standard deviation. For a target it is the error of its mean.
        p_value: The chance of as large a difference in this output if the model is exact. For rows
            it comes from the ranks, and takes in both level and spread. It is NaN if the fit did
            not converge.
        verdict: What is wrong with the model's output: "too high", "too low", "too narrow" or "too
            wide". It is empty unless that is significant at 5%, allowing for the number of outputs.
    """

    observed: float
    fitted: float
    distance: float
    observed_spread: float
    fitted_spread: float
    p_value: float
    verdict: str


def name_of(problem: Problem, k: int) -> str:
    names = problem.column_names
    return names[k] if names else "output" if problem.target.d == 1 else f"column {k}"


def _ranked(
    problem: Problem, columns: np.ndarray, sizes: Floats, z: Floats, dof: float
) -> dict[int, Output]:
    """Worst first. `sizes` has an `Output`'s first five fields as its rows, and `z` a row for the
    levels' gaps and any for the spreads'."""
    from scipy import special

    chances = (2 * len(z) * special.stdtr(dof, -np.abs(z))).clip(max=1)
    named, divisors = chances * len(columns) < _LEVEL, problem.target.observations.features.divisors
    sizes[[0, 1, 3, 4]] *= 1 if divisors is None else divisors[columns]
    found = {}
    for k in np.argsort(-np.nan_to_num(np.abs(z)).max(0), kind="stable"):
        verdict = ("too narrow" if z[-1, k] > 0 else "too wide") * bool(named[-1, k])
        if named[0, k] and (not verdict or 2 * abs(z[0, k]) > abs(z[-1, k])):
            verdict = "too low" if z[0, k] > 0 else "too high"
        fields: list[Any] = [*sizes[:, k].tolist(), float(chances[:, k].min()), verdict]
        found[int(columns[k])] = Output(*fields)
    return found


def _target_gaps(best: Minimum) -> tuple[Floats, Floats]:
    """What is left of them at the estimate, and its covariance if the model is exact."""
    sample, wave = best.sample, best.evidence.wave
    assert isinstance(sample, Means)
    rest = np.eye(len(sample.gaps))
    if isinstance(wave, TargetWave):
        slope = wave.slope(best.evidence.moments.u)
        rest -= slope @ np.linalg.pinv(slope)
    errors = sample.errors @ rest
    return rest @ sample.gaps if best.evidence.converged else sample.gaps, rest + errors.T @ errors


def misfit(best: Minimum) -> float:
    """The p-value of the χ² test that the model can meet all the targets."""
    from scipy import special

    gaps, covariance = _target_gaps(best)
    values, axes = np.linalg.eigh(covariance)
    if not (free := values > 0.5).any() or not best.evidence.converged:
        return math.nan
    return float(special.chdtrc(free.sum(), (np.square(gaps @ axes[:, free]) / values[free]).sum()))


def _of_targets(problem: Problem, best: Minimum) -> dict[int, Output]:
    (gaps, covariance), sample, data = _target_gaps(best), best.sample, problem.target.data[0]
    assert isinstance(sample, Means)
    z, errors = -gaps / np.sqrt(covariance.diagonal() + 1e-6), np.linalg.norm(sample.errors, axis=0)
    sizes = np.array([data, data + sample.gaps, z, np.ones_like(z), errors])
    judged = z[None] * (1 if best.evidence.converged else math.nan)
    return _ranked(problem, np.arange(len(z)), sizes, judged, 1e6)


class _Functions:
    """Of the cells that were seen: each output's value, its square, its normal score, and the size
    of that. Each is divided by the share of the rows that have the cell."""

    def __init__(self, problem: Problem, columns: np.ndarray, draws: Floats) -> None:
        self._columns, present = columns, problem.target.observations.present[:, columns]
        self._shares = present / present.mean(0)
        self.centre = np.average(problem.target.data[:, columns], 0, self._shares)
        seen = np.resize(present, (len(draws), len(columns)))
        self._scores = NormalScores.of(np.where(seen, draws[:, columns], self.centre))

    def __call__(self, draws: Floats, rows: np.ndarray) -> Floats:
        values = draws[:, self._columns]
        scores, values = self._scores(values), values - self.centre
        found = np.stack([values, np.square(values), scores, np.abs(scores)], 1)
        return (found * self._shares[rows, None]).reshape(len(draws), -1)


def _slopes(problem: Problem, best: Minimum, functions: _Functions) -> Floats:
    """Of their means in w. A model with gradients is cheap, so it is run a standard error to each
    side, on common random numbers."""
    wave, errors = best.evidence.wave, np.sqrt(best.covariance.diagonal()) * ~best.unbounded
    if isinstance(wave, TableWave):
        fitted = wave.surface.fit(functions(wave.runs.draws, wave.runs.rows))
        return fitted.value(wave.surface.slope(best.evidence.moments.u)) @ best.design.rate
    target, link, size = problem.target, best.link, problem.target.all_rows.round
    if problem.model.budget is not None or not errors.any():
        return np.zeros((functions(target.data[:1], np.zeros(1, int)).shape[1], problem.p))
    w = link.clip(best.w + np.vstack([np.diag(errors), -np.diag(errors)]))
    draws = to_numpy(
        problem.apart("outputs").draw(link.theta(w), n := max(_FOR_SLOPES, size), True)
    )
    means = np.array([functions(each, np.arange(n) % size).mean(0) for each in draws])
    (above, below), ends = np.split(means, 2), np.split(w, 2)
    return np.nan_to_num((above - below).T / ((ends[0] - ends[1]).diagonal() + TINY))


def _of_rows(problem: Problem, best: Minimum) -> dict[int, Output]:
    target, sample, wave = problem.target, best.sample, best.evidence.wave
    columns = np.flatnonzero(target.observations.present.sum(0) >= _FEWEST_CELLS)
    if not (columns := columns[:: len(columns) // _MOST_JUDGED + 1]).size:
        return {}
    size, m = target.all_rows.round, target.m
    draws = to_numpy(sample.draws[: max(2, _MOST_DRAWS // size) * size])
    functions = _Functions(problem, columns, draws)
    of_data, slopes = functions(target.data, np.arange(m)), _slopes(problem, best, functions)
    rounds = functions(draws, np.arange(len(draws)) % size).reshape(-1, size, of_data.shape[1])
    by_row, own = rounds.mean(0), rounds.var(0, ddof=1).mean(0)
    level, noise = by_row.mean(0), own / len(draws)
    if sample.theta is not None:
        level = level + slopes @ (best.w - best.link.locate(sample.theta))
    elif isinstance(wave, TableWave):
        fitted = wave.surface.fit(functions(wave.runs.draws, wave.runs.rows))
        weights = wave.surface.level(best.evidence.moments.u)
        level, noise = fitted.value(weights), np.square(fitted.errors(weights)).sum(0)

    # Rows that happen to vary less than the model's draws, as with a rare event, count as those do.
    moved = np.einsum("ip,fp->if", best.evidence.influence, slopes)
    residuals = of_data - by_row
    variances = best.evidence.dependence.variances(residuals - moved)
    variances += (own - residuals.var(0)).clip(0)
    noise += np.einsum("fp,pq,fq->f", slopes, best.noise_covariance, slopes)
    # Fitting can take out all of a gap's error, but only as well as the slopes are known.
    errors = np.sqrt((variances + 0.1 * own) / m + noise + TINY)
    observed, fitted_means, z = (
        each.reshape(4, -1) for each in (of_data.mean(0), level, (of_data.mean(0) - level) / errors)
    )
    means = [each[0] + functions.centre for each in (observed, fitted_means)]
    spreads = [np.sqrt((each[1] - np.square(each[0])).clip(0)) for each in (observed, fitted_means)]
    judged = z[2:] * (1 if best.evidence.converged else math.nan)
    sizes = np.array([*means, z[0], *spreads])
    return _ranked(problem, columns, sizes, judged, best.evidence.dependence.dof)


def outputs_of(problem: Problem, best: Minimum) -> dict[int, Output]:
    """By column, worst first. One trajectory has none."""
    with one_thread():
        if isinstance(best.sample, Means):
            return _of_targets(problem, best)
        return _of_rows(problem, best) if problem.target.m > 1 else {}
