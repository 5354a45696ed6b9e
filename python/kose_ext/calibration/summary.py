"""A fit as text and as HTML."""

import html
import math
import textwrap
from typing import TYPE_CHECKING

from .confidence import competing

if TYPE_CHECKING:
    from .fit import Fit


def _rounded(value: float, error: float) -> str:
    """To the place of the error's second digit."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.4g}"
    places = 1 - math.floor(math.log10(error))
    if places <= 7 and abs(value) < 1e10:
        return f"{value:.{max(0, places)}f}"
    magnitude = math.floor(math.log10(abs(value))) if value else 0
    return f"{value:.{min(15, max(0, magnitude + places))}e}"


def _table(fit: "Fit") -> list[list[str]]:
    intervals, errors = fit.confidence_set().intervals, fit.std_errors
    rows = [["parameter", "estimate", "std. error", "95% low", "95% high"]]
    for name, value in fit.theta.items():
        low, high = intervals[name]
        # A far smaller end, as another minimum gives, keeps its own digits.
        ends = (_rounded(end, min(errors[name], abs(end) or math.inf)) for end in (low, high))
        rows.append(
            [name, _rounded(value, errors[name]), _rounded(errors[name], errors[name]), *ends]
        )
    return rows


def _facts(fit: "Fit") -> list[tuple[str, str]]:
    record, (mmd2, p_value) = fit._record, fit.inexactness
    verdict = "the model is inexact" if p_value < 0.05 else "no evidence that the model is inexact"
    chance = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"
    facts = [
        ("Model", record.model),
        ("Data", f"{record.observations:,} observations, {record.dependence}"),
        ("Kernel", repr(record.kernel)),
        (
            "Run",
            f"{record.optimizer} optimizer, {record.gradients}, {record.draws:,} draws, seed "
            f"{record.seed}",
        ),
        ("MMD² left", f"{mmd2:.3g}" + ("" if math.isnan(p_value) else f" ({chance}: {verdict})")),
    ]
    if record.optimal_share is not None:
        facts.append(("Best share", f"n / (m + n) = {record.optimal_share:.2f}"))
    for each in competing(record.minima, 0.95)[1:]:
        place = ", ".join(f"{n} = {v:.4g}" for n, v in zip(record.names, each.theta, strict=True))
        facts.append(("Competing", f"{place} (p = {each.p_value:.2g})"))
    return facts


def _title(fit: "Fit") -> str:
    return f"Kernel score calibration: {'converged' if fit.converged else 'NOT CONVERGED'}"


def _wrapped(label: str, text: str) -> str:
    return textwrap.fill(
        text, 88, initial_indent=f"{label:<11}", subsequent_indent=" " * 11, break_on_hyphens=False
    )


def as_text(fit: "Fit", with_warnings: bool = True) -> str:
    rows = _table(fit)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = [
        "  ".join(
            [
                row[0].ljust(widths[0]),
                *(c.rjust(w) for c, w in zip(row[1:], widths[1:], strict=True)),
            ]
        )
        for row in rows
    ]
    lines = [_title(fit), "", *table, "", *(_wrapped(*each) for each in _facts(fit))]
    if with_warnings:
        lines += [_wrapped("Warning", str(each)) for each in fit.warnings]
    elif fit.warnings:
        lines.append(_wrapped("Warnings", ", ".join(each.code for each in fit.warnings)))
    return "\n".join(lines)


def as_html(fit: "Fit") -> str:
    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    head, *body = _table(fit)
    notes = _facts(fit) + [("Warning", str(each)) for each in fit.warnings]
    return (
        f"<div><strong>{_title(fit)}</strong><table><thead>{row(head, 'th')}</thead>"
        f"<tbody>{''.join(row(each, 'td') for each in body)}</tbody></table><ul>"
        + "".join(f"<li><b>{label}:</b> {html.escape(text)}</li>" for label, text in notes)
        + "</ul></div>"
    )
