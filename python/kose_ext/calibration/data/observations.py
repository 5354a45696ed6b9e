"""Checks the data that a calibration is given."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..._checks import Floats, whole_number
from ..._columns import element_name, unlabelled
from ...models.conditions import Conditions, Need, read_conditions
from .dependence import Dependence, group_indices, most_lags
from .features import Features, Transform
from .windows import lags_for, memory_of, window_starts


def _numbers(data: Any) -> Floats:
    if isinstance(data, Tensor):
        data = data.detach().cpu()
        data = data.numpy() if data.is_complex() else data.double().numpy()
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), np.nan)
    try:
        array = np.asarray(data)
    except ValueError:
        raise ValueError("data has rows of different lengths. It must be (m, ...).") from None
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


class Table(NamedTuple):
    """Observations as they were given, but cut into any windows."""

    raw: Floats  # (m, d)
    features: Features
    conditions: Conditions | None
    groups: Any


def _windows(series: Table, window: int) -> Table:
    """A window is scored under one group and one set of conditions, so those in which either
    changes are left out."""
    raw, features, conditions, groups = series
    if whole_number("window", window) > len(raw):
        raise ValueError(f"window={window} is longer than the series, of {len(raw)} steps.")
    groups = None if groups is None else group_indices(groups, len(raw))
    constant = [
        each for each in (groups, conditions.values if conditions else None) if each is not None
    ]
    starts = window_starts(len(raw), window, constant)
    if not starts.size:
        raise ValueError(
            f"The groups or conditions change within every window of {window} steps, and a draw "
            "has one set of them. Use a shorter window."
        )
    steps, names = range(window), features.columns
    names = names and tuple(element_name(name, (step,)) for step in steps for name in names)
    return Table(
        raw[starts[:, None] + steps].reshape(len(starts), -1),
        Features((window, *features.shape), names, names=names),
        conditions and conditions.of_draws(starts),
        None if groups is None else groups[starts],
    )


def _check_order(data: Any, conditions: Any) -> None:
    """Two pandas objects with the same labels in another order were likely meant to be aligned."""
    if not all(hasattr(getattr(each, "index", None), "isin") for each in (data, conditions)):
        return
    own, other = data.index, conditions.index
    if len(own) == len(other) and not own.equals(other) and own.isin(other).all():
        warnings.warn(
            "data and conditions have the same index in different orders, and rows are paired "
            "by position. Pass conditions.loc[data.index] to pair them by label, or reset both "
            "indices if position is meant.",
            stacklevel=2,
        )


def read_table(
    data: Any, needs: Sequence[Need], conditions: Any, window: int | None, groups: Any = None
) -> Table:
    if needs:
        _check_order(data, conditions)
    label = getattr(data, "name", None)  # of a frame's column
    try:
        data, names = unlabelled(data)
    except ValueError as error:
        raise ValueError(f"data is not a table: {error}.") from None
    array = _numbers(data)
    if not (array.ndim and array.size):
        raise ValueError(
            f"data has shape {array.shape}, with too few rows or no column. It must be (m, ...), a "
            "row for each observation."
        )
    raw = np.ascontiguousarray(array.reshape(len(array), -1))
    if (bad := np.flatnonzero(~np.isfinite(raw).all(1))).size:
        raise ValueError(
            f"data has NaN or infinite values in {bad.size} row(s), first at index {bad[0]}. "
            "Remove or correct those rows."
        )
    shown = (label,) if isinstance(label, str) and label and array.ndim == 1 else names
    features = Features(array.shape[1:], names, names=shown)
    table = Table(raw, features, read_conditions(needs, conditions, len(raw)), groups)
    return table if window is None else _windows(table, window)


@dataclass(frozen=True, eq=False)
class Observations:
    rows: Floats  # (m, k), as they are scored
    raw: Floats  # (m, d)
    features: Features
    conditions: Conditions | None
    dependence: Dependence
    window: int | None = None

    def only(self, chosen: np.ndarray) -> "Observations":
        """As if they were independent."""
        return replace(
            self,
            rows=self.rows[chosen],
            raw=self.raw[chosen],
            conditions=self.conditions and self.conditions.of_draws(chosen),
            dependence=Dependence(len(chosen), 0),
        )


def prepare(
    data: Any,
    unknowns: int,
    needs: Sequence[Need],
    *,
    groups: Any = None,
    lags: int | None = None,
    conditions: Any = None,
    scale: Any = False,
    transform: Transform | None = None,
    window: int | None = None,
) -> Observations:
    """With `calibrate`'s options."""
    raw, features, conditions, groups = read_table(data, needs, conditions, window, groups)
    if len(raw) < unknowns + 2:
        raise ValueError(
            f"data has too few {'windows' if window else 'rows'}: {len(raw)}, where a confidence "
            f"set for {unknowns} unknown(s) needs at least {unknowns + 2}. Give more observations, "
            "one in each row."
        )
    features = features.with_transform(transform, raw)
    rows = features.of_data(raw)
    if (rows == rows[0]).all():
        raise ValueError(
            f"All rows of data are equal{' under transform' * bool(transform)}, so they show no "
            "sampling error. Check that the right column was chosen."
        )
    features = features.with_scale(scale, rows)
    rows = rows if features.divisors is None else rows / features.divisors
    m, memory = len(rows), 0.0
    if window and lags is None and groups is None:
        memory = memory_of(rows, window)
        lags = min(lags_for(memory, m, window), most_lags(m, unknowns))
    dependence = Dependence(m, unknowns, groups, lags, memory)
    return Observations(rows, raw, features, conditions, dependence, window and int(window))
