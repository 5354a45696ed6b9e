"""Confidence sets made of ellipsoids."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._checks import Floats
from ..models.parameter import as_point
from .chart import Chart
from .minimum import Minimum
from .sandwich import complement

Intervals = dict[str, tuple[float, float]]


class ConfidenceSet:
    """`{"name": value, ...} in region` tests a point, and `region.intervals` gives each parameter's
    least and greatest value in the set. So the intervals hold jointly."""

    def __init__(self, names: Sequence[str], level: float, method: str) -> None:
        self._names, self.level, self.method = tuple(names), level, method

    def _holds(self, theta: Floats) -> bool:
        raise NotImplementedError

    def _extent(self) -> tuple[Floats, Floats]:
        raise NotImplementedError

    def __contains__(self, theta: Mapping[str, Any]) -> bool:
        return self._holds(as_point(self._names, theta))

    @property
    def intervals(self) -> Intervals:
        ends = zip(self._names, *self._extent(), strict=True)
        return {name: (float(low), float(high)) for name, low, high in ends}

    def __repr__(self) -> str:
        ends = ", ".join(f"{name}: [{a:.6g}, {b:.6g}]" for name, (a, b) in self.intervals.items())
        return f"<{100 * self.level:g}% {self.method} set: {ends}>"


def hotelling(level: float, rank: int, dof: float) -> float:
    """The quantile of Hotelling's T², which tends to χ²'s as `dof` grows."""
    from scipy import special

    if rank == 0:
        return 0.0
    if dof == math.inf:
        return float(special.chdtri(rank, 1 - level))
    spare = max(dof - rank + 1, 1.0)
    return float(rank * (spare + rank - 1) / spare * special.fdtri(rank, spare, level))


class Ellipsoid:
    """In a chart's coordinates, and without end along the flat directions."""

    def __init__(
        self, minimum: Minimum, chart: Chart, covariance: Floats, level: float, dof: float
    ) -> None:
        # `covariance` and the flat directions are in the minimum's own chart.
        self.chart, self.unbounded = chart, minimum.unbounded
        self.centre = chart.coordinates(minimum.theta)
        self.stretch = minimum.chart.slope(minimum.w) / chart.slope(self.centre)
        self._known = complement(minimum.flat)
        self.shape = covariance * hotelling(level, self._known.shape[1], dof)

    def holds(self, theta: Floats) -> bool:
        if not ((theta >= self.chart.lower) & (theta <= self.chart.upper)).all():
            return False
        offset = (self.chart.coordinates(theta) - self.centre) / self.stretch
        if not np.isfinite(offset).all():
            return bool(self.unbounded[~np.isfinite(offset)].all())
        offset = offset @ self._known
        return bool(offset @ np.linalg.solve(self._known.T @ self.shape @ self._known, offset) <= 1)

    def extent(self) -> tuple[Floats, Floats]:
        reach = np.sqrt(self.shape.diagonal()) * self.stretch
        ends = self.chart.theta(self.centre + np.array([-reach, reach]))
        low = np.where(self.unbounded, -np.inf, ends.min(0))
        high = np.where(self.unbounded, np.inf, ends.max(0))
        return np.maximum(low, self.chart.lower), np.minimum(high, self.chart.upper)


class Ellipsoids(ConfidenceSet):
    def __init__(
        self, names: Sequence[str], level: float, method: str, parts: Sequence[Ellipsoid]
    ) -> None:
        super().__init__(names, level, method)
        self._parts = parts

    def _holds(self, theta: Floats) -> bool:
        return any(part.holds(theta) for part in self._parts)

    def _extent(self) -> tuple[Floats, Floats]:
        lows, highs = zip(*(part.extent() for part in self._parts), strict=True)
        return np.min(lows, 0), np.max(highs, 0)


def competing(minima: Sequence[Minimum], level: float) -> list[Minimum]:
    """The minima that a set of this level takes in."""
    return [each for each in minima if each.p_value > (1 - level) / 2]


def default_set(names: Sequence[str], minima: Sequence[Minimum], level: float) -> Ellipsoids:
    parts = [Ellipsoid(m, m.chart, m.covariance, level, m.dof) for m in competing(minima, level)]
    return Ellipsoids(names, level, "ellipsoid", parts)


def paper_set(names: Sequence[str], best: Minimum, level: float, with_noise: bool) -> Ellipsoids:
    """In the parameters' own units, with χ². Only C_λ counts simulation noise."""
    natural = best.chart.with_linear(np.ones(len(names), dtype=bool), np.ones(len(names)))
    covariance = best.covariance if with_noise else best.data_covariance
    return Ellipsoids(
        names, level, "paper", [Ellipsoid(best, natural, covariance, level, math.inf)]
    )
