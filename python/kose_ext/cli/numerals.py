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
