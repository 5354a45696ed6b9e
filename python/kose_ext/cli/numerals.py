"""Numbers as people write them: with a point or a comma, and with or without thousands marks."""

import math
import re

Cell = str | float  # a float where the file itself says that the cell is a number

_SPACES = " \u00a0\u202f\u2009'\u2019"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{thousands}{_SPACES}])\d{{3}}(?:(?P=mark)\d{{3}})*"
    mantissa = rf"(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[-+\u2212]?{mantissa}(?:[eE][-+\u2212]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_BEYOND = re.compile(r"([<>]=?|[≤≥]) ?([-+\u2212]?[\d.,].*)|(\d.*)\+")


def parse(cell: Cell, decimal: str) -> float | None:
    """None unless the cell is a finite number, given this decimal mark."""
    if isinstance(cell, str):
        if not (found := _PATTERNS[decimal].fullmatch(cell)):
            return None
        if found["mark"]:
            cell = cell.replace(found["mark"], "")
        cell = float(cell.replace(decimal, ".").replace("\u2212", "-"))
    return cell if math.isfinite(cell) else None


def is_number(cell: Cell) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def beyond(cell: Cell) -> tuple[int, Cell]:
    """1 and the limit for >10 or 10+, −1 for <0.5, and else 0 and the cell."""
    if not (isinstance(cell, str) and (found := _BEYOND.fullmatch(cell))):
        return 0, cell
    return -1 if cell[0] in "<≤" else 1, found[2] or found[3]


def is_formula(cell: Cell) -> bool:
    return isinstance(cell, str) and cell[:1] == "=" and bool(cell.strip("= "))


def is_measurement(cell: Cell) -> bool:
    """A number, or what stands for one."""
    return is_number(beyond(cell)[1]) or is_formula(cell)
