"""A fit as text and as HTML."""

import html
import math
import textwrap

from ..inference.diagnostics import place
from ..inference.exactness import Inexactness
from .record import Record

_WIDTH, _LABEL_WIDTH = 88, 11  # characters
_MOST_PLACES, _LARGEST_PLAIN, _MOST_DIGITS = 7, 1e10, 15  # beyond the first two, an exponent
_SIGNIFICANT, _SMALLEST_SHOWN = 0.05, 0.001  # p-values


def _rounded(value: float, error: float) -> str:
    """To the place of the error's second digit."""
    if isinstance(value, int):
        return str(value)
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.4g}"
    places = 1 - math.floor(math.log10(error))
    if places <= _MOST_PLACES and abs(value) < _LARGEST_PLAIN:
        return f"{value:.{max(0, places)}f}"
    magnitude = math.floor(math.log10(abs(value))) if value else 0
    return f"{value:.{min(_MOST_DIGITS, max(0, magnitude + places))}e}"


def _table(record: Record) -> list[list[str]]:
    intervals, errors = record.default_set().intervals, record.by_name(record.std_errors)
    rows = [["parameter", "estimate", "std. error", "95% low", "95% high"]]
    for name, value in record.point(record.minima[0].theta).items():
        low, high = map(type(value), intervals[name])
        # A far smaller end, as another minimum gives, keeps its own digits.
        ends = (_rounded(end, min(errors[name], abs(end) or math.inf)) for end in (low, high))
        rows.append(
            [
                name,
                _rounded(value, errors[name]),
                _rounded(errors[name], errors[name]) if errors[name] else "-",
                *ends,
            ]
        )
    return rows


def _facts(record: Record, inexactness: Inexactness) -> list[tuple[str, str]]:
    mmd2, p_value = inexactness
    verdict = "no evidence that " * (not p_value < _SIGNIFICANT) + "the model is inexact"
    chance = f"p < {_SMALLEST_SHOWN}" if p_value < _SMALLEST_SHOWN else f"p = {p_value:.2g}"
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
    for each in record.rivals:
        facts.append(("Competing", f"{place(record.names, each.theta)} (p = {each.p_value:.2g})"))
    return facts


def _title(record: Record) -> str:
    return f"Kernel score calibration: {'converged' if record.converged else 'NOT CONVERGED'}"


def _wrapped(label: str, text: str) -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=label.ljust(_LABEL_WIDTH),
        subsequent_indent=" " * _LABEL_WIDTH,
        break_on_hyphens=False,
    )


def as_text(record: Record, inexactness: Inexactness, with_warnings: bool = True) -> str:
    rows = _table(record)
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
    lines = [
        _title(record),
        "",
        *table,
        "",
        *(_wrapped(*each) for each in _facts(record, inexactness)),
    ]
    if with_warnings:
        lines += [_wrapped("Warning", str(each)) for each in record.warnings]
    elif record.warnings:
        lines.append(_wrapped("Warnings", ", ".join(each.code for each in record.warnings)))
    return "\n".join(lines)


def as_html(record: Record, inexactness: Inexactness) -> str:
    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    head, *body = _table(record)
    notes = _facts(record, inexactness) + [("Warning", str(each)) for each in record.warnings]
    return (
        f"<div><strong>{_title(record)}</strong><table><thead>{row(head, 'th')}</thead>"
        f"<tbody>{''.join(row(each, 'td') for each in body)}</tbody></table><ul>"
        + "".join(f"<li><b>{label}:</b> {html.escape(text)}</li>" for label, text in notes)
        + "</ul></div>"
    )
