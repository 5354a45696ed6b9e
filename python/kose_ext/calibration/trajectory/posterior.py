"""One stage of approximate Bayesian computation: which of a design's points gave draws that look
like the data.

The statistics are learned by regression (Fearnhead and Prangle, 2012), and what distance is left is
taken out by a local linear adjustment (Beaumont, Zhang and Balding, 2002).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._checks import TINY, Floats
from ..fisher.regression import ridge
from ..objective.link import Link
from .basis import SeriesBasis

_LEARNING = 8000  # draws; more would hardly improve the statistics
# Earlier draws are reused if they lie in the region that holds this share of the latest ones.
_RIM = 0.95
# The share of the draws that the posterior keeps.
_NEAREST = 0.2
_DOUBT = 2  # a typical error of prediction counts as so many standard deviations of the design
_LEAST_GAP = 0.01  # of the design: statistics that vary less are no guide to an adjustment
_HEAVIEST = 0.97  # the quantile at which importance weights are cut
_ROUNDING, _CONSTANT = 1e-9, 1e-5  # of an offset, and of a term, which may be a float32
# The data hardly see a direction if the posterior keeps more than this share of the prior's
# variance.
_UNSEEN = 0.6


class Draws(NamedTuple):
    theta: Floats  # (n, p)
    values: Floats  # (n, d)


class Normal(NamedTuple):
    """w = centre + shape · u in a link's coordinates, for a standard normal u."""

    link: Link
    centre: Floats
    shape: Floats

    @classmethod
    def of(cls, link: Link, theta: Floats, weights: Floats | None = None) -> "Normal":
        """With the mean and covariance of these points."""
        w = link.locate(theta)
        weights = np.full(len(w), 1 / len(w)) if weights is None else weights
        centred = (w - weights @ w) * np.sqrt(weights)[:, None]
        sizes = np.linalg.norm(centred, axis=0) + _ROUNDING * (1 + np.abs(w).max(0))
        _, widths, axes = np.linalg.svd(centred / sizes, full_matrices=False)
        return cls(link, weights @ w, sizes[:, None] * axes.T * widths.clip(_ROUNDING))

    def offsets(self, theta: Floats) -> Floats:
        return np.asarray(np.linalg.solve(self.shape, (self.link.locate(theta) - self.centre).T).T)

    def theta(self, u: Floats) -> Floats:
        return self.link.theta(self.link.clip(self.centre + u @ self.shape.T))


class Posterior(NamedTuple):
    prior: Normal  # as the points fell, less any that could not be simulated
    offsets: Floats  # (n, p), in the prior's units
    weights: Floats  # which sum to one

    @property
    def mean(self) -> Floats:
        return self.weights @ self.offsets

    @property
    def spread(self) -> tuple[Floats, Floats]:
        """Its variances, and their axes."""
        centred = self.offsets - self.mean
        variances, axes = np.linalg.eigh(centred.T * self.weights @ centred)
        return variances.clip(_ROUNDING), axes

    def under(self, other: Normal) -> "Posterior":
        """With that prior in place of its own. The largest weights are cut (Ionides, 2008)."""
        link, theta = self.prior.link, self.prior.theta(self.offsets)
        stretch = link.slope(link.locate(theta)) / other.link.slope(other.link.locate(theta))
        logs = (np.square(self.offsets) - np.square(other.offsets(theta))).sum(1) / 2
        logs += np.log(np.abs(stretch)).sum(1)
        weights = self.weights * np.exp((logs - np.quantile(logs, _HEAVIEST)).clip(max=0))
        return self._replace(weights=weights / weights.sum())

    def likelihood(self) -> tuple[Floats, Floats]:
        """With the prior divided out: the centre, and the standard deviations along the axes of
        `spread`. Those are infinite where the data say too little."""
        left, axes = self.spread
        told = 1 - np.where(seen := left < _UNSEEN, left, 0)
        return axes @ (self.mean @ axes / told), np.where(seen, np.sqrt(left / told), np.inf)


def _statistics(values: Floats, u: Floats, shape: tuple[int, int]) -> Callable[[Floats], Floats]:
    """A draw's prediction of its offsets, and then of how far off that will be. Without the last,
    a draw that says nothing, as of an epidemic that died out, would pass for one at the centre."""
    basis = SeriesBasis.of(values, shape)
    sizes = (terms := basis(values)).std(0)
    sizes[sizes < _CONSTANT] = 1
    terms /= sizes
    slopes = ridge(terms, u)
    misses = np.linalg.norm(u - terms @ slopes, axis=1, keepdims=True)
    slopes = np.hstack([slopes, ridge(terms, _DOUBT * misses / misses.mean())]) / sizes[:, None]
    return lambda draws: basis(draws) @ slopes


def posterior(
    link: Link, data: Floats, shape: tuple[int, int], new: Draws, known: Sequence[Draws]
) -> Posterior:
    """Among the `new` draws, by statistics that are learned from the `known`."""
    prior = Normal.of(link, new.theta)
    theta, values = (np.vstack(each) for each in zip(*known, strict=True))
    u, known_u = prior.offsets(new.theta), prior.offsets(theta)
    rim = np.quantile(np.square(u).sum(1), _RIM)
    near = np.flatnonzero(np.square(known_u).sum(1) <= rim)[-_LEARNING:]
    statistics = _statistics(values[near], known_u[near], shape)
    gaps = statistics(new.values) - statistics(data)
    distances = np.square(gaps).sum(1)
    weights = (1 - distances / (np.quantile(distances, _NEAREST) * (1 + _ROUNDING) + TINY)).clip(0)
    kept = weights > 0
    weights, gaps, u = weights[kept] / weights.sum(), gaps[kept], u[kept]
    gaps = gaps[:, :-1]
    centred = gaps - weights @ gaps
    spread = centred.T * weights @ centred + _LEAST_GAP**2 * np.eye(gaps.shape[1])
    slopes = np.linalg.solve(spread, centred.T * weights @ u)
    return Posterior(prior, u - gaps @ slopes, weights)
