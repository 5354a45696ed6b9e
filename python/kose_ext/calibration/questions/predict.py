"""What a fitted model says of a changed system."""

import functools
import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._checks import Floats, subseed
from ...models.conditions import columns_of_conditions
from ...models.failures import check_rate, refusal
from ...models.protocol import Simulator
from ..checks.exactness import Inexactness
from ..checks.warnings import CalibrationWarning, about_failures
from ..core.region import LEVEL, ellipsoids, hotelling
from ..report import summary
from ..report.record import Record
from .prediction import Prediction
from .propagation import EXACT, Effort, Interval, Sampled, interval, undetermined
from .scenario import Joint, Scenario, check_starts, scenario, with_names
from .statistic import SECTIONS, Quantity, Running, Statistic, Summary, difference

# The noise adds 2% to a standard error, or for a costly simulator 4%.
_CHEAP, _COSTLY = Effort(8192, 2**19, 2**19, 0.2), Effort(60, 0, 0, 0.3)
# Of the fit's draws: the most for a costly simulator at the centre, and at all the other points.
_AT_THE_CENTRE, _AROUND_IT = 0.4, 0.35
_SHARING_ROWS = 4  # of conditions, that share those. Each further row takes as many as one of them.
_BEYOND_A_QUANTILE = 2  # draws in each section, at the least
_BAND, _COSTLY_BAND = (256, 64), (64, 16)  # points, and draws at each
_BASELINE = "model", "conditions", "set", "times"


@dataclass
class Asking:
    """One question to a fit. `fitted` gives its model, or raises ValueError if it has none."""

    record: Record
    inexactness: Inexactness
    fitted: Callable[[], Simulator]
    runs: Running
    max_failures: float

    def __post_init__(self) -> None:
        self._doubts: dict[str, CalibrationWarning] = {}

    def scenario(self, model: Any, conditions: Any, held: Any, times: Any) -> Scenario:
        if model is None:
            return scenario(self.record, self.fitted(), conditions, held, times)
        with_names(model, self.record, every=False)
        try:
            fitted = self.fitted()
        except ValueError:
            fitted = None
        check_starts(model, fitted, self.record)
        return scenario(self.record, model, conditions, held, times)

    def baseline(self, versus: Any, conditions: Any, own: Scenario) -> Scenario:
        """It has the conditions that it is not given from the other side."""
        if not isinstance(versus, Mapping) or versus.keys() - set(_BASELINE):
            raise TypeError(
                f"versus must be a dict with any of the keys {_BASELINE}, such as "
                f'{{"conditions": {{"agents": 6}}}}, or {{}} for the system as fitted; not '
                f"{versus!r}."
            )
        model, given, held, times = map(versus.get, _BASELINE)
        if conditions is not None and (model or self.fitted()).needs:
            given = {
                **columns_of_conditions(conditions),
                **columns_of_conditions({} if given is None else given),
            }
        found = self.scenario(model, given, held, times)
        if not found.single and (own.single or len(found.rows or ()) != len(own.rows or ())):
            raise ValueError(
                "The conditions in versus need one value, or one for each row of the others."
            )
        return found

    def _outputs(
        self, sides: Sequence[Scenario], statistic: Statistic | None
    ) -> tuple[Joint, list[Quantity]]:
        if statistic is not None and not callable(statistic):
            raise TypeError(
                f"statistic must be a function of the draws, not {statistic!r}. Pass a changed "
                "system as model=, and conditions as conditions=."
            )
        joint = Joint(self.record, [each.model for each in sides])
        outputs = [
            Quantity(self.record, *each, statistic)
            for each in zip(sides, joint.places, strict=True)
        ]
        for each in outputs:
            rows, point = each.scenario.rows, each.placed(joint.minima[0].theta)
            found = [
                each.scenario.model.doubt(point, rows),
                _extrapolation(self.record, each.scenario),
            ]
            for code, message in filter(None, found):
                self._doubts.setdefault(code, CalibrationWarning(code, message))
        return joint, outputs

    def _effort(self, sides: Sequence[Scenario], quantile: float | None) -> Effort:
        effort = _CHEAP
        if any(each.model.budget is not None for each in sides):
            rows = min(len(sides[0].rows or [None]), _SHARING_ROWS)
            draws, points = self.record.draws / len(sides) / rows, 2 * len(self.record.names) + 2
            most = int(_AT_THE_CENTRE * draws), int(_AROUND_IT * draws / points)
            effort = Effort(_COSTLY.first, *most, _COSTLY.noise)
        least = (
            0 if quantile is None else SECTIONS * _BEYOND_A_QUANTILE / min(quantile, 1 - quantile)
        )
        if least > _CHEAP.most * SECTIONS:
            raise ValueError(
                f"The {quantile!r} quantile would take {least:,.0f} draws at each point. Ask for "
                "one nearer to the median."
            )
        return effort._replace(first=max(effort.first, math.ceil(least)))

    def intervals(
        self,
        sides: Sequence[Scenario],
        statistic: Statistic | None,
        quantile: float | None,
        level: float,
        enough: Callable[[Interval], bool] = lambda _: False,
    ) -> tuple[list[Interval], Quantity]:
        """For each row of the first side's conditions, less any second side."""
        if quantile is not None and not (isinstance(quantile, numbers.Real) and 0 < quantile < 1):
            raise ValueError(f"quantile must lie between 0 and 1, such as 0.9, not {quantile!r}.")
        joint, outputs = self._outputs(sides, statistic)
        effort = self._effort(sides, quantile)
        found = []
        parts, count = ellipsoids(joint.minima, level, rank=1), len(sides[0].rows or [None])
        summaries: list[Summary] = []
        for row in range(count):
            kept = summaries[1:] * sides[-1].single  # a baseline's draws serve every row
            summaries = [Summary(each, self.runs, row, effort.first, quantile) for each in outputs]
            summaries[1:] = kept or summaries[1:]
            self.runs.progress.expect(self.runs.draws / row * (count - row) if row else effort.most)
            try:
                own = interval(
                    functools.partial(difference, summaries), parts, level, effort, enough
                )
            except FloatingPointError:
                raise refusal(self.runs.tallies, "of the prediction") from None
            endless = np.isinf(own.value) & any(each.endless for each in outputs)
            _check_finite(own.value[~endless], sides[0], row)
            if outputs[0].is_share and outputs[-1].is_share and np.isfinite(own.low).all():
                own = Interval(*np.clip(own, 1 - len(sides), 1))
            found.append(own)
        return found, outputs[0]

    def bands(self, own: Scenario, level: float) -> tuple[list[Interval], Quantity]:
        """Quantiles of draws whose parameters are drawn too, around each competing minimum."""
        from scipy import special

        joint, (output,) = self._outputs([own], None)
        count, n = _BAND if own.model.budget is None else _COSTLY_BAND
        parts, rng = ellipsoids(joint.minima, LEVEL, rank=1), np.random.default_rng(self.runs.seed)
        normal = rng.normal(size=(count // 2, len(parts[0].centre)))
        chances, found = (np.arange(count // 2)[:, None] + 0.5) / (count // 2), []
        ends, seed = [(1 - level) / 2, (1 + level) / 2], subseed(self.runs.seed, "band")
        for row in range(len(own.rows or [None])):
            each, loose = [], False
            for part in parts:
                dof = part.minimum.dof
                ball = normal / np.sqrt(
                    special.chdtri(dof, chances) / dof * hotelling(LEVEL, 1, dof)
                )
                try:
                    placed = output.placed(part.at(np.vstack([ball, -ball])))
                    draws = output.drawn(self.runs, row, placed, n, seed, apart=True)
                except FloatingPointError:
                    raise refusal(self.runs.tallies, "of the band") from None
                draws = draws[~np.isnan(draws).any((1, 2))]
                _check_finite(np.array(0 if len(draws) else np.nan), own, row)
                each.append(np.quantile(draws, [0.5, *ends], (0, 1), method="inverted_cdf"))
                for end in ends if part.unbounded.any() else ():
                    first = self._effort([own], end).first
                    loose = loose | undetermined(
                        Summary(output, self.runs, row, first, end), part, first
                    )
            middles, lows, highs = np.swapaxes(each, 0, 1)
            low, high = np.where(loose, [[-np.inf], [np.inf]], [lows.min(0), highs.max(0)])
            found.append(Interval(middles[0], low, high))
        return found, output

    def doubts(self) -> list[CalibrationWarning]:
        """Raises if too many draws failed, at the points that could be simulated at all."""
        check_rate([a for a in self.runs.tallies if a.failed < a.draws], self.max_failures)
        found = [*about_the_fit(self.record), *_about_the_model(self.inexactness)]
        return [*found, *self._doubts.values(), *about_failures(self.runs.tallies)]

    def answer(
        self, found: Sequence[Interval], output: Quantity, level: float, quantity: str
    ) -> Prediction:
        rows = output.scenario.rows
        leading = () if output.scenario.single else (len(found),)
        ends = np.swapaxes(found, 0, 1).reshape(3, *leading, *output.shape)
        value, low, high = ends.tolist() if ends.ndim == 1 else ends
        columns = {name: rows.column(name) for name in rows.names} if rows else {}
        return Prediction(
            value, low, high, level, output.names, columns, self.doubts(), self.runs.draws, quantity
        )


def _check_finite(values: Floats, own: Scenario, row: int) -> None:
    if not np.isfinite(values).all():
        raise ValueError(
            "The output or the statistic is NaN or infinite at the estimate"
            f"{f' under {own.rows.row(row)}' if own.rows else ''}. Keep them finite."
        )


def about_the_fit(record: Record) -> Iterator[CalibrationWarning]:
    if not record.converged:
        yield CalibrationWarning(
            "not_converged",
            "The fit did not converge, so nothing that it predicts is to be trusted.",
        )


def _about_the_model(inexactness: Inexactness) -> Iterator[CalibrationWarning]:
    if inexactness.p_value < summary.SIGNIFICANT:
        yield CalibrationWarning(
            "inexact_model",
            f"The model was found inexact (p {summary.chance(inexactness.p_value, '= ')}), so the "
            "real system may answer otherwise. Judge how much from the fit's plot, or compare "
            "other models.",
        )


def _extrapolation(record: Record, own: Scenario) -> tuple[str, str] | None:
    if (rows := own.rows) is None:
        return None
    outside = [
        f"{name} = {values[beyond.argmax()]:g}, where the data had {low:g} to {high:g}"
        for name, (low, high) in record.form.conditions.items()
        if name in rows.names and name not in rows.labels
        if (beyond := ((values := rows[name]) < low) | (values > high)).any()
    ]
    outside += [
        f"{name} = {min(new)!r}, which the data did not have"
        for name, labels in (record.form.labels or {}).items()
        if name in rows.names and (new := set(rows.column(name).tolist()) - set(labels))
    ]
    message = (
        f"The conditions lie outside the data's: {'; '.join(outside)}. The prediction there rests "
        "on the model's form alone."
    )
    return ("extrapolation", message) if outside else None


class _Theta(dict[str, Any]):
    """A vector can also be taken whole."""

    def __missing__(self, name: str) -> Floats:
        if not (found := [value for key, value in self.items() if key.startswith(f"{name}[")]):
            raise KeyError(f"The fit has no parameter {name!r}. It has {list(self)}.")
        return np.array(found)


def of_function(
    record: Record, function: Callable[[dict[str, Any]], Any], level: float
) -> Prediction:
    if not callable(function):
        raise TypeError(f"function must take a dict of the parameters, not {function!r}.")

    def at(theta: Floats) -> Floats:
        return np.asarray(function(_Theta(record.point(theta))), dtype=float)

    def sampled(points: Floats, _: int) -> Sampled:
        values = np.full((len(points), centre.size), np.nan)
        for own, theta in zip(values, points, strict=True):
            try:
                own[:] = at(theta).ravel()
            except (ArithmeticError, ValueError):  # as of a logarithm, which has no bound there
                continue
        return Sampled(values, np.stack([values, values], 1))

    if not np.isfinite(centre := at(record.minima[0].theta)).all():
        raise ValueError("The function is NaN or infinite at the estimate. Keep it finite.")
    found = interval(sampled, ellipsoids(record.minima, level, rank=1), level, EXACT)
    ends = np.reshape(found, (3, *centre.shape))
    value, low, high = ends.tolist() if ends.ndim == 1 else ends
    return Prediction(value, low, high, level, (), {}, list(about_the_fit(record)), 0, "function")
