"""Durations such as 0:02:46, and the units that a table may give under its header."""

import datetime
import re

from .numerals import Cell

_DURATION = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?", re.ASCII)
_UNIT = (
    r"[mµμn]?s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|weeks?|months?|years?|[kcm]?m"
    r"|[km]?g|m?l|k?wh?|%|percent|share|count|calls?|items?|units?|pcs|people|agents?|[$€£]|usd|eur"
    r"|gbp|°[cf]|h?h:mm(?::ss)?|m?m:ss"
)
_UNITS = re.compile(
    rf"\[[^\]\d]+\]|\([^)\d]+\)|(?:in )?(?:(?:1|{_UNIT}) ?(?:/|per ) ?)?(?:{_UNIT})\.?|[-–—]"
)


def is_unit(cell: Cell) -> bool:
    """Anything in brackets, a common unit, or a dash. Other text may be a mistyped number."""
    return isinstance(cell, str) and bool(_UNITS.fullmatch(cell.lower()))


def is_duration(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_DURATION.fullmatch(cell))


def readings(cell: Cell) -> dict[str, float]:
    """A duration's seconds, under each form of --durations that it could have."""
    if not (found := _DURATION.fullmatch(str(cell))):
        return {}
    first, second, fraction = float(found[1]), int(found[2]), (found[4] or "").replace(",", ".")
    if found[3]:
        return {"h:m:s": 3600 * first + 60 * second + float(found[3] + fraction)}
    as_minutes = 60 * first + second + float("0" + fraction)
    return {"m:s": as_minutes, "h:m": 60 * as_minutes}


def as_clock(span: datetime.timedelta) -> str:
    minutes, seconds = divmod(span.total_seconds(), 60)
    return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
