"""Checks the data and the model that a calibration is given."""

from typing import Any

import numpy as np
from torch import Tensor

from .._checks import Floats
from ..models.base import Simulator


def check_model(model: Any) -> None:
    if not isinstance(model, Simulator):
        raise TypeError(
            f"model must come from kose_ext.models, not {model!r}. Wrap your own simulator in "
            "kose.Model (torch) or kose.BlackBox (any Python)."
        )
    if not model._unknowns:
        raise ValueError(f"{model!r} has no unknown to calibrate. Mark one with kose.Parameter().")


def _numbers(data: Any) -> Floats:
    if isinstance(data, Tensor):
        data = data.detach().cpu()
        data = data.numpy() if data.is_complex() else data.double().numpy()
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), np.nan)
    try:
        array = np.asarray(data)
    except ValueError:
        raise ValueError("data has rows of different lengths. It must be (m,) or (m, d).") from None
    if array.dtype == object and not any(isinstance(each, str | bytes) for each in array.flat):
        try:
            return array.astype(float)
        except (TypeError, ValueError):
            pass
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"data must hold real numbers, not {type(data).__name__} of {array.dtype}. Select the "
            "numeric columns, fill or drop missing values, and convert times to one unit."
        )
    return array.astype(float)


def as_observations(data: Any, unknowns: int) -> Floats:
    """A new (m, d) array."""
    array = _numbers(data)
    if array.ndim not in (1, 2) or (array.ndim == 2 and array.shape[1] == 0):
        raise ValueError(f"data has shape {array.shape}. It must be (m,) or (m, d), a row each.")
    array = np.ascontiguousarray(array[:, None] if array.ndim == 1 else array)
    if len(array) < unknowns + 2:
        raise ValueError(
            f"data has too few rows: {len(array)}, where a confidence set for {unknowns} "
            f"unknown(s) needs at least {unknowns + 2}. Give more observations, one in each row."
        )
    bad = np.flatnonzero(~np.isfinite(array).all(1))
    if bad.size:
        raise ValueError(
            f"data has NaN or infinite values in {bad.size} row(s), first at index {bad[0]}. "
            "Remove or correct those rows."
        )
    if (array == array[0]).all():
        raise ValueError(
            "All rows of data are equal, so they show no sampling error. Check that the right "
            "column was chosen."
        )
    return array


def quantiles(values: Floats, count: int) -> Floats:
    """Of each column, at the middles of `count` equal intervals of probability."""
    return np.sort(values, 0)[((np.arange(count) + 0.5) * len(values) / count).astype(int)]


def check_width(data: Floats, d: int) -> None:
    if data.shape[1] != d:
        raise ValueError(
            f"data has shape {data.shape}, but one draw of the model has {d} value(s). "
            f"Give data of shape (m, {d}), with an observation in each row."
        )


def without_outliers(data: Floats) -> Floats:
    """Leaves out rows so far from the rest that they alone would set the data's mean and scale."""
    distances = np.abs(data - np.median(data, 0)).sum(1)
    usual = np.quantile(distances[distances > 0], 0.9, method="lower")
    return data[distances <= 100 * usual]


def thin(data: Floats, size: int) -> Floats:
    """At most `size` rows that stand for them all: quantiles if d = 1, else a fixed subsample."""
    if len(data) <= size:
        return data
    if data.shape[1] == 1:
        return quantiles(data, size)
    return data[np.random.default_rng(0).choice(len(data), size, replace=False)]
