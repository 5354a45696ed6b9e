"""Finds totals and the like among a table's rows, which would otherwise be fitted as data.

A word alone proves little, since "Average" may be a rating and "Max" a name. So a row's numbers
must also be what its word says, of the rows beside it or of all of them.
"""

import collections
import re
import warnings
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from .._checks import Floats

Statistic = Callable[[Floats], Floats]

_ROUNDING, _EXACT = 0.01, 0.001  # relative: for a row that has a word, and for one that has none
_FEWEST, _ABOVE = 3, 1.5  # terms, and times the largest, for a sum with no word to be no accident


def _sum(rows: Floats) -> Floats:
    return np.nansum(rows, 0)


def _mean(rows: Floats) -> Floats:
    return np.nanmean(rows, 0)


def _count(rows: Floats) -> Floats:
    return _sum(0 * rows + 1)


_WORDS: dict[str, list[Statistic]] = {
    "(?:sub)?totals?|sum|summe|gesamt(?:ergebnis|summe)?|ergebnis|result": [_sum, _mean, _count],
    "mean|average|avg|mittelwert": [_mean],
    "count|anzahl": [_count],
    "median": [lambda rows: np.nanmedian(rows, 0)],
    "max|maximum": [lambda rows: np.nanmax(rows, 0)],
    "min|minimum": [lambda rows: np.nanmin(rows, 0)],
    "sd|std|stdev|stddev|standard deviation": [lambda rows: np.nanstd(rows, 0, ddof=1)],
}
_ANY_WORD = re.compile("|".join(rf"\b({each})\b" for each in _WORDS), re.IGNORECASE)
_LABEL = re.compile(r"(grand |sub ?)?(totals?|sum|summe|gesamt|mean|average)\b.{0,20}", re.I)


def word_in(text: str) -> int | None:
    """Which kind of summary it speaks of, if any."""
    return (found := _ANY_WORD.search(text)) and (found.lastindex or 1) - 1


def is_label(text: str) -> bool:
    """Whether it is a summary's label and little else."""
    return bool(_LABEL.fullmatch(text))


def _is_of(row: Floats, runs: Sequence[Floats], kind: int) -> bool:
    statistics = list(_WORDS.values())[kind]
    with warnings.catch_warnings():  # about columns that are empty in a run
        warnings.simplefilter("ignore", RuntimeWarning)
        found = [each(run) for run in runs if len(run) for each in statistics]
    return any(np.isclose(row, each, _ROUNDING, 0).any() for each in found)


def _is_the_sum(row: Floats, others: Floats) -> bool:
    many = (np.count_nonzero(np.nan_to_num(others), axis=0) >= _FEWEST).all()
    large = many and (np.abs(row) > _ABOVE * np.nanmax(np.abs(others), 0)).all()
    return bool(large and np.allclose(row, _sum(others), _EXACT, 0))


def summary_rows(values: Floats, words: Mapping[int, int], unlabelled: bool) -> list[int]:
    """Their indices. `words` has the kind of summary that some rows speak of. With `unlabelled`, so
    may the first or the last be a sum."""
    plain = np.setdiff1d(np.arange(len(values)), list(words))
    runs = np.split(plain, np.flatnonzero(np.diff(plain) > 1) + 1)
    firsts, whole = [run[0] for run in runs if run.size], values[plain]
    by_kind, found = collections.defaultdict(list), []
    for k, kind in words.items():
        by_kind[kind].append(k)
    for kind, rows in by_kind.items():
        if 2 * len(rows) > len(values):
            continue
        places = np.searchsorted(firsts, rows).tolist()
        beside = ([values[each] for each in runs[max(0, k - 1) : k + 1]] for k in places)
        agree = [_is_of(values[k], own, kind) for k, own in zip(rows, beside, strict=True)]
        if sum(agree) >= len(rows) - 2 or 2 * sum(agree) > len(rows):  # the rest may be of all
            agree = [
                a or _is_of(values[k], [whole], kind) for k, a in zip(rows, agree, strict=True)
            ]
        found += rows if 2 * sum(agree) > len(rows) else []
    left = np.setdiff1d(np.arange(len(values)), found)
    for end, others in ((-1, left[:-1]), (0, left[1:])) if unlabelled and left.size else ():
        found += [int(left[end])] * _is_the_sum(values[left[end]], values[others])
    return sorted(found)
