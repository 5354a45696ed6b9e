"""Ridge regression, and the pieces that bases for it are made of."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._checks import TINY, Floats

_PENALTIES = 10.0 ** np.arange(-7, 0.6, 0.5)  # of the largest eigenvalue of the terms' products
_PARSIMONY = 1.4  # Kim and Gu's (2004)
_LEVELS = np.linspace(-3.2, 3.2, 25)  # in standard deviations; beyond them, draws are too rare
MEAN_SIZE = 0.8  # of a standard normal
_CANDIDATES = 500  # points, among which the centres of bumps are chosen


def ridge(terms: Floats, values: Floats, nested: Sequence[np.ndarray] = ()) -> Floats:
    """Coefficients (terms, columns). The first term must be the constant, which has no penalty.

    Generalised cross-validation chooses each column's penalty, and among any `nested` sets of the
    terms and all of them. The columns are first turned to the axes along which they are predicted
    best and worst, so that a faint one has a choice of its own.
    """
    means, level, n = terms.mean(0), values.mean(0), len(terms)
    terms, values = terms - means, values - level
    gram, cross, total = terms.T @ terms, terms.T @ values, values.T @ values
    sets = [np.flatnonzero(each) for each in (*nested, np.ones(len(gram)))]
    spectra = [np.linalg.eigh(gram[each][:, each]) for each in sets]

    def best(turn: Floats) -> Floats:
        found, least = np.zeros_like(cross), np.full(len(turn), np.inf)
        for chosen, (squares, axes) in zip(sets, spectra, strict=True):
            squares, seen = squares.clip(0), axes.T @ cross[chosen] @ turn
            inverses = 1 / (squares + _PENALTIES[:, None] * (squares[-1] or 1))
            explained = (inverses * (2 - squares * inverses)) @ np.square(seen)
            # Each degree of freedom counts for more than one, so a near tie goes to the simpler.
            spare = np.maximum(n - 1 - _PARSIMONY * inverses @ squares, TINY**0.25)
            errors = ((turn.T @ total @ turn).diagonal() - explained) / np.square(spare)[:, None]
            better, least = errors.min(0) < least, np.minimum(least, errors.min(0))
            found[:, better] = 0
            found[np.ix_(chosen, better)] = (axes @ (seen * inverses[errors.argmin(0)].T))[
                :, better
            ]
        return found @ turn.T

    coefficients = best(np.eye(len(total)))
    if nested and len(total) > 1:
        predicted = cross.T @ coefficients
        coefficients = best(np.linalg.eigh(predicted + predicted.T)[1])
    coefficients[0] = level - means[1:] @ coefficients[1:]
    return coefficients


@dataclass(frozen=True)
class NormalScores:
    """For each column, the increasing map that makes it about standard normal. It is constant
    beyond the outermost quantiles, so that no outlier has a large score."""

    quantiles: Floats  # (columns, levels)
    scores: Floats

    @classmethod
    def of(cls, values: Floats) -> "NormalScores":
        from scipy import special

        n, ordered = len(values), np.sort(values.T)
        quantiles = ordered[:, (special.ndtr(_LEVELS) * n).astype(int)]
        ranks = [
            each.searchsorted(own, "left") + each.searchsorted(own, "right")
            for each, own in zip(ordered, quantiles, strict=True)
        ]
        return cls(quantiles, special.ndtri(np.array(ranks) / (2 * n)))

    def __call__(self, values: Floats) -> Floats:
        columns = zip(values.T, self.quantiles, self.scores, strict=True)
        return np.array([np.interp(*each) for each in columns]).T


def spread_out(points: Floats, count: int) -> Floats:
    """Up to `count` of the points, each the farthest from those before it."""
    points = points[:: -(-len(points) // _CANDIDATES)]
    chosen, gaps = [points[np.square(points).sum(1).argmin()]], np.inf
    while len(chosen) < count:
        gaps = np.minimum(gaps, np.square(points - chosen[-1]).sum(1))
        if not gaps.any():
            break
        chosen.append(points[gaps.argmax()])
    return np.array(chosen)


def bumps(points: Floats, centres: Floats, variance: float) -> Floats:
    """(points, centres): a Gaussian kernel, whose width suits points of this total variance."""
    squares = np.square(points).sum(1)[:, None] + np.square(centres).sum(1) - 2 * points @ centres.T
    return np.exp(-squares.clip(0) / (variance + TINY))
