"""What the order of some rows says about them, for the calibration and the permutation test."""

import numpy as np

from ._checks import TINY, Floats


def is_sorted(rows: Floats, comparable: np.ndarray | None = None) -> bool:
    """Whether a column never turns back, from any row to the next or in the `comparable` steps.
    The order then comes from the values, and says nothing of how they arose."""
    steps = np.diff(rows, axis=0)
    within = steps[comparable] if comparable is not None and comparable.mean() > 0.5 else steps
    return any(((each > 0).any(0) != (each < 0).any(0)).any() for each in (steps, within))


def autocorrelations(columns: Floats) -> Floats:
    """Of centred columns taken together, each by its variance, up to a lag of half the rows."""
    m = len(columns)
    power = np.square(np.abs(np.fft.rfft(columns, 2 * m, axis=0))).sum(1)
    covariances = np.fft.irfft(power)[: m // 2]
    return covariances / (covariances[0] + TINY)
