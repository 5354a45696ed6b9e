"""The table of runs: all that a fit without gradients remembers."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from ..._checks import TINY, Floats
from ..data.dependence import products
from .design import Design

_MOST_AT_A_POINT = 32  # more runs count as further points, so that their spread shows their noise


def tamed(draws: Floats, data: Floats) -> Floats:
    """A draw 10⁸ data ranges away acts as any further one, whose rounding would swamp all."""
    reach = 1e8 * (np.ptp(data) or 1)
    draws = draws * (np.abs(draws) > 1e-100 * reach)  # no one can divide by smaller gaps
    return np.where(np.isfinite(draws), draws.clip(data.min() - reach, data.max() + reach), np.nan)


@dataclass(frozen=True)
class Runs:
    """Valid runs, oldest first."""

    theta: Floats  # (n, p)
    rows: np.ndarray  # (n,): a row of the data whose conditions each has
    draws: Floats  # (n, d), as they are scored
    points: np.ndarray  # (n,): a number that consecutive runs at one θ share

    @classmethod
    def of(cls, theta: Floats, rows: np.ndarray, draws: Floats) -> "Runs":
        """It leaves out those that failed."""
        index = np.arange(len(theta))
        new = np.diff(theta, axis=0, prepend=np.nan).any(1)
        places = index - np.maximum.accumulate(index * new)
        points = np.cumsum(places % _MOST_AT_A_POINT == 0) - 1
        return cls(theta, rows, draws, points).only(np.isfinite(draws.sum(1)))

    @classmethod
    def none(cls, p: int, d: int) -> "Runs":
        return cls.of(np.empty((0, p)), np.empty(0, int), np.empty((0, d)))

    def __len__(self) -> int:
        return len(self.theta)

    def __add__(self, other: "Runs") -> "Runs":
        first = (self.points.max(initial=-1) + 2) // 2 * 2  # even, which keeps pairs together
        pairs = (self.theta, other.theta), (self.rows, other.rows), (self.draws, other.draws)
        theta, rows, draws = map(np.concatenate, pairs)
        return Runs(theta, rows, draws, np.append(self.points, first + other.points))

    def only(self, chosen: np.ndarray | slice) -> "Runs":
        return Runs(*(getattr(self, each.name)[chosen] for each in fields(self)))

    @cached_property
    def firsts(self) -> np.ndarray:
        """The index of each point's first run."""
        return np.flatnonzero(np.diff(self.points, prepend=-1))

    @cached_property
    def halves(self) -> np.ndarray:
        """Which half of the table each run is in, 0 or 1. Opposite points share one."""
        return self.points // 2 % 2

    def twins(self, values: Floats) -> Floats:
        """The differences in values (n, k) between neighbouring runs at one point and row."""
        alike = (np.diff(self.points) == 0) & (np.diff(self.rows) == 0)
        return np.diff(values, axis=0)[alike]

    def distances(self, design: Design) -> Floats:
        """From its centre, in its widths. They are infinite at other whole values."""
        lengths = np.linalg.norm(design.offsets(self.theta), axis=1)
        return np.where(design.holds(self.theta) & np.isfinite(lengths), lengths, np.inf)

    def worth(self, design: Design) -> float:
        """Their number, or less if they are too close to its centre to show all its slopes."""
        offsets = design.offsets(self.theta)
        spreads = np.linalg.eigvalsh(products(offsets, offsets)).clip(TINY)
        return min(len(self), 1.5 / np.mean(1 / spreads))

    def near(self, design: Design, least: int = 0) -> "Runs":
        """Those within its reach, or if those are fewer than `least`, so many of the nearest."""
        distances = self.distances(design)
        nearest = np.sort(distances[distances < np.inf])[:least].max(initial=0)
        return self.only(distances <= max(nearest, design.radius + 0.2))
