"""Quantile functions as piecewise cubics, in the layout that csrc/common/inputs.h reads.

Each curve is a function of t = logit(p), along which a log-quantile is smooth and nearly straight
in both tails. So 264 pieces hold a quantile to about the precision of float32.
"""

import functools
import math

import numpy as np

from .._checks import Floats
from .._ops.problems import TABLE_REACH, TABLE_SEGMENTS

_T = np.linspace(-TABLE_REACH, TABLE_REACH, TABLE_SEGMENTS + 1) * math.log(2)
_LOG_P, _LOG_COMPLEMENT = -np.log1p(np.exp(-_T)), -np.log1p(np.exp(_T))
_LOG_DP_DT = _LOG_P + _LOG_COMPLEMENT


def _cubics(values: Floats, slopes: Floats) -> Floats:
    """Hermite's cubic on each segment, by rising powers of the fraction along it."""
    rise, (left, right) = np.diff(values), np.array([slopes[:-1], slopes[1:]]) * (_T[1] - _T[0])
    return np.stack([values[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise], -1)


def _table(log_quantile: Floats, by_shape: Floats) -> Floats:
    return np.stack([log_quantile / math.log(2), by_shape])


def _log_gamma_quantile(shape: float) -> Floats:
    from scipy import special

    low = _T < 0
    quantile = np.concatenate(
        [
            special.gammaincinv(shape, np.exp(_LOG_P[low])),
            special.gammainccinv(shape, np.exp(_LOG_COMPLEMENT[~low])),
        ]
    )
    # Small shapes underflow, but near zero p = x^shape / Γ(shape + 1).
    near_zero = (_LOG_P + special.gammaln(shape + 1)) / shape
    log_x = np.where(near_zero < -40, near_zero, np.log(np.maximum(quantile, 1e-300)))
    log_density_of_log_x = shape * log_x - np.exp(log_x) - special.gammaln(shape)
    return _cubics(log_x, np.exp(_LOG_DP_DT - log_density_of_log_x))


@functools.lru_cache(maxsize=64)
def gamma(shape: float, shape_moves: bool) -> Floats:
    if not shape_moves:
        curve = _log_gamma_quantile(shape)
        return _table(curve, np.zeros_like(curve))
    step = 1e-4 * shape
    below, above = _log_gamma_quantile(shape - step), _log_gamma_quantile(shape + step)
    return _table((above + below) / 2, (above - below) / (2 * step))


@functools.cache
def _normal_quantile() -> Floats:
    from scipy import special

    z = -np.sign(_T) * special.ndtri(np.exp(np.minimum(_LOG_P, _LOG_COMPLEMENT)))
    return _cubics(z, np.exp(_LOG_DP_DT + z**2 / 2) * math.sqrt(2 * math.pi))


def log_normal(sigma: float, shape_moves: bool) -> Floats:
    return _table(sigma * _normal_quantile(), _normal_quantile())


_LOG_EXPONENTIAL = _cubics(np.log(-_LOG_COMPLEMENT), np.exp(_LOG_P) / -_LOG_COMPLEMENT)


def weibull(shape: float, shape_moves: bool) -> Floats:
    return _table(_LOG_EXPONENTIAL / shape, -_LOG_EXPONENTIAL / shape**2)
