"""What every kind of file is turned into."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from .numerals import Cell
from .parser import LIMITS

Row = tuple[int, list[Cell]]  # numbered from 1, as an editor or a spreadsheet shows it
Say = Callable[[str], None]

SAMPLE_ROWS = 300


class Table(NamedTuple):
    rows: Iterator[Row]
    delimiter: str | None = None  # None for a workbook or an array
    is_array: bool = False


def too_large(what: str) -> ValueError:
    return ValueError(
        f"it has {what}, and the limits are {LIMITS}. "
        "Use a part of it, or kose.calibrate from Python."
    )
