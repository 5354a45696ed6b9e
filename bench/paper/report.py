"""Sets the measured figures beside the printed ones, in Markdown."""

import csv
import functools
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kose_ext.calibration.study import Study

from .. import timing
from .cells import Line

_NAMES = {
    "riesz": "Riesz",
    "gaussian": "Gaussian",
    "abc": "rejection ABC",
    "bootstrap": "posterior bootstrap",
    "eligibility": "eligibility set",
}
Results = Sequence[tuple[Line, Study]]


@functools.cache
def _printed() -> dict[tuple[str, str, str], dict[str, str]]:
    with (Path(__file__).parent / "printed.csv").open() as file:
        return {(row["table"], row["setting"], row["method"]): row for row in csv.DictReader(file)}


def _figures(values: Sequence[float]) -> str:
    """In the paper's order: μ, then λ."""
    return ", ".join("–" if math.isnan(each) else f"{each:.2g}" for each in reversed(values))


def _median_widths(result: Study) -> list[float]:
    widths = np.array([run.widths for run in result.results]).T
    kept = (column[~np.isnan(column)] for column in widths)
    return [
        float(np.quantile(each, 0.5, method="lower")) if each.size else math.nan for each in kept
    ]


def _coverage(result: Study) -> str:
    """The paper has no notion of a failed fit, so its own count follows in brackets."""
    text = f"{result.coverage:.3f}"
    if result.failures:
        text += f" ({np.mean([run.covered for run in result.results]):.3f})"
    empty = result.warnings.get("empty_set")
    return f"{text}, {empty} empty" if empty else text


def table(key: str, results: Results) -> str:
    rows = [
        timing.header(
            [
                "Setting",
                "Method",
                "Runs",
                "MSE",
                "Coverage",
                "Width",
                "Seconds",
                "Printed: MSE; coverage; width; seconds",
            ]
        )
    ]
    for line, result in results:
        printed = _printed().get((key, line.setting, line.method), {})
        fields = (
            (printed.get(name) or "–").replace(" ", ", ")
            for name in ("mse", "coverage", "width", "seconds")
        )
        cells = [
            line.setting.replace("=", " = "),
            _NAMES[line.method] + ", Adam" * (line.mode == "paper"),
            result.runs,
            _figures(list(result.mse.values())),
            _coverage(result),
            _figures(_median_widths(result)),
            f"{result.time:.2g}",
            "; ".join(fields) if printed else "",
        ]
        rows.append(timing.row(cells))
    return "\n".join(rows)


def variances(results: Results) -> str:
    """Estimated against actual variance, from the runs of Experiment 2."""
    rows = [
        timing.header(
            ["Setting", "Kernel", "Mean estimated variance", "Actual variance", "Printed estimate"]
        )
    ]
    for line, result in results:
        printed = _printed().get(("2", line.setting, line.method), {}).get("variance")
        if printed and line.mode == "default":
            estimated = np.mean([run.std_errors[0] ** 2 for run in result.results])
            actual = np.var([run.theta[0] for run in result.results])
            cells = (
                line.setting.replace("=", " = "),
                _NAMES[line.method],
                f"{estimated:.2g}",
                f"{actual:.2g}",
                printed,
            )
            rows.append(timing.row(cells))
    return "\n".join(rows)
