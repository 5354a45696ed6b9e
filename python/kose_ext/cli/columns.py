"""Reads the measurements out of a file, saying aloud whatever it leaves out."""

import array
import itertools
import re
from argparse import Namespace
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._checks import Floats
from .durations import is_duration, readings
from .layout import Layout, as_text, find_layout, is_comment, key
from .numerals import Cell, is_number, parse
from .parser import MOST_ROWS
from .sources import SAMPLE_ROWS, Row, Say, Table, open_table, too_large

_SUMMARY = re.compile(r"(grand |sub ?)?(totals?|sum|summe|gesamt|mean|average)\b.{0,20}")


class Measurements(NamedTuple):
    data: Floats  # (m, d)
    groups: list[int] | None
    names: list[str] | None  # of the columns, if each has its own
    conditions: dict[str, Floats]
    rows: Sequence[int]  # their numbers in the file


class _Column:
    """One column's cells, which become numbers once its decimal mark is known."""

    def __init__(self, label: str, rows: Sequence[int], cells: Sequence[Cell]) -> None:
        self.label, self.rows, self.cells = label, rows, cells

    def _at(self, index: int) -> str:
        return f'row {self.rows[index]}, {self.label}: "{as_text(self.cells[index]):.40}"'

    def _refusal(self, index: int, decimal: str) -> ValueError:
        cell = self.cells[index]
        if is_number(cell):
            return ValueError(
                f'{self._at(index)} is not a number with the decimal mark "{decimal}". Write the '
                "column in one way, or give the right --decimal."
            )
        return ValueError(
            f"{self._at(index)} is not a finite number. Correct it, skip such cells with --missing "
            f'"{as_text(cell):.40}", or set the table\'s extent with --header and --last-row.'
        )

    def seconds(self, form: str | None) -> list[float | None]:
        found: list[float | None] = []
        for index, each in enumerate(map(readings, self.cells)):
            if not each:
                raise ValueError(
                    f"{self._at(index)} is not a duration such as 0:02:46, as the column's others "
                    "are. Correct it, or skip such cells with --missing "
                    f'"{as_text(self.cells[index]):.40}".'
                )
            if len(each) > 1 and form is None:
                raise ValueError(
                    f"{self._at(index)} could be {each['m:s']:g} or {each['h:m']:g} seconds. Give "
                    "--durations m:s or --durations h:m to say which, or write it as h:mm:ss."
                )
            found.append(each.get("h:m:s", each.get(form or "")))
        return found

    def read(self, options: Namespace, delimiter: str | None, say: Say) -> Floats:
        first = self.cells[:SAMPLE_ROWS]
        if 2 * sum(map(is_duration, first)) <= len(first):
            return np.array(self.numbers(options.decimal, delimiter))
        found = self.seconds(options.durations)
        say(f'Read {self.label} as durations, in seconds: "{self.cells[0]}" is {found[0]:g}.')
        return np.array(found)

    def numbers(self, decimal: str | None, delimiter: str | None) -> list[float | None]:
        point = [parse(cell, decimal or ".") for cell in self.cells]
        # Semicolons go with decimal commas, so there 1.234 may be over a thousand.
        marks = ",." if delimiter == ";" else ","
        doubtful = (mark in cell for cell in self.cells if isinstance(cell, str) for mark in marks)
        if decimal or not any(doubtful):
            if None in point:
                raise self._refusal(point.index(None), decimal or ".")
            return point
        comma = [parse(cell, ",") for cell in self.cells]
        if None in point and None in comma:
            likelier, mark = min((point, "."), (comma, ","), key=lambda each: each[0].count(None))
            raise self._refusal(likelier.index(None), mark)
        if None in point or None in comma:
            return comma if None in point else point
        index = next(
            k for k, pair in enumerate(zip(point, comma, strict=True)) if pair[0] != pair[1]
        )
        raise ValueError(
            f"{self._at(index)} could be {point[index]:g} or {comma[index]:g}. Give --decimal . or "
            "--decimal , to say which."
        )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _filled_width(cells: Sequence[Cell]) -> int:
    return next((k for k in range(len(cells), 0, -1) if cells[k - 1] != ""), 0)


class _Collector:
    """Gathers the chosen cells of the data rows, and counts the rows that it skips."""

    def __init__(
        self, layout: Layout, table: Table, start: Sequence[Row], options: Namespace
    ) -> None:
        self.layout, self.rows = layout, array.array("q")
        self.cells: list[list[Cell]] = [[] for _ in layout.columns + layout.conditions]
        self.groups: list[str] = []
        self.skipped: dict[str, list[int]] = {}
        self._missing, self._spaced = (
            {key(each) for each in options.missing},
            table.delimiter == " ",
        )
        # In delimited text, a row of another length may have its cells in the wrong columns.
        widths = [len(cells) for number, cells in start if number > layout.header and cells]
        self._width = len(layout.names) or max(set(widths), key=widths.count)
        self._ragged_matters = table.delimiter is not None

    def _skip(self, why: str, number: int) -> None:
        self.skipped.setdefault(why, []).append(number)

    def _check_width(self, number: int, cells: Sequence[Cell]) -> None:
        if _filled_width(cells) > self._width or (self._spaced and len(cells) < self._width):
            raise ValueError(
                f"row {number} has {_counted(len(cells), 'cell')} where {self._width} are "
                "expected, so its columns cannot be told. Correct it, or give --delimiter, "
                "--header or --last-row."
            )

    def _is_marked_missing(self, cells: Sequence[Cell]) -> bool:
        read = self.layout.columns + self.layout.conditions
        return any(key(cells[k]) in self._missing for k in read if k < len(cells))

    def add(self, rows: Iterable[Row]) -> None:
        layout, last = self.layout, None
        for number, cells in rows:
            if not any(cells) and not _filled_width(cells):
                self._skip("blank row", number)
                continue
            if number == layout.units:
                self._skip("row with units", number)
                continue
            if isinstance(cells[0], str) and cells[0].startswith("#") and is_comment(cells):
                self._skip("comment line", number)
                continue
            if len(cells) != self._width and self._ragged_matters:
                self._check_width(number, cells)
            chosen = [cells[k] if k < len(cells) else "" for k in layout.columns]
            if "" in chosen or (self._missing and self._is_marked_missing(cells)):
                self._skip("row with an empty cell", number)
                continue
            if layout.group is not None:
                self.groups.append(
                    key(self._needed(number, cells, layout.group, "--group needs a label"))
                )
            chosen += [
                self._needed(number, cells, k, "a condition needs a value")
                for k in layout.conditions
            ]
            for column, cell in zip(self.cells, chosen, strict=True):
                column.append(cell)
            self.rows.append(number)
            if len(self.rows) > MOST_ROWS:
                raise too_large("too many rows")
            last = number, cells
        if last:
            self.last = last

    def _needed(self, number: int, cells: Sequence[Cell], column: int, why: str) -> Cell:
        if column >= len(cells) or cells[column] == "":
            raise ValueError(
                f"row {number}, {self.layout.label(column)} is empty, and {why} in "
                "every row. Fill it in."
            )
        return cells[column]

    def check_last_row(self) -> None:
        number, cells = self.last
        for cell in cells:
            if isinstance(cell, str) and _SUMMARY.fullmatch(key(cell)):
                raise ValueError(
                    f'row {number}, the last, says "{cell}" and looks like a summary. Leave it out '
                    f"with --last-row {number - 1}, or keep it with --last-row {number}."
                )


def _read(options: Namespace, wide: bool, needed: Sequence[str], say: Say) -> Measurements:
    table = open_table(options, say)
    rows: Iterable[Row] = table.rows
    if options.last_row is not None:
        rows = itertools.takewhile(lambda row: row[0] <= options.last_row, rows)
    start = list(itertools.islice(rows, SAMPLE_ROWS))
    layout = find_layout(
        start,
        Namespace(**{**vars(options), "header": 0}) if table.is_array else options,
        wide,
        needed,
    )
    collector = _Collector(layout, table, start, options)
    collector.add(row for row in itertools.chain(start, rows) if row[0] > layout.header)
    labels = [layout.label(column) for column in layout.columns]
    if not collector.rows:
        raise ValueError(f"no row has a value in {' and '.join(labels)}. Check --column.")
    if options.last_row is None:
        collector.check_last_row()
    columns = [
        _Column(layout.label(k), collector.rows, cells).read(options, table.delimiter, say)
        for k, cells in zip(layout.columns + layout.conditions, collector.cells, strict=True)
    ]
    data = np.array(columns[: len(labels)]).T

    shown = ", ".join(labels) if len(labels) <= 6 else _counted(len(labels), "column")
    header = f"the header is row {layout.header}" if layout.names else "there is no header"
    say(f"Read {_counted(len(data), 'row')} of {shown}; {header}.")
    above = sum(
        n <= layout.header - bool(layout.names) and bool(_filled_width(c)) for n, c in start
    )
    if above:
        say(f"Skipped {_counted(above, 'line')} of text above the table.")
    for why, numbers in collector.skipped.items():
        noun, _, rest = why.partition(" with")
        say(
            f"Skipped {_counted(len(numbers), noun)}{rest and ' with' + rest}, first at row "
            f"{numbers[0]}."
        )
    indices: dict[str, int] = {}
    groups = [indices.setdefault(label, len(indices)) for label in collector.groups]
    names = [name for k in layout.columns for name in layout.names[k : k + 1] if name]
    return Measurements(
        data,
        groups or None,
        names if len(set(names)) == len(labels) else None,
        dict(zip(needed, columns[len(labels) :], strict=True)),
        collector.rows,
    )


def read_measurements(
    options: Namespace, wide: bool, say: Say, needed: Sequence[str] = ()
) -> Measurements:
    """With the columns of the conditions that are `needed`."""
    try:
        return _read(options, wide, needed, say)
    except ValueError as error:
        name = "standard input" if options.file == "-" else options.file
        raise ValueError(f"Cannot read {name}: {error}") from None
