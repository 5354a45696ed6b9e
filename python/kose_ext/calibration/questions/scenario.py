"""A changed system to ask about: a model, its conditions, and parameters held or multiplied."""

import functools
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._checks import Floats
from ...models.columns import element_name
from ...models.conditions import Conditions, all_single, columns_of_conditions, read_conditions
from ...models.parameter import SHARE_ROUNDING, Unknown, as_array
from ...models.protocol import Simulator
from ...models.wrapper import Wrapper
from ..core.minimum import Minimum
from ..core.space import Link
from ..methods.restating import with_inputs
from ..report.record import Record


def with_names(model: Any, record: Record, every: bool) -> Simulator:
    """The model, once its unknowns are seen to be some or `every` one of the fit's."""
    if not isinstance(model, Simulator):
        raise TypeError(f"model must be one of kose_ext's models, not {model!r}.")
    own, fitted = set(model.parameter_names), set(record.names)
    if not own or not own <= fitted or (every and own != fitted):
        raise ValueError(
            f"The model's unknowns are {list(model.parameter_names)}, and the fit's are "
            f"{list(record.names)}. Mark the same ones with kose.Parameter()."
        )
    for each in model.quantities.unknowns:
        value = record.by_name(record.minima[0].theta)[each.name]
        if not each.lower <= value <= each.upper or (each.integer and value % 1):
            raise ValueError(
                f"The fit has {each.name} = {value:g}, which this model cannot take. Give it the "
                "fitted model's Parameter."
            )
    return model


class Scenario(NamedTuple):
    model: Simulator
    rows: Conditions | None
    single: bool  # whether each condition was one value, and none a column
    held: Floats  # for each of the model's places: its value, or NaN
    factors: Floats

    def row(self, k: int) -> Conditions | None:
        return self.rows and self.rows.of_draws(np.array([k]))

    def placed(self, values: Floats) -> Floats:
        """From the values (..., places) that the fit gives."""
        return np.where(np.isnan(self.held), values, self.held) * self.factors


def _places(model: Simulator, name: str, value: Any) -> dict[int, float]:
    """Those that a name stands for, each with its part of the value. A vector takes one number for
    all its elements, or one for each."""

    def called(name: str) -> list[int]:
        names = (
            (k, key) for k, each in enumerate(model.unknowns) for key in (each.name, each.shared)
        )
        return [k for k, key in names if key and (key == name or key.startswith(f"{name}["))]

    if not (places := called(name)):
        return {}
    values = as_array(name, value)
    found = {
        k: float(values[i]) for i in np.ndindex(values.shape) for k in called(element_name(name, i))
    }
    if found.keys() != set(places) or len(found) < values.size or not np.isfinite(values).all():
        raise ValueError(
            f"{name} takes a finite number, or one for each of its elements, not {value!r}."
        )
    return found


def _multiplied(factor: Any, old: Any) -> Any:
    if not isinstance(old, numbers.Real | np.ndarray):
        raise ValueError(f"{old!r:.60} is not a number to multiply")
    new = old * factor
    return round(new) if isinstance(old, int) and abs(new - round(new)) < 1e-9 else new


def _plain(value: Any, _: Any = None) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _check(found: Scenario, record: Record) -> None:
    model, theta = found.model, record.by_name(record.minima[0].theta)
    point = found.placed(
        model.quantities.in_places(np.array([theta[k] for k in model.parameter_names]))
    )
    for each, value in zip(model.unknowns, point.tolist(), strict=True):
        if each.integer and value % 1:
            raise ValueError(f"{each.name} must stay a whole number, not {value:g}.")
    for whole in {each.whole for each in model.unknowns} - {None}:
        group = np.array([each.whole == whole for each in model.unknowns])
        touched = ~np.isnan(found.held[group])
        if (found.factors[group] != 1).any() or (touched.any() and not touched.all()):
            raise ValueError(f"The shares {whole} must sum to one, so give them all, by set.")
        if touched.all() and abs(point[group].sum() - 1) > SHARE_ROUNDING:
            raise ValueError(f"The shares {whole} must sum to one, not {point[group].sum():g}.")
        found.held[group] /= point[group].sum()
    # A user's bounds were for the search, and a changed system may pass them.
    if not isinstance(model, Wrapper) and (
        np.isfinite(found.held).any() or (found.factors != 1).any()
    ):
        model._check(point)  # noqa: SLF001


def changed(model: Simulator, changes: Mapping[str, Callable[[Any], Any]]) -> Simulator:
    try:
        return model.changed(changes) if changes else model
    except (ValueError, TypeError) as error:
        cause = str(error).rstrip(".")
        raise ValueError(f"Cannot change that in {model!r:.300}: {cause}.") from None


def scenario(record: Record, model: Simulator, conditions: Any, held: Any, times: Any) -> Scenario:
    """`held` and `times` may name a parameter, a condition, or any other argument of the model."""
    for label, given in ("set", held), ("times", times):
        if not isinstance(given, Mapping | None):
            raise TypeError(
                f'{label} must be a dict such as {{"arrival.rate": 1.2}}, not {given!r}.'
            )
    held, times = dict(held or {}), dict(times or {})
    if both := (held.keys() & times.keys()) - set(model.condition_names):
        raise ValueError(f"{min(both)} is in both set and times. Give it once.")
    if conditions is not None and not model.needs:
        raise ValueError(
            "The model has no Condition, so conditions= would change nothing. Change an argument "
            "with set=, or pass the changed system as model=, with the same unknowns."
        )
    arrays = np.full(len(model.unknowns), np.nan), np.ones(len(model.unknowns))
    for given, array in zip((held, times), arrays, strict=True):
        for name in list(given):
            if places := _places(model, name, given[name]):
                array[list(places)] = list(places.values())
                del given[name]
    if own := {name: held.pop(name) for name in model.condition_names if name in held}:
        conditions = {**({} if conditions is None else columns_of_conditions(conditions)), **own}
    if rows := read_conditions(model.needs, conditions):
        factors = {
            name: times.pop(name)
            for name in rows.names
            if name in times and name not in rows.labels
        }
        columns = {
            k: rows.column(k) * factors[k] if k in factors else rows.column(k) for k in rows.names
        }
        rows = read_conditions(model.needs, columns) if factors else rows
    changes = {name: functools.partial(_plain, value) for name, value in held.items()}
    changes |= {
        name: functools.partial(_multiplied, _plain(value)) for name, value in times.items()
    }
    single = rows is None or all_single(model.needs, conditions)
    found = Scenario(changed(model, changes), rows, single, *arrays)
    _check(found, record)
    return found


class Joint:
    """The fit's parameters, and then the estimates in some models. One that has the value and error
    of one of the fit's is taken to be the same number."""

    def __init__(self, record: Record, models: Sequence[Simulator]) -> None:
        self._record, self._estimates = record, dict[Any, tuple[Unknown, int | None]]()
        self.places = [self._indices(each) for each in models]  # of each model's, among all those

    def _index(self, own: Unknown) -> int:
        inputs, numbers = self._record.inputs or (), (own.start, own.std_error)
        same = [k for k, each in enumerate(inputs) if (each.value, each.std_error) == numbers]
        known = min(same, key=lambda k: inputs[k].name != own.name, default=None)
        key = (own.name, *numbers) if known is None else known
        self._estimates.setdefault(key, (own, known))
        return len(self._record.names) + list(self._estimates).index(key)

    def _indices(self, model: Simulator) -> np.ndarray:
        own = [self._record.names.index(name) for name in model.parameter_names]
        own += map(self._index, model.quantities.estimates)
        return np.array(own)[model.quantities.places]

    @property
    def minima(self) -> Sequence[Minimum]:
        if not self._estimates:
            return self._record.minima
        estimates, known = zip(*self._estimates.values(), strict=True)
        values, errors = np.array([(each.start, each.std_error) for each in estimates]).T
        link = Link.of(estimates)
        return [
            with_inputs(each, link, values, errors, list(known)) for each in self._record.minima
        ]


def check_starts(model: Simulator, fitted: Simulator | None, record: Record) -> None:
    """A start that was changed may have been meant to change the system."""
    starts = {each.name: each.start for each in fitted.quantities.unknowns} if fitted else {}
    theta = record.by_name(record.minima[0].theta)
    for each in model.quantities.unknowns:
        usual = starts.get(each.name, each.start), theta[each.name]
        if np.isfinite(each.start) and each.start not in usual:
            raise ValueError(
                f"The model starts {each.name} at {each.start:.4g}, and the fitted value is "
                f"{theta[each.name]:.4g}. To keep that, write Parameter() with no start. To change "
                f"it, also pass set={{{each.name!r}: {each.start:.4g}}} or times=."
            )
