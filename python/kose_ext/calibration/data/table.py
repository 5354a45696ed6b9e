"""Reads the data, and all that has an entry for each of their rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._checks import Floats, whole_number
from ...models.cells import NotANumber, as_numbers
from ...models.columns import Names, check_indices, element_name, order_of, unlabelled
from ...models.conditions import Conditions, Need, read_conditions
from . import limits as clamps
from .dependence import group_indices
from .features import Features
from .fill_values import fill_value

MOST_COUNTED = 5_000_000  # cells that weights are expanded to, for the sake of memory


class RowError(ValueError):
    """A fault in one row of the data."""

    def __init__(self, row: int, fault: str) -> None:
        super().__init__(row, fault)
        self.row, self.fault = row, fault

    def __str__(self) -> str:
        return f"data, row {self.row} (from 0): {self.fault}"


class Reading(NamedTuple):
    """`calibrate`'s options for what the rows are."""

    conditions: Any = None
    groups: Any = None
    window: int | None = None
    missing: str = "raise"
    censored: Any = None
    weights: Any = None
    trajectory: bool = False


@dataclass(frozen=True)
class Recording:
    """How the data fell short of whole rows, each seen once."""

    missing: float = 0  # the share of the cells
    censored: float = 0  # and of those that are at a limit
    limits: Floats | None = None  # (2, d), if there are any and all rows have the same
    limits_vary: bool = False
    limits_drawn: bool = False  # where they were not recorded
    counted: float = 0  # the sum of any weights


class DataTable(NamedTuple):
    raw: Floats  # (m, d), within the limits
    features: Features
    conditions: Conditions | None
    groups: np.ndarray | None
    limits: Floats | None  # (m, 2, d)
    origins: np.ndarray  # the row of the data that each is, or starts at
    recording: Recording | None = None

    def only(self, chosen: np.ndarray) -> "DataTable":
        arrays = ((k, getattr(self, k)) for k in ("raw", "groups", "limits", "origins"))
        taken: dict[str, Any] = {k: each if each is None else each[chosen] for k, each in arrays}
        return self._replace(
            conditions=self.conditions and self.conditions.of_draws(chosen), **taken
        )


def _values(data: Any, trajectory: bool) -> tuple[Floats, Features]:
    label = getattr(data, "name", None)  # of a frame's column
    try:
        array, names = unlabelled(data)
    except NotANumber as error:
        raise TypeError(f"data must hold real numbers, but see {error}") from None
    except ValueError as error:
        raise ValueError(f"data is not a table: {error}. It must be (m, ...).") from None
    if not (array.ndim and array.size):
        raise ValueError(
            f"data has shape {array.shape}, with too few rows or no column. It must be (m, ...), a "
            "row for each observation."
        )
    if trajectory and array.ndim > 1 and len(array) == 1 and not names:
        array = array[0]
    label = label if isinstance(label, str) and array.ndim == 1 else ""
    return array, Features(array.shape[1:], names, names=(label,) if label else names, label=label)


def _check_cells(raw: Floats, missing: str) -> None:
    if missing not in ("raise", "mask"):
        raise ValueError(f'missing must be "raise" or "mask", not {missing!r}.')
    if (bad := np.flatnonzero(np.isinf(raw).any(1))).size:
        raise ValueError(
            f"data has infinite values in {bad.size} row(s), first at index {bad[0]}. Correct "
            "them, or if they lay beyond a limit, pass that as censored=(lower, upper)."
        )
    gone = np.isnan(raw)
    if missing == "raise" and (bad := np.flatnonzero(gone.any(1))).size:
        raise ValueError(
            f"data has NaN or missing values in {bad.size} row(s), first at index {bad[0]}. If "
            'they are missing for reasons unrelated to their size, pass missing="mask". If they '
            "lay beyond a limit, put the limit in their place, and pass censored=(lower, upper)."
        )
    if gone.all():
        raise ValueError("Every cell of data is missing. Check that the right columns were chosen.")


def _check_fill_values(raw: Floats, limits: Floats | None) -> None:
    measured = raw if limits is None else np.where((raw[:, None] == limits).any(1), np.nan, raw)
    for column in measured.T:
        if (value := fill_value(column)) is not None:
            raise RowError(
                int(np.argmax(column == value)),
                f"{value:.7g} looks like a code for a missing value. If it is, make it NaN and "
                f'pass missing="mask" (on the command line, give --missing={value!r}). If it was '
                f"measured, write it as {value * (1 + 1e-5):.8g}.",
            )


def _counts(weights: Any, m: int) -> Floats:
    counts = as_numbers(weights, "weights").squeeze() if m > 1 else as_numbers(weights).ravel()
    if counts.shape != (m,):
        raise ValueError(
            f"weights has shape {counts.shape}, but needs a count for each of {m} rows."
        )
    whole = (counts >= 0) & np.isfinite(counts) & np.isclose(counts, counts.round(), rtol=1e-12)
    if not whole.all() or not counts.any():
        raise RowError(
            int(whole.argmin()),
            f"its weight is {counts[whole.argmin()]:g}. Weights are how many observations each row "
            "stands for, so they are whole, not negative and not all zero. If they are shares, "
            "multiply them by the number of observations, and round.",
        )
    return counts.round()


def _expanded(counts: Floats, columns: int) -> np.ndarray:
    """Each row as often as it counts, or in proportion if that is too many. They are shuffled,
    since runs of equal rows would look like dependence."""
    reached = (counts.cumsum() * min(1, MOST_COUNTED / columns / counts.sum())).round()
    rows = np.arange(len(counts)).repeat(np.diff(reached, prepend=0).astype(int))
    return np.random.default_rng(0).permutation(rows)


def _limited(table: DataTable) -> DataTable:
    """With a limit for every cell, and a value in each that is missing."""
    raw, limits, gone = table.raw, table.limits, np.isnan(table.raw)
    recording = table.recording or Recording()
    if limits is not None:
        limits, drawn = clamps.completed(raw, limits, table.conditions)
        reached, vary = (raw[:, None] == limits).any(1), bool((limits != limits[0]).any())
        if (reached | gone).all():
            raise ValueError(
                "Every value in data is at its limit. censored takes the limits beyond which a "
                "value could not have been seen, with NaN where that was not recorded."
            )
        recording = replace(
            recording,
            censored=float(reached.mean()),
            limits=None if vary else limits[0],
            limits_vary=vary,
            limits_drawn=drawn,
        )
    elif not gone.any():
        return table
    if gone.any():
        limits = clamps.masking(
            raw, np.array(clamps.NO_LIMITS)[:, None] if limits is None else limits
        )
        raw, recording = np.where(gone, limits[:, 0], raw), replace(recording, missing=gone.mean())
    return table._replace(raw=raw, limits=limits, recording=recording)


def _windows(series: DataTable, window: int) -> DataTable:
    """A window is scored under one group and one set of conditions, so those in which either
    changes are left out."""
    raw, features, conditions, groups, limits, *_ = series
    if whole_number("window", window) > len(raw):
        raise ValueError(f"window={window} is longer than the series, of {len(raw)} steps.")
    changes = np.zeros(len(raw), int)
    for each in groups, conditions.values if conditions else None:
        if each is not None:
            changes[1:] |= (each[1:] != each[:-1]).reshape(len(raw) - 1, -1).any(1)
    counts = changes.cumsum()
    starts = np.flatnonzero(counts[window - 1 :] == counts[: len(raw) - window + 1])
    if not starts.size:
        raise ValueError(
            f"The groups or conditions change within every window of {window} steps, and a draw "
            "has one set of them. Give a simulator what changes with time as a plain argument"
            + (", or use a shorter window." if window < len(raw) else ".")
        )
    steps, names = range(window), features.columns
    names = names and tuple(element_name(name, (step,)) for step in steps for name in names)
    rows, count = starts[:, None] + steps, len(starts)
    return series.only(starts)._replace(
        raw=raw[rows].reshape(count, -1),
        features=Features((window, *features.shape), names, names=names, label=features.label),
        limits=limits if limits is None else limits[rows].swapaxes(1, 2).reshape(count, 2, -1),
    )


def _clamping_draws(table: DataTable) -> DataTable:
    """Limits that all rows share are one more feature. Others are like conditions: each row then
    needs its own draws."""
    raw, features, conditions, _, limits, *_ = table
    if limits is None:
        return table
    if (limits == limits[0]).all():
        return table._replace(features=replace(features, limits=limits[0]))
    conditions = conditions or Conditions((), raw[:, :0])
    return table._replace(conditions=replace(conditions, limits=clamps.by_row(raw, limits)))


def _in_order(table: DataTable, wanted: Names | None) -> DataTable:
    if not (wanted and (names := table.features.columns)):
        return table
    if set(wanted) != set(names):
        raise ValueError(
            f"data has the columns {list(names)}, and the fit's had {list(wanted)}. Give the same."
        )
    order, limits = order_of(names, wanted), table.limits
    return table._replace(
        raw=table.raw[:, order], limits=limits if limits is None else limits[..., order]
    )


def read_table(
    data: Any, needs: Sequence[Need], reading: Reading, columns: Names | None = None
) -> DataTable:
    """Named columns come in the order of any `columns`."""
    conditions, groups, window, missing, censored, weights, trajectory = reading
    array, features = _values(data, trajectory)
    raw, m, limits = np.ascontiguousarray(array.reshape(len(array), -1)), len(array), None
    beside = {"conditions": conditions if needs else None, "groups": groups, "weights": weights}
    if censored is not None:
        limits = clamps.read_limits(censored, array.shape, features.names)
        raw = clamps.clamped(raw, limits)
        beside |= {"censored[0]": censored[0], "censored[1]": censored[1]}
    check_indices({"data": data, **beside})
    _check_cells(raw, missing)
    _check_fill_values(raw, limits)
    groups = None if groups is None else group_indices(groups, m)
    table = DataTable(
        raw, features, read_conditions(needs, conditions, m), groups, limits, np.arange(m)
    )
    if trajectory and m > 1:
        window = m
    # An empty row says nothing, but in a series it keeps the others apart.
    seen = ~np.isnan(raw).all(1) | (window is not None)
    if weights is not None:
        counts = _counts(weights, m) * seen
        table = table.only(_expanded(counts, raw.shape[1]))._replace(
            recording=Recording(counted=counts.sum())
        )
    elif not seen.all():
        table = table.only(np.flatnonzero(seen))
    table = _limited(table)
    return _clamping_draws(_in_order(table if window is None else _windows(table, window), columns))
