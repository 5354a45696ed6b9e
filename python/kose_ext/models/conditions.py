"""Values that are known, and differ from one row of the data to the next."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._checks import Floats
from .cells import NotANumber, as_cells, as_numbers, missing_cells
from .columns import Names, columns_of
from .parameter import REAL, Support

__all__ = ["Condition"]

_MOST_INDICATED = 16  # labels of a column of text. With more, the rest are told apart by number.


@dataclass(frozen=True, repr=False)
class Condition:
    """Marks an argument of a model as known, but different for each observation.

    Each observation is then scored against draws that were made under its own conditions.

    Args:
        name: The column to read from the `conditions` of `calibrate`, `sample` or `predict`. For a
            `Model` or a `BlackBox`, that column may hold text.

    Example:
        >>> import kose_ext as kose
        >>> model = kose.models.Gamma(kose.Condition("items"), kose.Parameter())
        >>> orders = {"items": [1, 2, 3, 4] * 50}
        >>> times = model.sample(200, {"rate": 2}, orders, seed=0)
        >>> round(kose.calibrate(model, times, conditions=orders, seed=0).theta["rate"])
        2
    """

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
    text: bool = False  # whether it may be that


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
    values: Floats  # (rows, names). Text is its place among the column's `labels`.
    labels: Mapping[str, Names] = field(default_factory=dict)
    limits: "RowLimits | None" = None
    whole: frozenset[str] = frozenset()  # the columns that were given as integers

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, name: str) -> Floats:
        return self.values[:, self.names.index(name)]

    def column(self, name: str) -> np.ndarray:
        """As it was given."""
        own = self[name].astype(int) if name in self.whole else self[name]
        return np.array(self.labels[name])[own.astype(int)] if name in self.labels else own

    def of_draws(self, draws: np.ndarray) -> "Conditions":
        rows, own = draws % len(self), self.limits
        limits = own and own._replace(kinds=own.kinds[rows])
        return replace(self, values=self.values[rows], limits=limits)

    def groups(self, n: int, names: Names | None = None) -> Iterator[np.ndarray]:
        """The indices of n draws, split by their values in these columns, or else by all that they
        depend on."""
        columns = [self[name] for name in (self.names if names is None else names)]
        columns.append(self.limits.kinds if self.limits and names is None else np.zeros(len(self)))
        labels = np.unique(np.column_stack(columns)[:n], axis=0, return_inverse=True)[1]
        labels = np.resize(labels.ravel(), n)
        order = np.argsort(labels, kind="stable")
        yield from np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)

    @cached_property
    def alike(self) -> list[np.ndarray]:
        """The groups of equal rows, as an array (groups, size) of indices for each size."""
        groups = sorted(self.groups(len(self)), key=len)
        return [np.array(list(each)) for _, each in itertools.groupby(groups, len)]

    def row(self, draw: int) -> dict[str, float | str]:
        values = zip(self.names, self.values[draw % len(self)].tolist(), strict=True)
        own = ((k, int(v) if k in self.whole else v) for k, v in values)
        return {k: self.labels[k][int(v)] if k in self.labels else v for k, v in own}

    @cached_property
    def traits(self) -> dict[str, Floats]:
        """Numbers that say how the rows differ, for regressions and for finding neighbours."""
        found: dict[str, Floats] = {}
        for name in self.names:
            labels = self.labels.get(name, ())
            if not 0 < len(labels) <= _MOST_INDICATED:
                found[name] = self[name]
            for k, label in enumerate(labels[:_MOST_INDICATED]):
                found[f"{name} = {label}"] = 1.0 * (self[name] == k)
        if self.limits:
            found |= {name: each[self.limits.kinds] for name, each in self.limits.traits.items()}
        return found

    @cached_property
    def trait_values(self) -> Floats:
        return np.column_stack(list(self.traits.values()))

    @cached_property
    def ranks(self) -> Floats:
        """Of each trait, from −1 to 1, so that nearness depends on no unit."""
        from scipy import stats

        return (2 * stats.rankdata(self.trait_values, axis=0) - 1) / len(self) - 1


class RowLimits(NamedTuple):
    """What each row's draws are clamped to, where that differs between rows. A fit does that, and
    not the model."""

    kinds: np.ndarray  # (rows,): each one's place among the distinct limits
    distinct: Floats  # (kinds, 2, d): lower and upper
    traits: Mapping[str, Floats]  # each (kinds,)


def columns_of_conditions(table: Any) -> Mapping[Any, Any]:
    if isinstance(table, list | tuple) and table and all(isinstance(r, Mapping) for r in table):
        return {name: [row.get(name) for row in table] for name in table[0]}
    if (columns := columns_of(table)) is not None:
        return dict(columns)
    if hasattr(table, "keys"):  # one row of a frame
        return dict(table)
    raise TypeError(
        f"conditions must be a data frame or a dict of columns, not {type(table).__name__}. Pass "
        'it as {"name": values}.'
    )


def _read(name: str, values: Any, may_be_text: bool) -> tuple[Floats, Names]:
    """With its labels, if it is text."""
    cells = as_cells(values)
    if cells.ndim > 1 and cells.size != len(cells):
        raise ValueError(
            f"conditions has shape {cells.shape} in column {name!r}, which needs one number in "
            "each row. Give each its own column and Condition."
        )
    cells = cells.reshape(cells.shape[:1])
    if may_be_text and cells.dtype.kind in "OUT":
        there = ~missing_cells(cells)
        if there.any() and all(isinstance(each, str) for each in cells[there]):
            labels, places = np.unique(cells[there].astype(object).astype(str), return_inverse=True)
            found = np.full(cells.shape, np.nan)
            found[there] = places
            return found, tuple(labels.tolist())
    try:
        return as_numbers(cells), ()
    except NotANumber as error:
        raise ConditionError(error.row, name, error.fault) from None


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
    given = columns_of_conditions(table)
    for name in names:
        if name not in given:
            raise ValueError(
                f"conditions has no column {name!r}, which the model needs. Its columns are "
                f"{list(given)}."
            )
    only_numbers = {each.column for each in needs if not each.text}
    read = {name: _read(name, given[name], name not in only_numbers) for name in names}
    columns = {name: values for name, (values, _) in read.items()}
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
    labels = {name: own for name, (_, own) in read.items() if own}
    whole = frozenset(k for k in names if as_cells(given[k]).dtype.kind in "iu")
    conditions = Conditions(names, values, labels, whole=whole)
    for need in needs:
        _check(need, conditions[need.column])
    return conditions


def all_single(needs: Sequence[Need], table: Any) -> bool:
    """Whether each condition is one value, and none is a column."""
    return not any(as_cells(columns_of_conditions(table)[each.column]).ndim for each in needs)
