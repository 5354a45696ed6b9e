"""Confidence sets made of ellipsoids."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..._checks import TINY, Floats
from ...models.parameter import SHARE_ROUNDING, as_point
from .minimum import Minimum
from .space import Link, complement

Intervals = dict[str, tuple[float, float]]

LEVEL = 0.95  # of summaries, plots and warnings, and of a bent axis's saved ends
# Points around a drawn ring, rings along a bent axis, and points along it that give its extent
# to about 1e-5.
_RING_POINTS, _RINGS, _SPINE_POINTS = 120, 41, 401
_ROUNDING, _NO_WIDTH = 1e-6, 1e-15  # of a whole number, and of the largest variance


def hotelling(level: float, rank: int, dof: float) -> float:
    """The quantile of Hotelling's T², which tends to χ²'s as `dof` grows."""
    from scipy import special

    if rank == 0:
        return 0.0
    if dof == math.inf:
        return float(special.chdtri(rank, 1 - level))
    spare = max(dof - rank + 1, 1.0)
    return float(rank * (spare + rank - 1) / spare * special.fdtri(rank, spare, level))


def fixed_values(names: Sequence[str], minimum: Minimum) -> dict[str, float]:
    return dict(itertools.compress(zip(names, minimum.theta.tolist(), strict=True), minimum.fixed))


class ConfidenceSet:
    """A set of parameter values. `{"name": value, ...} in region` tests a point.

    Attributes:
        level: The chance that it holds the best-fitting parameters.
        method: How it was made, such as "ellipsoid".
    """

    def __init__(
        self, names: Sequence[str], level: float, method: str, fixed: dict[str, float] | None = None
    ) -> None:
        self._names, self.level, self.method = tuple(names), level, method
        self._fixed = fixed or {}  # which a point need not have

    def _holds(self, theta: Floats) -> bool:
        raise NotImplementedError

    def _extent(self) -> tuple[Floats, Floats]:
        raise NotImplementedError

    def __contains__(self, theta: Mapping[str, Any]) -> bool:
        return self._holds(as_point(self._names, theta, self._fixed))

    @property
    def intervals(self) -> Intervals:
        """Each parameter's least and greatest value in the set, as `(low, high)` by name. These
        intervals hold all at once.
        """
        ends = zip(self._names, *self._extent(), strict=True)
        return {name: (float(low), float(high)) for name, low, high in ends}

    def __repr__(self) -> str:
        ends = ", ".join(f"{name}: [{a:.6g}, {b:.6g}]" for name, (a, b) in self.intervals.items())
        return f"<{100 * self.level:g}% {self.method} set: {ends}>"


def _along(count: int) -> Floats:
    """From −1 to 1, closer together at the ends, where an ellipsoid narrows fastest."""
    return np.sin(np.linspace(-math.pi / 2, math.pi / 2, count))


def _ring(shape: Floats) -> Floats:
    squares, axes = np.linalg.eigh(shape)
    angles = np.linspace(0, 2 * math.pi, _RING_POINTS)
    return np.stack([np.cos(angles), np.sin(angles)], 1) * np.sqrt(squares.clip(min=0)) @ axes.T


class Ellipsoid:
    """In a link's coordinates, and without end along the flat directions. Its level holds for so
    many functions of the parameters at once as its `rank`: by default, for all."""

    def __init__(
        self,
        minimum: Minimum,
        link: Link,
        covariance: Floats,
        level: float,
        dof: float,
        rank: int | None = None,
    ) -> None:
        # `covariance` and the flat directions are in the minimum's own link.
        self.link, self.unbounded, self.minimum = link, minimum.unbounded, minimum
        self.centre = link.coordinates(minimum.theta)
        self.stretch = minimum.link.slope(minimum.w) / link.slope(self.centre)
        self.held, self._shares, self.theta = minimum.held, minimum.shares, minimum.theta
        bound = np.vstack(
            [np.diag(self.held)[self.held], self._shares * minimum.link.slope(minimum.w)]
        )
        self._known = complement(np.hstack([minimum.flat, bound.T]))
        self.shape = covariance * hotelling(level, rank or self._known.shape[1], dof)

    def _allows(self, theta: Floats) -> bool:
        values = self.link.rounded(np.where(self.held, self.theta, theta))
        sums = np.abs(self._shares @ (theta - self.theta)) <= SHARE_ROUNDING
        return self.link.allows(theta) and bool((values == theta).all() and sums.all())

    def holds(self, theta: Floats) -> bool:
        if not self._allows(theta):
            return False
        offset = (self.link.coordinates(theta) - self.centre) / self.stretch
        if not np.isfinite(offset).all():
            return bool(self.unbounded[~np.isfinite(offset)].all())
        offset = offset @ self._known
        return bool(offset @ np.linalg.solve(self._known.T @ self.shape @ self._known, offset) <= 1)

    def shadow(self, pair: list[int]) -> Iterator[Floats]:
        """Polygons, in the units of two parameters, that together are the set's projection."""
        from scipy.spatial import ConvexHull

        for rings in itertools.pairwise(self._slices(pair)):
            points = np.concatenate(rings)
            hull = points[
                ConvexHull(points / (np.ptp(points, axis=0) + TINY), qhull_options="QJ").vertices
            ]
            w = np.tile(self.centre, (len(hull), 1))
            w[:, pair] += hull * self.stretch[pair]
            yield self.link.theta(self.link.clip(w))[:, pair]

    def _slices(self, pair: list[int]) -> list[Floats]:
        """Rings of offsets in two coordinates, from one end of the set to the other."""
        return [_ring(self.shape[pair][:, pair])] * 2

    def _offsets(self, ball: Floats) -> Floats:
        squares, axes = np.linalg.eigh(self.shape)
        return ball * np.sqrt(squares * (squares > _NO_WIDTH * squares[-1])) @ axes.T

    def at(self, ball: Floats) -> Floats:
        """The θ that stand for points (k, p) of the unit ball."""
        return self.moved(self._offsets(ball))

    def moved(self, offsets: Floats) -> Floats:
        """The θ at these from the centre, within the bounds."""
        w = self.link.clip(self.centre + offsets * self.stretch)
        theta = self.link.rounded(self.link.theta(w))
        theta = np.where(self.held | ~offsets.any(1, keepdims=True), self.theta, theta)
        for group in self._shares:
            theta[:, group] *= self.theta[group].sum() / theta[:, group].sum(1, keepdims=True)
        return theta

    def _reach(self, directions: Floats) -> Floats:
        """How far the set goes from its centre along each row."""
        return np.sqrt(np.einsum("kp,pq,kq->k", directions, self.shape, directions).clip(0))

    def extent(self) -> tuple[Floats, Floats]:
        axes = np.eye(len(self.centre))
        reach = np.array([-self._reach(-axes), self._reach(axes)])
        ends = self.link.theta(self.centre + reach * self.stretch)
        low = np.where(self.unbounded, -np.inf, ends.min(0))
        high = np.where(self.unbounded, np.inf, ends.max(0))
        low, high = np.maximum(low, self.link.lower), np.minimum(high, self.link.upper)
        inwards = np.ceil(low - _ROUNDING), np.floor(high + _ROUNDING)
        low, high = np.where(self.link.integer, inwards, (low, high))
        return low, high


class BentEllipsoid(Ellipsoid):
    """Its longest axis runs along two half-parabolas, to the minimum's `ends`."""

    def __init__(self, minimum: Minimum, level: float, rank: int | None = None) -> None:
        super().__init__(minimum, minimum.link, minimum.covariance, level, minimum.dof, rank)
        assert minimum.ends is not None
        moves = np.eye(len(self.held))[:, ~self.held]
        squares, axes = np.linalg.eigh(moves.T @ self.shape @ moves)
        axes = moves @ axes
        self._axis, self._across = axes[:, -1], axes[:, :-1] * np.sqrt(squares[:-1])
        # The ends are for `LEVEL`. Departures from the plain axis grow as the square of its length.
        ratio = math.sqrt(
            hotelling(level, rank or len(squares), minimum.dof)
            / hotelling(LEVEL, len(squares), minimum.dof)
        )
        along = minimum.ends @ self._axis
        ends, along = minimum.ends[np.argsort(along)], np.sort(along)  # below, then above
        plain = math.sqrt(squares[-1])
        self._lengths = np.maximum(plain + (np.abs(along) - plain / ratio) * ratio**2, plain / 2)
        self._bends = (ends - np.outer(along, self._axis)) * ((self._lengths / along) ** 2)[:, None]

    def spine(self, t: Floats) -> Floats:
        """Offsets from the centre, for t from −1 to 1."""
        side = (t > 0).astype(int)
        return np.outer(t * self._lengths[side], self._axis) + (t * t)[:, None] * self._bends[side]

    def _offsets(self, ball: Floats) -> Floats:
        return self.spine(ball[:, -1]) + ball[:, -1 - self._across.shape[1] : -1] @ self._across.T

    def holds(self, theta: Floats) -> bool:
        offset = self.link.coordinates(theta) - self.centre
        if not (np.isfinite(offset).all() and self._allows(theta)):
            return False
        along = offset @ self._axis
        t = np.array([along / self._lengths[int(along > 0)]])
        across = (offset - self.spine(t)[0]) @ self._across / np.square(self._across).sum(0)
        return bool(t @ t + across @ across <= 1)

    def _slices(self, pair: list[int]) -> list[Floats]:
        ring, t = _ring(self._across[pair] @ self._across[pair].T), _along(_RINGS)
        return [
            centre + math.sqrt(1 - at * at) * ring
            for at, centre in zip(t, self.spine(t)[:, pair], strict=True)
        ]

    def _reach(self, directions: Floats) -> Floats:
        t = _along(_SPINE_POINTS)
        width = np.outer(np.sqrt(1 - t * t), np.linalg.norm(directions @ self._across, axis=1))
        return (self.spine(t) @ directions.T + width).max(0)


class Ellipsoids(ConfidenceSet):
    def __init__(
        self, names: Sequence[str], level: float, method: str, parts: Sequence[Ellipsoid]
    ) -> None:
        super().__init__(names, level, method, fixed_values(names, parts[0].minimum))
        self._parts = parts

    def _holds(self, theta: Floats) -> bool:
        return any(part.holds(theta) for part in self._parts)

    def _extent(self) -> tuple[Floats, Floats]:
        lows, highs = zip(*(part.extent() for part in self._parts), strict=True)
        return np.min(lows, 0), np.max(highs, 0)


def ellipsoids(minima: Sequence[Minimum], level: float, rank: int | None = None) -> list[Ellipsoid]:
    """The parts of the default set."""
    return [
        Ellipsoid(each, each.link, each.covariance, level, each.dof, rank)
        if each.ends is None
        else BentEllipsoid(each, level, rank)
        for each in minima
        if each.competes(level)
    ]


def sampled(minima: Sequence[Minimum], n: int, rng: np.random.Generator) -> Floats:
    """(n, p), from a t distribution on each part of the default set, whose central intervals are
    then its own. A rival's weight is the two-sided p-value of its being as good as the best."""
    parts = ellipsoids(minima, LEVEL, rank=1)
    weights = np.array([min(1, 2 * each.minimum.p_value) for each in parts])
    chosen = rng.choice(len(parts), n, p=weights / weights.sum())
    found = np.empty((n, len(minima[0].w)))
    for k, part in enumerate(parts):
        dof, ball = part.minimum.dof, rng.normal(size=found[chosen == k].shape)
        sizes = rng.chisquare(dof, (len(ball), 1)) / dof if dof < math.inf else 1
        found[chosen == k] = part.at(ball / np.sqrt(sizes * hotelling(LEVEL, 1, dof)))
    return found


def paper_ellipsoid(best: Minimum, level: float, with_noise: bool) -> Ellipsoid:
    """In the parameters' own units, with χ². Only C_λ counts simulation noise."""
    covariance = best.covariance if with_noise else best.data_covariance
    return Ellipsoid(best, best.link.identity(), covariance, level, math.inf)
