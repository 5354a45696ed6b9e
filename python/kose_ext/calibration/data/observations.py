"""The data as a fit scores them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._checks import Floats
from ..._series import is_sorted
from ...models.conditions import Conditions, Need
from .dependence import Dependence
from .features import Features, Transform
from .limits import is_missing
from .order import InOrder
from .table import Reading, Recording, RowError, read_table

_FAR = 1e12  # times the typical distance from the median, which leaves float64 four digits of that


@dataclass(frozen=True, eq=False)
class Observations:
    rows: Floats  # (m, k), as they are scored
    raw: Floats  # (m, d)
    features: Features
    conditions: Conditions | None
    dependence: Dependence
    window: int | None = None
    recording: Recording | None = None
    origins: np.ndarray | None = None  # each row's index in what was given

    def only(self, chosen: np.ndarray) -> "Observations":
        """As if they were independent."""
        return replace(
            self,
            rows=self.rows[chosen],
            raw=self.raw[chosen],
            conditions=self.conditions and self.conditions.of_draws(chosen),
            dependence=Dependence(len(chosen), 0),
            origins=None,
        )

    @property
    def limits(self) -> Floats | None:
        """(m, 2, d), or (2, d) if all rows have the same."""
        if self.conditions and (own := self.conditions.limits):
            return own.distinct[own.kinds]
        return self.features.limits

    @property
    def present(self) -> np.ndarray:
        """Which cells of `rows` were measured. After a transform, all count as that."""
        if self.features.transform or (limits := self.limits) is None:
            return np.broadcast_to(True, self.rows.shape)
        return np.broadcast_to(~is_missing(limits), self.rows.shape)


def far_value(data: Observations) -> RowError | None:
    """Names a value so large that the others' differences are lost in its rounding, if one is."""
    sizes = np.abs(data.rows - np.median(data.rows, 0)).max(1)
    if (apart := sizes[sizes > 0]).size < 2 or sizes.max() <= _FAR * np.median(apart):
        return None
    k = int(sizes.argmax())
    row, value = k if data.origins is None else data.origins[k], float(max(data.raw[k], key=abs))
    return RowError(
        int(row),
        f"{value!r} swamps all the other values. If it stands for a missing one, make it NaN and "
        f'pass missing="mask" (on the command line, give --missing {value!r}). If it is real, '
        "pass a transform such as torch.asinh.",
    )


def prepare(
    data: Any,
    unknowns: int,
    needs: Sequence[Need],
    *,
    lags: int | None = None,
    scale: Any = None,
    transform: Transform | None = None,
    **options: Any,
) -> Observations:
    """With `calibrate`'s options."""
    window = (reading := Reading(**options)).window
    if reading.weights is not None and (window or lags):
        raise ValueError(
            "weights count independent observations, and window or lags make the rows a series. "
            "Repeat each row in its place instead, or pass groups."
        )
    raw, features, conditions, groups, _, origins, recording = read_table(data, needs, reading)
    if len(raw) < unknowns + 2 and not reading.trajectory:
        raise ValueError(
            f"data has too few {'windows' if window else 'rows'}: {len(raw)}, where a confidence "
            f"set for {unknowns} unknown(s) needs at least {unknowns + 2}. Give more observations, "
            "one in each row. If the data are one draw of the model, such as one epidemic curve, "
            "pass trajectory=True (--trajectory on the command line)."
        )
    features = features.with_transform(transform, raw)
    rows = features.of_data(raw, origins)
    if reading.trajectory:
        steps = features.shape[0] if len(features.shape) else 1
        return Observations(rows, raw, features, conditions, Dependence(1, 0), steps, recording)
    if (rows == rows[0]).all():
        raise ValueError(
            f"All rows of data are equal{' under transform' * bool(transform)}, so they show no "
            "sampling error. Check that the right column was chosen."
        )
    stated = groups is not None or lags is not None or reading.weights is not None
    dependence = Dependence(len(rows), unknowns, groups, lags, stated)
    alike = (np.diff(conditions.values, axis=0) == 0).all(1) if conditions else None
    if not stated and (window or not (is_sorted(raw, alike) or is_sorted(rows))):
        dependence = InOrder(len(rows), unknowns, conditions, int(window or 1) - 1)
    window = window and int(window)
    found = Observations(rows, raw, features, conditions, dependence, window, recording, origins)
    features = features.with_scale(scale, rows, found.present)
    rows = rows if features.divisors is None else rows / features.divisors
    return replace(found, rows=rows, features=features)
