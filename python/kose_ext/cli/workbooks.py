"""One sheet of an .xlsx workbook, as numbered rows of cells."""

import contextlib
import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import Any

from .durations import as_clock, is_duration
from .numerals import Cell, is_measurement
from .parser import MOST_BYTES
from .rows import SAMPLE_ROWS, Row, Say, Table, too_large

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")
# Programs that cannot calculate ask the spreadsheet to, and it clears this when it saves.
_NOT_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    """Damage can make the archive's or the XML's reader raise nearly anything."""
    try:
        with warnings.catch_warnings():  # about styles and extensions, which do not matter here
            warnings.simplefilter("ignore")
            yield
    except Exception as error:
        raise ValueError(
            f"it is not a readable .xlsx workbook ({error}). Save it again as one, or as CSV."
        ) from None


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.timedelta):
        return as_clock(value)
    return "" if value is None else str(value).strip()


class _Book:
    def __init__(self, raw: bytes) -> None:
        import openpyxl

        with _reading():
            archive = zipfile.ZipFile(io.BytesIO(raw))
        if sum(each.file_size for each in archive.infolist()) > 4 * MOST_BYTES:
            raise too_large("too many bytes once unpacked")
        with _reading():
            has_formulas = self._uncalculated = False
            for part in map(archive.read, archive.namelist()):  # which checks their checksums
                has_formulas |= bool(_FORMULA.search(part))
                self._uncalculated |= bool(_NOT_CALCULATED.search(part))
            self._books = [
                openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=values)
                for values in (True, False)[: 1 + has_formulas]
            ]
        sheets = self._books[0].worksheets
        self.names = [each.title for each in sheets]
        self.visible = [each.title for each in sheets if each.sheet_state == "visible"]

    def _of_both(self, saved: Any, written: Any) -> Cell:
        """A formula that was never calculated stays as text, which is no number."""
        empty = saved.value is None and saved.data_type == "n"
        if written.data_type == "f" and (empty or (self._uncalculated and not saved.value)):
            return str(getattr(written.value, "text", written.value))
        return _cell(saved.value)

    def rows(self, name: str) -> Iterator[Row]:
        sheets = [each[name] for each in self._books]
        for each in sheets:
            each.reset_dimensions()  # some programs record them wrongly
        rows = zip(*(each.iter_rows(values_only=len(sheets) == 1) for each in sheets), strict=True)
        of_cell = _cell if len(sheets) == 1 else self._of_both
        for first in itertools.count(1, SAMPLE_ROWS):
            with _reading():
                some = [list(map(of_cell, *each)) for each in itertools.islice(rows, SAMPLE_ROWS)]
            if not some:
                return
            yield from enumerate(some, first)

    def has(self, kind: Callable[[Cell], bool], name: str) -> bool:
        start = itertools.islice(self.rows(name), SAMPLE_ROWS)
        return sum(any(map(kind, cells)) for _, cells in start) > 1


def open_workbook(raw: bytes, sheet: str | None, say: Say) -> Table:
    """A hidden sheet is read only by name."""
    book = _Book(raw)
    if sheet is None:
        kinds = is_measurement, is_duration
        found = ([name for name in book.visible if book.has(kind, name)] for kind in kinds)
        chosen = next(filter(None, found), book.visible[: len(book.visible) == len(book.names)])
    else:
        chosen = [
            name for name in book.names if name.strip().casefold() == sheet.strip().casefold()
        ]
    if len(chosen) != 1:
        names = (name + " (hidden)" * (name not in book.visible) for name in book.names)
        raise ValueError(f"its sheets are {', '.join(names)}. Choose one of them with --sheet.")
    if sheet is None and len(book.names) > 1:
        say(f'Took the sheet "{chosen[0]}", of {len(book.names)}. --sheet takes another.')
    return Table(book.rows(chosen[0]))
