"""The functions of a draw that the Fisher statistics are combinations of.

All are bounded and free of units, so that neither heavy tails nor mixed units need a rule.
"""

from dataclasses import dataclass

import numpy as np

from ..._checks import Floats
from .regression import MEAN_SIZE, NormalScores, bumps, ridge, spread_out

_BUMPS, _BUMPS_ON_A_LINE, _BUMPS_IN_CONDITIONS = 30, 12, 12
_MOST_PAIRS = 120  # of columns. With more, only those nearest each other are multiplied.
_LEAST_VARIANCE = 0.01  # of a combination of normal scores; less is mostly their own roughness
_LINEAR_RANGE = 10  # typical deviations from the median, beyond which output is taken by its log
_LEAST_MISS = 0.2  # of the mean residual: added before a logarithm, since residuals can be zero


def _pairs(d: int) -> tuple[np.ndarray, np.ndarray]:
    i, j = np.triu_indices(d)
    nearest = np.argsort(j - i, kind="stable")[: max(_MOST_PAIRS, 2 * d - 1)]
    return i[nearest], j[nearest]


def _nonzero(sizes: Floats) -> Floats:
    return np.where(sizes > 0, sizes, 1.0)


@dataclass(frozen=True)
class OutputBasis:
    """Normal scores of the columns, their powers and products, the clipped values themselves,
    indicators of the two ends, and Gaussian bumps. Normal scores close up the gap between two
    modes, so there are bumps in the values as well as in the scores."""

    normal: NormalScores
    mean: Floats  # of the clipped values
    deviation: Floats
    whitening: Floats  # of the normal scores
    centres: Floats  # of bumps, among the whitened scores
    plain_centres: Floats  # and among the standardised values

    @classmethod
    def of(cls, draws: Floats) -> "OutputBasis":
        normal = NormalScores.of(draws)
        z, clipped = normal(draws), draws.clip(*normal.quantiles[:, [0, -1]].T)
        variances, axes = np.linalg.eigh(z.T @ z / len(z))
        whitening = axes / np.sqrt(variances + _LEAST_VARIANCE) @ axes.T
        mean, deviation = clipped.mean(0), _nonzero((clipped - clipped[0]).std(0))
        count = _BUMPS if z.shape[1] > 1 else _BUMPS_ON_A_LINE
        both = z @ whitening, (clipped - mean) / deviation
        return cls(normal, mean, deviation, whitening, *(spread_out(each, count) for each in both))

    def __call__(self, draws: Floats) -> tuple[Floats, Floats]:
        """The few terms that conditions multiply, starting with the constant, and all the rest."""
        (n, d), (low, high) = draws.shape, self.normal.quantiles[:, [0, -1]].T
        z, plain = self.normal(draws), (draws.clip(low, high) - self.mean) / self.deviation
        squares, white = z * z, z @ self.whitening
        main = [np.ones((n, 1)), z, (squares - 1) / 2, plain]
        rest = [z * (squares - 3) / 6, draws <= low, draws >= high]
        rest += [bumps(white, self.centres, d), bumps(plain, self.plain_centres, d / 2)]
        if d > 1:
            (i, j), size = _pairs(d), np.abs(z) - MEAN_SIZE
            rest += [white, size, white[:, i] * white[:, j] / 2, size[:, i] * size[:, j]]
        return np.hstack(main), np.hstack(rest)


@dataclass(frozen=True)
class ConditionBasis:
    """A constant, the conditions themselves, and Gaussian bumps in their normal scores."""

    normal: NormalScores
    mean: Floats
    deviation: Floats
    centres: Floats

    @classmethod
    def of(cls, conditions: Floats) -> "ConditionBasis":
        normal = NormalScores.of(conditions)
        centres = spread_out(normal(conditions), _BUMPS_IN_CONDITIONS)
        deviation = _nonzero((conditions - conditions[0]).std(0))
        return cls(normal, conditions.mean(0), deviation, centres)

    def __call__(self, conditions: Floats) -> Floats:
        near = bumps(self.normal(conditions), self.centres, conditions.shape[1])
        plain = (conditions - self.mean) / self.deviation
        return np.hstack([np.ones((len(near), 1)), plain, near])


@dataclass(frozen=True)
class Residuals:
    """A draw less its mean under its conditions, over its spread there."""

    basis: ConditionBasis
    median: Floats
    unit: Floats
    location: Floats  # coefficients of the basis
    log_spread: Floats
    # What to add to the mean at some rows of conditions. Only files of formats 3 and 4 have any.
    known: Floats
    offsets: Floats

    @classmethod
    def of(cls, draws: Floats, rows: np.ndarray, conditions: Floats) -> "Residuals":
        """Draw j was made under `conditions[rows[j]]`."""
        basis, median = ConditionBasis.of(conditions), np.median(draws, 0)
        sizes = np.abs(draws - median)
        typical = np.median(sizes, 0)
        unit = _LINEAR_RANGE * _nonzero(np.where(typical > 0, typical, sizes.mean(0)))
        values, terms = np.arcsinh((draws - median) / unit), basis(conditions)[rows]
        location = ridge(terms, values)
        sizes = np.abs(values - terms @ location)
        log_spread = ridge(terms, np.log(sizes + _LEAST_MISS * _nonzero(sizes.mean(0))))
        return cls(basis, median, unit, location, log_spread, conditions[:0], values[:0])

    def at(self, conditions: Floats) -> "RowTerms":
        terms, count = self.basis(conditions), len(self.known)
        location = terms @ self.location
        if count:
            both = np.vstack([self.known, conditions])
            labels = np.unique(both, axis=0, return_inverse=True)[1].ravel()
            offsets = np.zeros((len(both), location.shape[1]))
            offsets[labels[:count]] = self.offsets
            location += offsets[labels[count:]]
        return RowTerms(self, terms, location, np.exp(terms @ self.log_spread))


@dataclass(frozen=True)
class RowTerms:
    """`Residuals`, worked out for each row of some conditions."""

    residuals: Residuals
    terms: Floats
    location: Floats
    spread: Floats

    def standardised(self, draws: Floats, rows: np.ndarray) -> Floats:
        values = np.arcsinh((draws - self.residuals.median) / self.residuals.unit)
        return (values - self.location[rows]) / self.spread[rows]
