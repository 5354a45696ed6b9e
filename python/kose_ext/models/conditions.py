"""Values that are known, and differ from one row of the data to the next."""

import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._checks import Floats
from .._columns import Names
from .parameter import REAL, Support

__all__ = ["Condition"]


@dataclass(frozen=True, repr=False)
class Condition:
    """Marks a value as known, and read for each observation from the column `name` of
    `conditions=`."""

    name: str

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise TypeError(f"A Condition takes the name of a column, not {self.name!r}.")

    def __repr__(self) -> str:
        return f"Condition({self.name!r})"


class Need(NamedTuple):
    """What one argument of a model asks of a column."""

    column: str
    argument: str
    support: Support = REAL
    whole: bool = False


class ConditionError(ValueError):
    """A value that a model cannot take."""

    def __init__(self, row: int, column: str, fault: str) -> None:
        super().__init__(row, column, fault)
        self.row, self.column, self.fault = row, column, fault

    def __str__(self) -> str:
        return f"conditions, row {self.row} (from 0), column {self.column!r}: {self.fault}"


@dataclass(frozen=True, eq=False)
class Conditions:
    """Draw j of a simulation is made at row j % len(conditions). So draws come in rounds, of one
    for each row, and any run of whole rounds is a sample of the same form."""

    names: Names
    values: Floats  # (rows, names)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, name: str) -> Floats:
        return self.values[:, self.names.index(name)]

    def of_draws(self, draws: np.ndarray) -> "Conditions":
        return Conditions(self.names, self.values[draws % len(self)])

    def groups(self, n: int, names: Names) -> Iterator[np.ndarray]:
        """The indices of n draws, split by their values in these columns."""
        columns = np.column_stack([self[name] for name in names])[:n]
        labels = np.resize(np.unique(columns, axis=0, return_inverse=True)[1].ravel(), n)
        order = np.argsort(labels, kind="stable")
        yield from np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)

    def row(self, draw: int) -> dict[str, float]:
        return dict(zip(self.names, self.values[draw % len(self)].tolist(), strict=True))

    @cached_property
    def ranks(self) -> Floats:
        """Of each column, from −1 to 1, so that nearness depends on no unit."""
        from scipy import stats

        return (2 * stats.rankdata(self.values, axis=0) - 1) / len(self) - 1


def _columns_of(table: Any) -> Mapping[Any, Any]:
    if isinstance(table, Mapping):
        return table
    if hasattr(table, "columns"):
        return {name: table[name] for name in table.columns}
    if hasattr(table, "keys"):  # one row of a frame
        return dict(table)
    if names := getattr(getattr(table, "dtype", None), "names", None):
        return {name: table[name] for name in names}
    if isinstance(table, list | tuple) and table and all(isinstance(r, Mapping) for r in table):
        return {name: [row.get(name) for row in table] for name in table[0]}
    raise TypeError(
        f"conditions must be a data frame or a dict of columns, not {type(table).__name__}. Pass "
        'it as {"name": values}.'
    )


def _numbers(name: str, values: Any) -> Floats:
    if isinstance(values, Tensor):
        values = values.detach().cpu().double().numpy()
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    array = np.asarray(values)
    if array.ndim > 1 and array.size != len(array):
        raise ValueError(
            f"conditions has shape {array.shape} in column {name!r}, which needs one number in "
            "each row. Give each its own column and Condition."
        )
    if array.dtype.kind not in "biuf":
        array = array if array.dtype.kind in "mM" else np.asarray(values, dtype=object)
        for row, each in enumerate(array.flat):
            if array.dtype != object or not isinstance(each, numbers.Number | np.bool_):
                fault = f"{each!r} is not a number. Fill it in, convert it, or drop the row."
                raise ConditionError(row, name, fault)
    return array.astype(float).reshape(array.shape[:1])


def _check(need: Need, values: Floats) -> None:
    finite, inside = np.isfinite(values), need.support.holds(values)
    for good, fault in (
        (finite, "is missing or infinite. Fill it in, or drop the row."),
        (inside, f"is outside {need.support}, where {need.argument} must lie. Correct the row."),
        (
            (values.round() == values) | (not need.whole),
            f"is not a whole number, as {need.argument} must be. Round it.",
        ),
    ):
        if not good.all():
            row = int(good.argmin())
            raise ConditionError(row, need.column, f"{values[row]:.12g} {fault}")


def read_conditions(
    needs: Sequence[Need], table: Any, rows: int | None = None, of: str = "observations"
) -> Conditions | None:
    """The columns that a model needs, checked, or None if it needs none. A single number stands
    for a column of it. Without `rows`, the columns set their number."""
    names = tuple(dict.fromkeys(each.column for each in needs))
    if not names:
        return None
    if table is None:
        raise ValueError(
            f"The model has the conditions {list(names)}. Pass their values as conditions=, a data "
            "frame or a dict of columns. (The baselines take none.)"
        )
    given = _columns_of(table)
    for name in names:
        if name not in given:
            raise ValueError(
                f"conditions has no column {name!r}, which the model needs. Its columns are "
                f"{list(given)}."
            )
    columns = {name: _numbers(name, given[name]) for name in names}
    if rows is None:
        rows, of = max(1, *(each.size for each in columns.values())), "rows"
    for name, each in columns.items():
        if each.ndim and len(each) != rows:
            odd = f"row {len(each)} is missing" if len(each) < rows else f"row {rows} is extra"
            raise ValueError(
                f"conditions has {len(each)} rows in column {name!r}, for {rows} {of}: {odd} "
                "(from 0). Give one for each, in the same order."
            )
    values = np.column_stack([np.broadcast_to(each, rows) for each in columns.values()])
    conditions = Conditions(names, values)
    for need in needs:
        _check(need, conditions[need.column])
    return conditions


def all_single(needs: Sequence[Need], table: Any) -> bool:
    """Whether each condition is one number, and none is a column."""
    return not any(_numbers(each.column, _columns_of(table)[each.column]).ndim for each in needs)
