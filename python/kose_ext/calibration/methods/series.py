"""Bounded functions of a series: its level at each time, and its steps pooled over time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._checks import TINY, Floats
from ..moments.regression import MEAN_SIZE, NormalScores

_MOST_LEVELS = 48  # a longer series has its levels averaged over runs of steps
_SAMPLED = 20_000  # values, which give a column's quantiles
_AT_ONCE = 1 << 15  # values, whose terms then stay in cache
_MOST_POOLED = 8  # columns
_MOST_CROSSED = 3  # columns, whose steps are multiplied by each other's
_LAGS = 0, 1, 2, 3
_LOG_RANGE = 100  # a column's range, over the least value that its logarithm tells from none
_RIDGE, _LEAST_MISS = 2e-4, 0.03  # of terms that are of order one, and summed in float32
_SIZEABLE = -0.3  # a normal score. Below it, counts are mostly the noise of counting.


def _changes(series: Floats) -> Floats:
    return np.diff(series, axis=1, prepend=series[:, :1])


def _levels(series: Floats) -> Floats:
    n, steps, k = series.shape
    runs = min(steps, max(1, _MOST_LEVELS // min(k, _MOST_CROSSED)))
    sums = np.add.reduceat(series, np.arange(runs) * steps // runs, 1)
    return sums.swapaxes(1, 2).reshape(n, -1)


def _mean_products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Over the steps of (n, ..., terms, steps)."""
    return (a @ b.swapaxes(-1, -2)).reshape(len(a), -1) / a.shape[-1]


def _surprises(own: np.ndarray) -> Iterator[np.ndarray]:
    """How far each step is from what a regression on the last predicts, which shows the noise. Each
    series has its own regression, so that its dynamics do not pass for noise. `own` is
    (n, columns, terms, steps), of which the first two terms are predicted."""
    past = np.concatenate([np.ones_like(own[:, :, :1, 1:]), own[..., :-1]], 2)
    now, z = own[:, :, :2, 1:], own[:, :, :1]
    states = np.concatenate([past, z[..., 1:] * past[:, :, :2]], 2)
    sizeable = np.minimum(z[..., 1:], z[..., :-1]) > _SIZEABLE
    for counted in np.ones_like(sizeable), sizeable:
        chosen = past * counted
        gram = chosen @ past.swapaxes(2, 3) + _RIDGE * own.shape[3] * np.eye(past.shape[2])
        slopes = np.linalg.solve(gram, chosen @ now.swapaxes(2, 3)).astype(own.dtype)
        sizes = np.abs(now - slopes.swapaxes(2, 3) @ past) * counted
        yield np.log(np.square(sizes).mean(3) + _LEAST_MISS**3).reshape(len(own), -1)
        yield _mean_products(np.concatenate([sizes, np.log(sizes + _LEAST_MISS)], 2), states)


@dataclass(frozen=True)
class SeriesBasis:
    """Levels suit a curve that rises and falls once. In a noisy or chaotic series they say little,
    but the likelihood of a Markov chain is a sum over its steps, which the pooled terms follow."""

    shape: tuple[int, int]  # steps, and columns
    levels: NormalScores
    mean: Floats
    deviation: Floats
    values: NormalScores  # of each column, at any time
    changes: NormalScores  # of its steps

    @classmethod
    def of(cls, draws: Floats, shape: tuple[int, int]) -> "SeriesBasis":
        series = draws.reshape(-1, *shape)
        levels = _levels(series)
        normal = NormalScores.of(levels)
        levels = levels.clip(*normal.quantiles[:, [0, -1]].T)
        some = series[:: -(-len(series) * shape[0] // _SAMPLED), :, :_MOST_POOLED]
        values, changes = (
            NormalScores.of(each.reshape(-1, some.shape[2])) for each in (some, _changes(some))
        )
        return cls(shape, normal, levels.mean(0), (levels - levels[0]).std(0), values, changes)

    def _pooled(self, series: Floats) -> Iterator[np.ndarray]:
        n, steps, k = series.shape
        z, change = (
            scores(each.reshape(-1, k)).reshape(series.shape)
            for scores, each in ((self.values, series), (self.changes, _changes(series)))
        )
        low, high = self.values.quantiles[:, [0, -1]].T
        plain = (series.clip(low, high) - low) / (high - low + TINY)
        levels = [z, np.log1p(_LOG_RANGE * plain), 4 * plain, (z * z - 1) / 2, plain == 0]
        terms = *levels, change, np.abs(change) - MEAN_SIZE
        own = np.stack([each.swapaxes(1, 2) for each in terms], 2, dtype=np.float32)
        yield own.mean(3).reshape(n, -1)
        yield _mean_products(own[..., 1:], own[..., :-1])
        few = own[:, :_MOST_CROSSED, [0, -2, -1]].reshape(n, -1, steps)
        for lag in _LAGS[:steps]:
            yield _mean_products(few[..., lag:], few[..., : steps - lag])
        yield from _surprises(own[:, :, : len(levels)])

    def _terms(self, series: Floats) -> Floats:
        levels = _levels(series)
        z, clipped = self.levels(levels), levels.clip(*self.levels.quantiles[:, [0, -1]].T)
        plain = (clipped - self.mean) / np.where(self.deviation > 0, self.deviation, np.inf)
        terms = [np.ones((len(z), 1)), z, (z * z - 1) / 2, plain, z[:, 1:] * z[:, :-1] / 2]
        terms += self._pooled(series[..., :_MOST_POOLED]) if self.shape[0] > 1 else ()
        return np.hstack(terms)

    def __call__(self, draws: Floats) -> Floats:
        """(n, terms), starting with the constant."""
        series, step = draws.reshape(-1, *self.shape), 1 + _AT_ONCE // draws.shape[1]
        return np.vstack([self._terms(series[k : k + step]) for k in range(0, len(series), step)])
