"""Fits the statistics' means by a quadratic in u, a point's offset from the design's centre."""

from functools import cached_property

import numpy as np

from ...._checks import TINY, Floats
from .pool import Pool

_RANK_TOLERANCE = 1e-10  # whole numbers, or a bound, can leave too few values for every term
_LEAST_VARIANCE = 1e-12  # of the largest, among combinations of standardised statistics
_ROUNDING = 1e-6  # of a mean, which stands in for residuals that are zero
_MOST_LEVERAGE = 0.9  # beyond it, a residual says nothing of its point's noise


def terms_for(p: int) -> int:
    return (p + 1) * (p + 2) // 2


def whitening(covariance: Floats) -> Floats:
    """A matrix that makes it the identity."""
    sizes = np.sqrt(covariance.diagonal() + TINY)
    values, axes = np.linalg.eigh(covariance / sizes / sizes[:, None])
    return (axes / np.sqrt(values.clip(_LEAST_VARIANCE))).T / sizes * (covariance.diagonal() > 0)


def trust(estimates: Floats, variances: Floats) -> Floats:
    """The share of each estimate to use, where zero is a likely value: James and Stein's rule."""
    return (1 - variances / (np.square(estimates) + TINY)).clip(0)


class Polynomial:
    """Least squares on the points `offsets`, which have `sizes` draws. Any property of the fitted
    quadratic is a weighted sum of the points' means, and these methods give the weights."""

    def __init__(self, offsets: Floats, pool: Pool) -> None:
        self.offsets, self.sizes, p = offsets, pool.sizes, offsets.shape[1]
        self._firsts = pool.firsts
        i, j = np.triu_indices(p)
        self._bends = np.zeros((p, p, terms_for(p)))
        np.add.at(self._bends, (i, j, p + 1 + np.arange(len(i))), 1)
        self._bends += self._bends.swapaxes(0, 1)
        # Each half has its own statistics, and so its own level and slope about the mean of both.
        terms, signs = self._terms(offsets), 2.0 * pool.halves[:, None] - 1
        self.basis = np.hstack([terms, signs * terms[:, : p + 1]])
        self._whole_hat = self._hat(self.basis)
        self.hat = self._whole_hat[: terms_for(p)]

    def _terms(self, u: Floats) -> Floats:
        i, j = np.triu_indices(u.shape[-1])
        return np.concatenate([np.ones((*u.shape[:-1], 1)), u, u[..., i] * u[..., j]], -1)

    def _hat(self, basis: Floats) -> Floats:
        weighted = basis.T * self.sizes
        return np.linalg.pinv(weighted @ basis, _RANK_TOLERANCE, hermitian=True) @ weighted

    def level(self, u: Floats) -> Floats:
        return self._terms(u) @ self.hat

    def slope(self, u: Floats) -> Floats:
        return self.hat[1 : len(u) + 1] + np.einsum("l,klt->kt", u, self._bends) @ self.hat

    @cached_property
    def curvature(self) -> Floats:
        return self._bends @ self.hat

    def fitted(self, means: Floats) -> Floats:
        return self._terms(self.offsets) @ (self.hat @ means)

    def residuals(self, means: Floats) -> Floats:
        """Enlarged by as much as fitting shrinks them."""
        leverage = np.minimum(np.einsum("tg,gt->g", self._whole_hat, self.basis), _MOST_LEVERAGE)
        return (means - self.basis @ (self._whole_hat @ means)) / np.sqrt(1 - leverage)[:, None]

    def by_pair(self, shares: Floats) -> Floats:
        """What the quadratic misses at opposite points is alike or opposite, so only their sum is
        independent of the rest."""
        return np.add.reduceat(shares, self._firsts)

    @cached_property
    def corrections(self) -> Floats:
        """(p + 1, points): what terms of the next two degrees would add to the level and the slope
        at the centre. On a round design, only u ‖u‖² and ‖u‖⁴ add anything."""
        squares, p = np.square(self.offsets).sum(1, keepdims=True), self.offsets.shape[1]
        squares = squares / max(1, p)
        fuller = np.hstack([self.basis, self.offsets * squares, squares**2])
        if len(fuller) < 2 * fuller.shape[1]:
            return np.zeros((p + 1, len(fuller)))
        return (self._hat(fuller)[: p + 1] - self.hat[: p + 1]).astype(float)


class Surface:
    """A `Polynomial` fitted to `means` (points, statistics). Its level and slope are corrected for
    higher terms, as far as those stand above their noise."""

    def __init__(self, polynomial: Polynomial, means: Floats, caution: float = 1) -> None:
        self.polynomial, self.means = polynomial, means
        self.residuals = polynomial.residuals(means)
        # A weak slope is a small difference between statistics, which correcting only some of them
        # would swamp. So the corrections are judged on the combinations that have separate slopes.
        white = whitening(
            np.square(_ROUNDING) * means.T @ means + self.residuals.T @ self.residuals
        )
        slopes = polynomial.hat[1 : polynomial.offsets.shape[1] + 1] @ means
        turn = np.linalg.svd(white @ slopes.T)[0].T @ white
        self._back = np.linalg.pinv(turn, _RANK_TOLERANCE**2)
        self._means, self._residuals = means @ turn.T, self.residuals @ turn.T
        weights = polynomial.corrections
        shares = polynomial.by_pair(weights.T[..., None] * self._residuals[:, None])
        # None is likely to be larger than all that the quadratic explains.
        noise = caution * np.square(shares).sum(0)
        explained = polynomial.fitted(self._means).var(0)
        self._trust = np.minimum(
            trust(weights @ self._means, noise), explained / (explained + noise + TINY)
        )

    def _weights(self, u: Floats) -> Floats:
        """(p + 1, points, statistics), of the level and the slope at u."""
        own = self.polynomial
        added = own.corrections[..., None] * self._trust[:, None]
        added[0] += np.einsum("k,kgs->gs", u, added[1:])
        return np.vstack([own.level(u), own.slope(u)])[..., None] + added

    def at(self, u: Floats) -> tuple[Floats, Floats]:
        """The level, and the slope (statistics, p)."""
        found = self._back @ np.einsum("kgs,gs->sk", self._weights(u), self._means)
        return found[:, 0], found[:, 1:]

    def errors(self, u: Floats) -> tuple[Floats, Floats]:
        """Each pair of points' share of the errors in those."""
        shares = self.polynomial.by_pair(np.moveaxis(self._weights(u) * self._residuals, 0, -1))
        shares = self._back @ shares
        return shares[..., 0], shares[..., 1:]

    @property
    def curvature_errors(self) -> Floats:
        """The same for the first statistic's curvature."""
        return self.polynomial.by_pair((self.polynomial.curvature * self.residuals[:, 0]).T)

    @property
    def curvature(self) -> Floats:
        """(statistics, p, p)."""
        return np.moveaxis(self.polynomial.curvature @ self.means, -1, 0)
