"""Fits the means of some statistics by a quadratic in u, a run's offset from a design's centre."""

from typing import NamedTuple

import numpy as np

from ..._checks import Floats

# A ridge on the second-degree terms, in runs. It decides what few points leave open.
_STIFFNESS = 30
_MOST_LEVERAGE = 0.9  # beyond it, a residual says nothing of its point's noise


def _terms(u: Floats) -> Floats:
    i, j = np.triu_indices(u.shape[-1])
    return np.concatenate([np.ones((*u.shape[:-1], 1)), u, u[..., i] * u[..., j]], -1)


class Fitted(NamedTuple):
    means: Floats  # (points, statistics)
    residuals: Floats  # the same, enlarged by as much as fitting shrinks them

    def value(self, weights: Floats) -> Floats:
        """(statistics, ...), for weights (..., points)."""
        return np.moveaxis(weights @ self.means, -1, 0)

    def errors(self, weights: Floats) -> Floats:
        """Each point's independent share of the error in that: (points, statistics, ...)."""
        return np.einsum("...g,gs->gs...", weights, self.residuals)


class Surface:
    """Weighted least squares on the points' means. Any property of the fitted quadratic is a
    weighted sum of those, and `level`, `slope` and `curvature` give the weights."""

    def __init__(
        self, offsets: Floats, firsts: np.ndarray, weights: Floats, stiffness: float = _STIFFNESS
    ) -> None:
        """Runs have `offsets` and `weights`, and each point's begin at one of `firsts`."""
        self._firsts, self._weights, k = firsts, weights, offsets.shape[1]
        self.sizes, self._terms = np.add.reduceat(weights, firsts), _terms(offsets[firsts])
        weighted, count = self._terms.T * self.sizes, self._terms.shape[1]
        ridge = np.diag(stiffness * (np.arange(count) > k))
        self._hat = np.linalg.pinv(weighted @ self._terms + ridge, hermitian=True) @ weighted
        bends = np.zeros((k, k, len(firsts)))
        bends[np.triu_indices(k)] = self._hat[k + 1 :]
        self.curvature = bends + bends.swapaxes(0, 1)  # (k, k, points)

    def level(self, u: Floats) -> Floats:
        return _terms(u) @ self._hat

    def slope(self, u: Floats) -> Floats:
        return self._hat[1 : len(u) + 1] + np.tensordot(u, self.curvature, 1)

    def of_runs(self, weights: Floats) -> Floats:
        """A value for each point, (..., points), as one for each of its runs."""
        return weights.repeat(np.diff(self._firsts, append=len(self._weights)), -1)

    def scatter(self, values: Floats, fitted: Fitted) -> Floats:
        """Of the runs' values, about what was fitted to them."""
        return values - self.of_runs((fitted.means - fitted.residuals).T).T

    def fit(self, values: Floats) -> Fitted:
        """Of the runs' values (n, statistics)."""
        sums = np.add.reduceat(values * self._weights[:, None], self._firsts)
        means = sums / self.sizes[:, None]
        leverage = np.einsum("tg,gt->g", self._hat, self._terms).clip(max=_MOST_LEVERAGE)
        residuals = means - self._terms @ (self._hat @ means)
        return Fitted(means, residuals / np.sqrt(1 - leverage)[:, None])
