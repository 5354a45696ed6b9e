"""How many rows in a row the permutation test must keep together."""

import math

import numpy as np

from .._checks import TINY, Floats
from .._series import autocorrelations, is_sorted

_MOST_NUMBERS = 2**20  # that are looked at in each sample
_FEWEST_SPLITS = 500  # of the blocks, so that the p-value can be small
_FEWEST_ROWS = 12  # in which to look for dependence


def _mean_lag(correlations: Floats, rows: float) -> float:
    """Σ |j| ρⱼ / Σ ρⱼ, over the lags before the correlation ρ sinks into its noise. An estimate of
    a variance from runs of k rows is too low by this over k."""
    noise = np.sqrt((2 * np.square(correlations).cumsum() + TINY) / rows)  # Bartlett's
    kept = correlations[1 : int(np.argmax(np.append(correlations < noise, True)))]
    return float(2 * kept @ np.arange(1, len(kept) + 1) / (1 + 2 * kept.sum()))


def _memory(sample: Floats) -> float:
    """In the columns as a distance weighs them, in their ranks, and in the sizes of those."""
    from scipy import stats

    sample = sample[: max(_MOST_NUMBERS // sample.shape[1], 512)]
    if len(sample) < _FEWEST_ROWS or is_sorted(sample):
        return 0.0
    ranks, found = stats.rankdata(sample, axis=0) - (len(sample) + 1) / 2, 0.0
    for columns in sample / (np.abs(sample).max() + TINY), ranks, np.abs(ranks):
        centred = columns - columns.mean(0)
        # Columns that are unrelated average each other's noise away, as more rows would.
        short = centred.T @ centred if centred.shape[1] < len(centred) else centred @ centred.T
        separate = max(1, short.trace() ** 2 / (np.square(short).sum() + TINY))
        found = max(found, _mean_lag(autocorrelations(centred), len(sample) * separate / 4))
    return found


def block_length(x: Floats, y: Floats) -> int:
    """For an autoregression at 0.7 it is the 1.3 √m of Lazarus, Lewis, Stock and Watson (2018),
    which aims at a test's level."""
    length = max(1, round(0.8 * (max(_memory(x), _memory(y)) * (len(x) + len(y))) ** 0.5))
    length = min(length, len(x), len(y))
    while length > 1:
        first, second = len(x) // length, len(y) // length
        if math.comb(first + second, min(first, second, 10)) >= _FEWEST_SPLITS:
            break
        length -= 1
    return length
