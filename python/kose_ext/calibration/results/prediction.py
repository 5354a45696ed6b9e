"""What a fitted model says of a changed system."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._columns import Names
from ...models.conditions import Conditions, all_single, read_conditions
from ...models.failures import refusal
from ...models.protocol import Simulator
from ..inference.confidence import ellipsoids
from ..inference.diagnostics import CalibrationWarning, about_failures
from ..inference.estimate import Estimate
from ..inference.exactness import Inexactness
from ..inference.propagation import Interval, interval
from ..inference.reporting import with_inputs
from ..objective.link import Link
from . import summary
from .record import Record
from .statistic import MeanStatistic

# Draws at each point: the first round's and the most. A costly simulator starts with fewer, and
# may take this share of its budget at each point.
_DRAWS, _MOST_DRAWS, _COSTLY_DRAWS, _SHARE_OF_BUDGET = 8192, 2**19, 256, 1 / 20


@dataclass(frozen=True, repr=False, eq=False)
class Prediction:
    """`value`, `low` and `high` are floats for one number. Otherwise they are arrays, with an axis
    for the rows of `conditions` if those were columns, and then the statistic's own axes."""

    value: Any
    low: Any
    high: Any
    level: float
    names: Names  # of the outputs, if they have any
    conditions: dict[str, np.ndarray]
    warnings: list[CalibrationWarning]
    draws: int

    def table(self) -> list[list[str]]:
        """As text, with a header."""
        count = max(map(len, self.conditions.values()), default=1)
        ends = np.reshape([self.value, self.low, self.high], (3, count, -1))
        names = self.names or [str(k) for k in range(ends.shape[2]) if ends.shape[2] > 1]
        head = ["prediction", *(f"{100 * self.level:g}% {end}" for end in ("low", "high"))]
        rows = [[*["output"] * bool(names), *self.conditions, *head]]
        for k, row in np.ndindex(ends.shape[2], count):
            numbers = ends[:, row, k].tolist()
            cells = [summary.rounded(each, (numbers[2] - numbers[1]) / 2) for each in numbers]
            given = (v[row] for v in self.conditions.values())
            given = (str(each) if isinstance(each, str) else f"{each:g}" for each in given)
            rows.append([*names[k : k + 1], *given, *cells])
        return rows

    def text(self, with_warnings: bool = True) -> str:
        note = (
            "This is the model's prediction of a mean. The interval allows for the parameters' "
            "uncertainty and for simulation noise, but not for what the model gets wrong."
        )
        lines = [*summary.aligned(self.table()), "", summary.wrapped("Note", note)]
        return "\n".join(lines + summary.warning_lines(self.warnings, with_warnings))

    def __repr__(self) -> str:
        return self.text()


def _doubts(
    record: Record, inexactness: Inexactness, rows: Conditions | None, mean: MeanStatistic
) -> Iterator[CalibrationWarning]:
    if not record.converged:
        yield CalibrationWarning(
            "not_converged",
            "The fit did not converge, so nothing that it predicts is to be trusted.",
        )
    if inexactness.p_value < summary.SIGNIFICANT:
        yield CalibrationWarning(
            "inexact_model",
            f"The model was found inexact (p {summary.chance(inexactness.p_value, '= ')}), so the "
            "real system may answer otherwise. Judge how much from the fit's plot, or compare "
            "other models.",
        )
    outside = [
        f"{name} = {values[beyond.argmax()]:g}, where the data had {low:g} to {high:g}"
        for name, (low, high) in record.form.conditions.items()
        if rows and name in rows.names and name not in rows.labels
        if (beyond := ((values := rows[name]) < low) | (values > high)).any()
    ]
    outside += [
        f"{name} = {min(new)!r}, which the data did not have"
        for name, labels in (record.form.labels or {}).items()
        if rows and name in rows.names and (new := set(rows.column(name).tolist()) - set(labels))
    ]
    if outside:
        yield CalibrationWarning(
            "extrapolation",
            f"The conditions lie outside the data's: {'; '.join(outside)}. The prediction there "
            "rests on the model's form alone.",
        )
    yield from about_failures(mean.tallies)


def _minima(record: Record, model: Simulator) -> Sequence[Estimate]:
    """Jointly with the model's estimates. One that has the value and error of one of the fit's is
    taken to be the same number."""
    if not (estimates := model.quantities.estimates):
        return record.minima
    left, known = dict(enumerate(record.inputs or ())), []
    for each in estimates:
        same = [
            k
            for k, own in left.items()
            if (own.value, own.std_error) == (each.start, each.std_error)
        ]
        known.append(k := min(same, key=lambda k: left[k].name != each.name, default=None))
        left.pop(-1 if k is None else k, None)
    values, errors = np.array([(each.start, each.std_error) for each in estimates]).T
    return [with_inputs(each, Link.of(estimates), values, errors, known) for each in record.minima]


def _at_row(
    record: Record, model: Simulator, mean: MeanStatistic, row: Conditions | None, level: float
) -> Interval:
    parts, function = (
        ellipsoids(_minima(record, model), level, rank=1),
        functools.partial(mean, row),
    )
    n, most = _DRAWS, _MOST_DRAWS
    if model.budget is not None:
        n, most = _COSTLY_DRAWS, max(_COSTLY_DRAWS, int(_SHARE_OF_BUDGET * model.budget))
    used = np.flatnonzero(np.isin(record.names, model.parameter_names))
    unbounded = any(part.unbounded[used].any() for part in parts)
    try:
        if unbounded:
            value = function(parts[0].theta[None], n)[0][0]
            found = Interval(value, value - np.inf, value + np.inf)
        else:
            found = interval(function, parts, level, n, most)
    except FloatingPointError:
        raise refusal(mean.tallies, "of the prediction") from None
    if not np.isfinite(found.value).all():
        raise ValueError(
            "The output or the statistic is NaN or infinite at the estimate"
            f"{f' under {row.row(0)}' if row else ''}. Keep them finite."
        )
    if mean.is_share and np.isfinite(found.low).all():
        return Interval(*np.clip(found, 0, 1))
    return found


def predicted(
    record: Record,
    inexactness: Inexactness,
    model: Simulator,
    mean: MeanStatistic,
    conditions: Any,
    level: float,
) -> Prediction:
    if conditions is not None and not model.needs:
        raise ValueError(
            "The model has no Condition, so conditions= would change nothing. Pass the changed "
            "system as model=, with the same unknowns."
        )
    rows = read_conditions(model.needs, conditions)
    each = [rows.of_draws(np.array([k])) for k in range(len(rows))] if rows else [None]
    with np.errstate(all="ignore"):
        found = np.array([_at_row(record, model, mean, row, level) for row in each])
    leading = () if rows is None or all_single(model.needs, conditions) else (len(rows),)
    ends = found.swapaxes(0, 1).reshape(3, *leading, *mean.shape)
    value, low, high = ends.tolist() if ends.ndim == 1 else ends
    columns = {name: rows.column(name) for name in rows.names} if rows else {}
    doubts = list(_doubts(record, inexactness, rows, mean))
    return Prediction(value, low, high, level, mean.names, columns, doubts, mean.draws)
