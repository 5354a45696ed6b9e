"""A fit as text and as HTML."""

import html
import itertools
import math
import textwrap
from collections.abc import Sequence

import numpy as np

from ..checks.exactness import Inexactness
from ..checks.warnings import CalibrationWarning, place
from ..data.table import Recording
from .data_facts import Form
from .record import TARGETS, Record

_WIDTH, _LABEL_WIDTH = 88, 11  # characters
_MOST_PLACES, _LARGEST_PLAIN, _MOST_DIGITS = 7, 1e10, 15  # beyond the first two, an exponent
SIGNIFICANT, _SMALLEST_SHOWN = 0.05, 0.001  # p-values
_MOST_LISTED, _MOST_OUTPUTS = 6, 12
_NARROWER = 2 / 3  # of a standard error, for another kernel to be worth naming
_TRUSTING = (
    "One trajectory shows no spread of its own, so the set trusts the model: it holds only if the "
    "model is right."
)


def rounded(value: float, error: float) -> str:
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
    intervals, errors = record.default_set(rank=1).intervals, record.by_name(record.std_errors)
    rows = [["parameter", "estimate", "std. error", "95% low", "95% high"]]
    for name, value in record.point(record.minima[0].theta).items():
        low, high = map(type(value), intervals[name])
        # A far smaller end, as another minimum gives, keeps its own digits.
        ends = (rounded(end, min(errors[name], abs(end) or math.inf)) for end in (low, high))
        rows.append(
            [
                name,
                rounded(value, errors[name]),
                rounded(errors[name], errors[name]) if errors[name] else "-",
                *ends,
            ]
        )
    return rows


def _outputs(record: Record) -> list[list[str]]:
    """Worst first, with every one that is named. One output that fits needs no table."""
    outputs, published = record.outputs, record.gradients == TARGETS
    named = sum(bool(each.verdict) for each in outputs.values())
    if len(outputs) < 2 and not named:
        return []
    spreads = ["std. error"] if published else ["observed sd", "fitted sd"]
    rows = [["target" if published else "output", "observed", "fitted", *spreads, "gap in s.e."]]
    rows[0].append("the model is")
    ordered = sorted(outputs.items(), key=lambda each: not each[1].verdict)
    for name, each in ordered[:_MOST_OUTPUTS]:
        sizes = each.observed, each.fitted, each.observed_spread, each.fitted_spread
        error = each.observed_spread / (1 if published else math.sqrt(record.observations))
        cells = [rounded(size, error) for size in sizes[: 2 + len(spreads)]]
        rows.append([name, *cells, f"{each.distance:+.1f}", each.verdict])
    return rows if named else [row[:-1] for row in rows]


def _about_the_outputs(record: Record) -> list[tuple[str, str]]:
    missed = [name for name, each in record.outputs.items() if each.verdict]
    hidden = len(record.outputs) - _MOST_OUTPUTS
    facts = {
        "Missed": missed and f"{_listed(missed)}, by more than chance explains",
        "Not shown": hidden > 0 and f"{hidden:,} that fit better. fit.outputs has them all.",
    }
    return [(label, text) for label, text in facts.items() if isinstance(text, str)]


def _about_the_targets(record: Record, p_value: float) -> list[tuple[str, str]]:
    verdict = "No parameters meet them all, so the model or a target is wrong"
    verdict = verdict if p_value < SIGNIFICANT else "The model meets them within their errors"
    test = f"{verdict} (χ² = {max(0, record.minima[0].loss):.1f}, p {chance(p_value, '= ')})."
    facts = [
        ("Data", f"{len(record.outputs):,} target(s), taken as independent"),
        ("Run", f"weighted least squares, {record.draws:,} draws, seed {record.seed}"),
    ]
    return facts if math.isnan(p_value) else [*facts, ("Misfit", test)]


def chance(p_value: float, equals: str = "") -> str:
    return f"< {_SMALLEST_SHOWN}" if p_value < _SMALLEST_SHOWN else f"{equals}{p_value:.2g}"


def _listed(items: Sequence[str]) -> str:
    more = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + (f" and {more:,} more" if more > 0 else "")


def _about_the_recording(own: Recording | None) -> list[tuple[str, str]]:
    if own is None:
        return []
    facts = []
    if own.missing:
        facts.append(("Missing", f"{own.missing:.1%} of the cells, masked in the draws too"))
    if own.limits is not None or own.limits_vary:
        drawn = ". Limits that were not recorded were drawn from the others' distribution."
        facts.append(("Censored", f"{own.censored:.1%} of the cells{drawn * own.limits_drawn}"))
    return facts


def _about_the_given(record: Record) -> list[tuple[str, str]]:
    fixed = itertools.compress(record.names, record.minima[0].fixed)
    inputs = [f"{k.name} = {k.value:.4g} ± {k.std_error:.2g}" for k in record.inputs or ()]
    facts = {"Fixed": _listed(list(fixed)), "Estimated": _listed(inputs)}
    return [(label, text) for label, text in facts.items() if text]


def _about_the_trajectory(record: Record, p_value: float) -> list[tuple[str, str]]:
    verdict = "do not look" if p_value < SIGNIFICANT else "look"
    return [
        ("Data", f"one trajectory {record.dependence}"),
        *_about_the_recording(record.recording),
        ("Run", f"learned statistics, {record.draws:,} draws, seed {record.seed}"),
        (
            "Check",
            f"The data {verdict} like a draw of the fitted model (p {chance(p_value, '= ')}).",
        ),
        ("Note", _TRUSTING),
    ]


def _about_the_form(form: Form) -> list[tuple[str, str]]:
    names = form.columns or (form.outputs if form.transform else form.scored) or ()
    names = () if len(names) == 1 and not form.columns and names == form.outputs else names
    ranges = [f"{name} {low:.4g} to {high:.4g}" for name, (low, high) in form.conditions.items()]
    ranges += [f"{name} ({_listed(labels)})" for name, labels in (form.labels or {}).items()]
    divisors = [] if form.divisors is None else [f"{each:.4g}" for each in form.divisors]
    scored = _listed(form.scored or ())
    facts = {
        "Columns": _listed(names),
        "Conditions": ", ".join(ranges),
        "Transform": form.transform and ": ".join(filter(None, [form.transform, scored])),
        "Divided by": _listed(divisors),
    }
    return [(label, text) for label, text in facts.items() if text]


def _facts(record: Record, inexactness: Inexactness) -> list[tuple[str, str]]:
    mmd2, p_value = inexactness
    verdict = "no evidence that the model is inexact"
    if p_value < SIGNIFICANT:
        verdict = "the model is inexact"
    elif any(each.verdict for each in record.outputs.values()):
        verdict = "the miss above is too small a part of the whole to show here"
    noun = f"windows of {record.form.window} steps" if record.form.window else "observations"
    facts = [*_about_the_outputs(record), ("Model", record.model), *_about_the_given(record)]
    rivals = [
        ("Competing", f"{place(record.names, each.theta)} (p = {each.p_value:.2g})")
        for each in record.rivals
    ]
    if record.gradients == TARGETS:
        return facts + _about_the_targets(record, p_value) + rivals
    if record.trajectory:
        return facts + _about_the_trajectory(record, p_value)
    facts += [
        ("Data", f"{record.observations:,} {noun}, {record.dependence}"),
        *_about_the_recording(record.recording),
        *_about_the_form(record.form),
        ("Kernel", repr(record.kernel)),
        (
            "Run",
            f"{record.optimizer} optimizer, {record.gradients}, {record.draws:,} draws, seed "
            f"{record.seed}",
        ),
        (
            "MMD² left",
            f"{mmd2:.3g}"
            + ("" if math.isnan(p_value) else f" (p {chance(p_value, '= ')}: {verdict})"),
        ),
    ]
    if record.fisher_errors is not None and record.converged:
        narrower = np.isfinite(own := record.fisher_errors) & (own <= _NARROWER * record.std_errors)
        if names := list(itertools.compress(record.names, narrower)):
            advice = (
                f"kose.Fisher() would narrow the interval of {_listed(names)} by a third or more."
            )
            facts.append(("Tip", advice))
    if record.optimal_share is not None:
        facts.append(("Best share", f"n / (m + n) = {record.optimal_share:.2f}"))
    return facts + rivals


def _title(record: Record) -> str:
    return f"Kernel score calibration: {'converged' if record.converged else 'NOT CONVERGED'}"


def wrapped(label: str, text: str) -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=label.ljust(_LABEL_WIDTH),
        subsequent_indent=" " * _LABEL_WIDTH,
        break_on_hyphens=False,
    )


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])])
        for first, *rest in rows
    ]


def warning_lines(warnings: Sequence[CalibrationWarning], in_full: bool) -> list[str]:
    if in_full or not warnings:
        return [wrapped("Warning", str(each)) for each in warnings]
    return [wrapped("Warnings", ", ".join(each.code for each in warnings))]


def as_text(record: Record, inexactness: Inexactness, with_warnings: bool = True) -> str:
    lines = [_title(record), "", *aligned(_table(record)), ""]
    if outputs := _outputs(record):
        lines += [*map(str.rstrip, aligned(outputs)), ""]
    lines += [wrapped(*each) for each in _facts(record, inexactness)]
    return "\n".join(lines + warning_lines(record.warnings, with_warnings))


def as_html(record: Record, inexactness: Inexactness) -> str:
    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    def table(head: list[str], *body: list[str]) -> str:
        rows = "".join(row(each, "td") for each in body)
        return f"<table><thead>{row(head, 'th')}</thead><tbody>{rows}</tbody></table>"

    tables = "".join(table(*each) for each in (_table(record), _outputs(record)) if each)
    notes = _facts(record, inexactness) + [("Warning", str(each)) for each in record.warnings]
    return (
        f"<div><strong>{_title(record)}</strong>{tables}<ul>"
        + "".join(f"<li><b>{label}:</b> {html.escape(text)}</li>" for label, text in notes)
        + "</ul></div>"
    )
