"""One series as overlapping windows, and how far apart those still depend on each other."""

import math

import numpy as np

from ..._checks import TINY, Floats

# Lags are this times the root of the rows times their memory. For an autoregression at 0.7 that is
# the 1.3 √m of Lazarus, Lewis, Stock and Watson (2018), which aims at a test's level.
_LAGS_FACTOR = 0.8
_COLUMNS = 8  # whose memory is measured singly


def window_starts(steps: int, window: int, constant: list[np.ndarray]) -> np.ndarray:
    """Of the windows in which none of these arrays, with a row for each step, changes."""
    changes = np.zeros(steps, int)
    for each in constant:
        changes[1:] |= (each[1:] != each[:-1]).reshape(steps - 1, -1).any(1)
    counts = changes.cumsum()
    return np.flatnonzero(counts[window - 1 :] == counts[: steps - window + 1])


def _memory(series: Floats) -> float:
    """Σ |j| ρⱼ / Σ ρⱼ, over the lags before the correlation ρ sinks into its noise. Newey and
    West's estimate is too low by that over its lags."""
    m, centred = len(series), series - series.mean()
    covariances = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * m)) ** 2)[: m // 2]
    correlations = covariances / (covariances[0] + TINY)
    noise = np.sqrt((2 * np.square(correlations).cumsum() + TINY) / m)  # Bartlett's
    kept = correlations[1 : int(np.argmax(np.append(correlations < noise, True)))]
    return float(2 * kept @ np.arange(1, len(kept) + 1) / (1 + 2 * kept.sum()))


def memory_of(rows: Floats, window: int) -> float:
    """The longest memory in the columns' levels and sizes, which the score's gradients are
    made of. Overlap alone gives a third of the window."""
    from scipy import stats

    levels = stats.rankdata(rows, axis=0) - (len(rows) + 1) / 2
    series = [
        column
        for each in (levels, np.abs(levels))
        for column in (each.mean(1), *each.T[:: -(-rows.shape[1] // _COLUMNS)])
    ]
    return max(window / 3, *map(_memory, series))


def lags_for(memory: float, m: int, window: int) -> int:
    return max(window, math.ceil(_LAGS_FACTOR * math.sqrt(memory * m)))
