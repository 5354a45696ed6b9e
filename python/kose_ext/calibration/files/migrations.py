"""Brings what earlier releases saved up to the newest format. docs/formats.md lists the formats."""

import functools
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

from ..checks.exactness import Inexactness
from ..checks.warnings import CalibrationWarning

FORMAT = 6
_FORM = "shape", "columns", "outputs", "scored", "transform", "divisors", "window"


def upgraded(saved: dict[str, Any]) -> dict[str, Any]:
    """Each format only added keys, and left out those that a fit had no use for."""
    version = saved["format"]
    if version == FORMAT:
        return saved
    absent = dict.fromkeys(("by_row", "scores", "fisher_errors", "recording", "inputs"))
    empty: dict[str, Any] = {"binned": False, "outputs": {}, "plotted": [], "ahead": []}
    saved = absent | empty | saved
    form = saved.get("form") if version == 1 else saved["form"]
    saved["form"] = {"labels": None} | (form or {**dict.fromkeys(_FORM), "conditions": {}})
    saved["scores"] = saved["scores"] and {"seen": 1, "pooled": False} | saved["scores"]
    for each in saved["minima"]:
        each.setdefault("tangents", None)
        if version < 4:
            each["ties"] = None
            if isinstance(each["loss"], str):  # a loss that is not finite came with format 4
                raise ValueError(f"{each['loss']!r} stands where a number should")
        if version == 1:
            each["chart"]["integer"] = [False] * len(saved["names"])
    return saved


class _Fields:
    """Unpickling fills its attributes."""


def _plain(value: Any) -> Any:
    if isinstance(value, _Fields):
        return {name: _plain(each) for name, each in vars(value).items()}
    return [*map(_plain, value)] if type(value) is tuple else value


Opening = Callable[[dict[str, Any]], Any]


def _first_fit(opening: Opening, record: _Fields, inexactness: Inexactness) -> Any:
    return opening(_plain(record) | {"format": 1, "inexactness": inexactness._asdict()})


def register_first_pickles(package: str, opening: Opening) -> None:
    """Those of commit ea2874f name classes in modules that are gone. Stand-ins replace them."""
    for name, found in {
        "fit.Fit": functools.partial(_first_fit, opening),
        "record.Record": _Fields,
        "minimum.Minimum": _Fields,
        "chart.Chart": _Fields,
        "diagnostics.CalibrationWarning": CalibrationWarning,
        "exactness.Inexactness": Inexactness,
    }.items():
        home, _, attribute = f"{package}.{name}".rpartition(".")
        setattr(sys.modules.setdefault(home, ModuleType(home)), attribute, found)
