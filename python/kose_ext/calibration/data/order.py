"""The default: rows depend on each other as far as their order shows.

Autocovariances are summed over Geyer's (1992) initial positive sequence, and the variance is kept
from falling below that of independent rows.
"""

import copy
import math
from typing import NamedTuple

import numpy as np

from ..._checks import Floats
from ..._series import autocorrelations
from ...models.conditions import Conditions
from .dependence import Dependence, most_lags, products
from .neighbours import smooth_terms

_MOST_STEPS = 16_384  # more rows are summed in runs, which keeps the time low
_MOST_LOST = 0.5  # of a variance, to make up for
_ROUNDING = 1e-12  # of the largest variance
_MATTERS = 1.25  # times the variance; below it, resampling takes the rows as independent


class _Shown(NamedTuple):
    added: Floats  # (p, p): to the rows' covariance
    span: int  # the rows that are correlated with one, and itself
    inflations: Floats  # of the variance, along some axes


def _whitening(values: Floats) -> tuple[Floats, Floats]:
    """W that makes the centred columns orthonormal, less any that repeat; and its inverse."""
    sizes = np.sqrt(np.square(values).sum(0))
    sizes = np.where(sizes > 0, sizes, 1)
    variances, axes = np.linalg.eigh(products(values / sizes, values / sizes))
    kept = variances > _ROUNDING * variances.max(initial=0)
    roots, axes = np.sqrt(variances[kept]), axes[:, kept]
    return axes / roots / sizes[:, None], (axes * roots).T * sizes


def _times(values: Floats, matrix: Floats) -> Floats:
    return np.einsum("ip,pq->iq", values, matrix)


def _initial_lags(columns: Floats, most: int) -> int:
    correlations = autocorrelations(columns)
    pairs = correlations[: len(correlations) // 2 * 2].reshape(-1, 2).sum(1)
    return min(most, max(1, 2 * int(np.argmax(np.append(pairs <= 0, True))) - 1))


def _within(columns: Floats, lags: int) -> Floats:
    """The sum of the products of rows that are at most so far apart."""
    running = np.pad(columns, ((lags + 1, lags), (0, 0))).cumsum(0)
    return products(columns, running[2 * lags + 1 :] - running[: len(columns)])


class InOrder(Dependence):
    """A wrong model errs alike under like conditions, which is no dependence. So only what the
    conditions leave unexplained is looked at."""

    def __init__(self, m: int, unknowns: int, conditions: Conditions | None, overlap: int) -> None:
        """As windows do, each row shares values with `overlap` others to each side."""
        super().__init__(m, unknowns, stated=False)
        self._unknowns, self._least = unknowns, min(2 * overlap, most_lags(m, unknowns))
        terms = smooth_terms(conditions) if conditions else np.empty((m, 0))
        terms = np.column_stack([np.ones(m), terms])
        self._terms = _times(terms, _whitening(terms)[0])
        self._starts = np.arange(0, m, math.ceil(m / _MOST_STEPS))
        self._summed_terms = np.add.reduceat(self._terms, self._starts)

    def _shown(self, values: Floats) -> _Shown:
        left = values - _times(self._terms, products(self._terms, values))
        most = (most_lags(len(self._starts), self._unknowns) - 1) // 2
        if not (np.isfinite(left).all() and left.any() and most > 0):
            return _Shown(np.zeros(2 * left.shape[1:]), 1, np.ones(1))
        whiten, restore = _whitening(left)
        steps = np.add.reduceat(_times(left, whiten), self._starts)
        lags = _initial_lags(steps, most)
        # Taking out the mean and the conditions took some of the slow changes with them.
        lost = (_within(self._summed_terms, lags).trace() - self._terms.shape[1]) / self.m
        ratios, axes = np.linalg.eigh(_within(steps, lags))
        excess = (ratios - 1).clip(0) / (1 - np.clip(lost, 0, _MOST_LOST))
        root = (axes * np.sqrt(excess)).T @ restore
        span = (2 * lags + 1) * int(self._starts[1])
        return _Shown(products(root, root) / self.m, span, 1 + excess)

    def covariance(self, values: Floats) -> Floats:
        centred = values - values.mean(0)
        return products(centred, centred) / (self.m - 1) + self._shown(centred).added

    def given(self, moments: Floats) -> Dependence:
        _, span, inflations = self._shown(moments - moments.mean(0))
        found, inflation = copy.copy(self), float(inflations.max())
        found.worth = self.m / float(inflations.mean())
        # Only the part that dependence adds is known so poorly.
        found.dof = min(self.m - 1, self.m / (1 + (span - 1) * math.sqrt(1 - 1 / inflation)))
        found.lags = max(self._least, (span - 1) * (inflation > _MATTERS))
        found.description = f"worth about {found.worth:,.0f} independent ones, by their order"
        independent = Dependence(self.m, self._unknowns, stated=False)
        return found if inflation > 1 or self._least else independent
