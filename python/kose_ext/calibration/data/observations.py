"""Checks the data that a calibration is given."""

from typing import Any

import numpy as np
from torch import Tensor

from ..._checks import Floats
from ..._columns import Names, unlabelled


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


def as_observations(data: Any, unknowns: int) -> tuple[Floats, Names | None]:
    """A new (m, d) array, and its columns' names if it has any."""
    try:
        data, names = unlabelled(data)
    except ValueError as error:
        raise ValueError(f"data is not a table: {error}.") from None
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
    return array, names


def check_width(data: Floats, d: int) -> None:
    if data.shape[1] != d:
        raise ValueError(
            f"data has shape {data.shape}, but one draw of the model has {d} value(s). "
            f"Give data of shape (m, {d}), with an observation in each row."
        )
