"""Reads the measurements out of a file, saying aloud whatever it leaves out."""

import array
import itertools
import re
from argparse import Namespace
from collections.abc import Iterable, Sequence

import numpy as np

from .._checks import Floats
from .layout import Layout, as_text, find_layout, is_comment, key
from .numerals import Cell, is_number, parse
from .parser import MOST_ROWS
from .sources import SAMPLE_ROWS, Row, Say, Table, open_table, too_large

_SUMMARY = re.compile(r"(grand |sub ?)?(totals?|sum|summe|gesamt|mean|average)\b.{0,20}")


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
        self.cells: list[list[Cell]] = [[] for _ in layout.columns]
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

    def add(self, rows: Iterable[Row]) -> None:
        layout, last = self.layout, None
        for number, cells in rows:
            if not any(cells) and not _filled_width(cells):
                self._skip("blank row", number)
                continue
            if isinstance(cells[0], str) and cells[0].startswith("#") and is_comment(cells):
                self._skip("comment line", number)
                continue
            if len(cells) != self._width and self._ragged_matters:
                self._check_width(number, cells)
            chosen = [cells[k] if k < len(cells) else "" for k in layout.columns]
            if "" in chosen or (self._missing and self._missing.intersection(map(key, chosen))):
                self._skip("row with an empty cell", number)
                continue
            if layout.group is not None:
                self.groups.append(self._group(number, cells, layout.group))
            for column, cell in zip(self.cells, chosen, strict=True):
                column.append(cell)
            self.rows.append(number)
            if len(self.rows) > MOST_ROWS:
                raise too_large("too many rows")
            last = number, cells
        if last:
            self.last = last

    def _group(self, number: int, cells: Sequence[Cell], column: int) -> str:
        if column >= len(cells) or cells[column] == "":
            raise ValueError(
                f"row {number}, {self.layout.label(column)} is empty, and --group needs a label in "
                "every row. Fill it in."
            )
        return key(cells[column])

    def check_last_row(self) -> None:
        number, cells = self.last
        for cell in cells:
            if isinstance(cell, str) and _SUMMARY.fullmatch(key(cell)):
                raise ValueError(
                    f'row {number}, the last, says "{cell}" and looks like a summary. Leave it out '
                    f"with --last-row {number - 1}, or keep it with --last-row {number}."
                )


def _read(options: Namespace, wide: bool, say: Say) -> tuple[Floats, list[int] | None]:
    table = open_table(options, say)
    rows: Iterable[Row] = table.rows
    if options.last_row is not None:
        rows = itertools.takewhile(lambda row: row[0] <= options.last_row, rows)
    start = list(itertools.islice(rows, SAMPLE_ROWS))
    layout = find_layout(
        start, Namespace(**{**vars(options), "header": 0}) if table.is_array else options, wide
    )
    collector = _Collector(layout, table, start, options)
    collector.add(row for row in itertools.chain(start, rows) if row[0] > layout.header)
    labels = [layout.label(column) for column in layout.columns]
    if not collector.rows:
        raise ValueError(f"no row has a value in {' and '.join(labels)}. Check --column.")
    if options.last_row is None:
        collector.check_last_row()
    columns = (
        _Column(label, collector.rows, cells)
        for label, cells in zip(labels, collector.cells, strict=True)
    )
    data = np.array([column.numbers(options.decimal, table.delimiter) for column in columns]).T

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
    return data, groups or None


def read_measurements(options: Namespace, wide: bool, say: Say) -> tuple[Floats, list[int] | None]:
    """The data (m, d), and each row's group if --group is given."""
    try:
        return _read(options, wide, say)
    except ValueError as error:
        name = "standard input" if options.file == "-" else options.file
        raise ValueError(f"Cannot read {name}: {error}") from None
