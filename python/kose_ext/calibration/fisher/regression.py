"""Ridge regression, and the pieces that bases for it are made of."""

from dataclasses import dataclass

import numpy as np

from ..._checks import TINY, Floats

_PENALTIES = 10.0 ** np.arange(-9, 0.6, 0.5)  # of the largest eigenvalue of the terms' products
_LEVELS = np.linspace(-3.2, 3.2, 25)  # in standard deviations; beyond them, draws are too rare
_CANDIDATES = 500  # points, among which the centres of bumps are chosen


def ridge(terms: Floats, values: Floats) -> Floats:
    """Coefficients (terms, columns), with each column's penalty by generalised cross-validation.
    The first term must be the constant, which has no penalty."""
    means, level = terms.mean(0), values.mean(0)
    terms, values = terms - means, values - level
    squares, axes = np.linalg.eigh(terms.T @ terms)
    squares, seen = squares.clip(0), axes.T @ (terms.T @ values)
    inverses = 1 / (squares + _PENALTIES[:, None] * (squares[-1] or 1))
    explained = (inverses * (2 - squares * inverses)) @ np.square(seen)
    spare = np.maximum(len(terms) - 1 - inverses @ squares, 1)
    errors = (np.square(values).sum(0) - explained) / np.square(spare)[:, None]
    coefficients = axes @ (seen * inverses[errors.argmin(0)].T)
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
