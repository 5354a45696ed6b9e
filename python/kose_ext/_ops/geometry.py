"""Tiles of distances or dot products in plain torch, and the points' gradient from a tile's.

The two sets of points count as one list, y first, with one batch axis. A tile's rows are a run of
those points. Only the upper triangle is needed, so its columns are later points, perhaps after the
rows' own.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .problems import DOT, LAPLACIAN
from .tiled import accumulator

_IN_A_TILE = 1 << 19  # numbers over the whole batch, so that a few tiles fit a CPU's cache
_GPU_TIMES = 16  # so that a launch has enough to do
LEAST_PAIRS = 1 << 10  # of each entry in a tile of products, however large the batch
# A tile on the diagonal does its pairs twice, so there are this many bands of rows, unless they
# would be too low for the BLAS to run at its best.
_BANDS, _LEAST_HEIGHT = 5, 384
WIDEST_BY_DIFFERENCES = 4  # with no more coordinates, many pairs are close

CLOSE = 1 / 16  # of |a|² + |b|²: below it, a product loses over four bits of a squared distance
_MOST_NORMS = 3.1  # |a|² + |b|² of so close a pair is at most this many times |a|²
_CENTRE_SAMPLE = 8  # points, whose mean is near enough to the middle
_MOST_GATHERED = 1 << 20  # coordinates of close pairs at once
_LONGEST_PRODUCT = 4096  # coordinates in one call of the BLAS, which may add them in one chain
# A tile with more than this share of close pairs is quicker to do again in float64.
_MANY_CLOSE, _SPARE_DIGITS = 1 / 128, 2.0**-24

Indices = Sequence[Tensor]  # the entries, rows and columns of some pairs in a tile


class Tile(NamedTuple):
    rows: slice
    columns: slice
    matrix: Tensor  # (batch, rows, columns)
    kept: Any = None  # what its geometry needs again

    def square(self) -> int:
        """How many of the columns are the rows themselves."""
        return self.matrix.shape[1] if self.rows.start == self.columns.start else 0


def pooled(y: Tensor, x: Tensor | None) -> Tensor:
    points = y if x is None else torch.cat([y, x], -2)
    return points.reshape(points.shape[:-2].numel(), *points.shape[-2:])


def spans(rows: int, size: int, room: float, left: int = 0) -> list[tuple[slice, slice]]:
    """Tiles of about `room` pairs, for the first rows of a list against the same or later points.
    With `left`, which must be past the rows, the columns are only those from there."""
    if rows * (size - left) <= room:
        return [(slice(0, rows), slice(left, size))]
    tallest = min(math.sqrt(room), max(_LEAST_HEIGHT, size / _BANDS))
    height = math.ceil(rows / math.ceil(rows / tallest))
    length = max(height, int(room / height))
    return [
        (slice(top, min(rows, top + height)), slice(first, min(size, first + length)))
        for top in range(0, rows, height)
        for first in range(max(top, left), size, length)
    ]


class Geometry:
    """`room` is how many of an entry's pairs suit a tile. The points in `wanted` get gradients."""

    room: float

    def measure(self, rows: slice, columns: slice) -> Tile:
        raise NotImplementedError

    def pull(self, tile: Tile, slopes: Tensor) -> None:
        """Takes the gradient in a tile, which must be symmetric where the tile is, with zeros for
        the self-pairs. It may be overwritten."""
        raise NotImplementedError

    def gradients(self) -> list[Tensor | None]:
        """Of y and x, once every tile has been pulled."""
        raise NotImplementedError

    def finite(self) -> Tensor:
        """For each entry, 1, or NaN if a coordinate is not finite."""
        raise NotImplementedError


class _InTorch(Geometry):
    def __init__(self, points: Tensor, n: int, wanted: Sequence[bool]) -> None:
        self.points, self._n, self._wanted = points, n, wanted
        self._first, self._last = 0 if wanted[0] else n, points.shape[1] if wanted[1] else n
        self._numbers = _IN_A_TILE * (1 if points.is_cpu else _GPU_TIMES) / max(1, len(points))
        self.room = max(LEAST_PAIRS, self._numbers)

    @functools.cached_property
    def _field(self) -> Tensor:
        return torch.zeros_like(self.points[:, self._first : self._last])

    def _sides(self, tile: Tile, slopes: Tensor) -> Iterator[tuple[slice, Tensor, slice]]:
        """For the rows, and then for the later columns, if any are wanted: their place in the
        field, their slopes, and the points that those lead to."""
        (rows, columns), square = tile[:2], tile.square()
        if square:
            slopes[..., :square].mul_(2)
        later = slice(columns.start + square, columns.stop), slopes[..., square:].mT, rows
        for own, each, others in (rows, slopes, columns), later:
            start, stop = max(own.start, self._first), min(own.stop, self._last)
            if start < stop:
                place = slice(start - self._first, stop - self._first)
                yield place, each[:, start - own.start : stop - own.start], others

    def _total(self) -> Tensor:
        return self._field

    def gradients(self) -> list[Tensor | None]:
        if not any(self._wanted):
            return [None, None]
        total, cut = self._total(), self._n - self._first
        parts = total[:, :cut], total[:, cut:]
        return [part if want else None for part, want in zip(parts, self._wanted, strict=True)]

    @functools.cached_property
    def _finite(self) -> Tensor:
        return 1 + 0 * largest_coordinates(self.points)

    def finite(self) -> Tensor:
        return self._finite


def largest_coordinates(points: Tensor) -> Tensor:
    if points.is_cpu:  # where the norm is several times slower
        return torch.maximum(points.amax((-2, -1)), -points.amin((-2, -1)))
    return torch.linalg.vector_norm(points, math.inf, (-2, -1))


class Dots(_InTorch):
    def measure(self, rows: slice, columns: slice) -> Tile:
        return Tile(rows, columns, self.points[:, rows] @ self.points[:, columns].mT)

    def pull(self, tile: Tile, slopes: Tensor) -> None:
        for place, each, others in self._sides(tile, slopes):
            self._field[:, place].baddbmm_(each, self.points[:, others])


class Differences(_InTorch):
    """Squared Euclidean distances, or L₁ ones. Nothing cancels, and nothing is read back."""

    def __init__(self, points: Tensor, n: int, wanted: Sequence[bool], taxicab: bool) -> None:
        if points.shape[2] <= points.shape[1]:  # torch is quickest along the longer axis
            points = points.mT.contiguous().mT
        super().__init__(points, n, wanted)
        self._taxicab, self.room = taxicab, max(1, self._numbers / points.shape[2])

    def measure(self, rows: slice, columns: slice) -> Tile:
        a, b = self.points[:, rows], self.points[:, columns]
        if self.points.stride(1) == 1:
            deltas = (a.mT.unsqueeze(3) - b.mT.unsqueeze(2)).movedim(1, 3)
        else:
            deltas = a.unsqueeze(2) - b.unsqueeze(1)
        lengths = deltas.abs() if self._taxicab else deltas.square()
        return Tile(rows, columns, lengths.sum(3), deltas)

    def pull(self, tile: Tile, slopes: Tensor) -> None:
        directions = tile.kept.sign() if self._taxicab else tile.kept
        sides = (tile.rows, 2, 1), (tile.columns, 1, -1)
        terms, times = directions * slopes.unsqueeze(3), 1 if self._taxicab else 2
        for own, axis, sign in sides:
            start, stop = max(own.start, self._first), min(own.stop, self._last)
            if start < stop:
                sums = terms.narrow(3 - axis, start - own.start, stop - start).sum(axis)
                place = slice(start - self._first, stop - self._first)
                self._field[:, place].add_(sums, alpha=sign * times)


class Products(_InTorch):
    """Squared distances as |a|² + |b|² − 2 a·b of centred points. That loses the distance of two
    that are `close` beside their centre, so those pairs are found and done again."""

    def __init__(self, points: Tensor, n: int, wanted: Sequence[bool], close: float = CLOSE):
        super().__init__(points, n, wanted)
        sample = points[:, :: 1 + (points.shape[1] - 1) // _CENTRE_SAMPLE]
        self.centred, self._close = points - sample.mean(1, keepdim=True), close
        self._parts = self.centred.split(_LONGEST_PRODUCT, 2)
        self._wide: Products | None = None
        self._cleared: set[tuple[int, ...]] = set()  # tiles that were seen to have no close pair

    @functools.cached_property
    def _norms(self) -> Tensor:
        return self.centred.square().sum(2)

    @functools.cached_property
    def _slope_sums(self) -> Tensor:
        return self._field.new_zeros(self._field.shape[:2])

    def deltas(self, tile: Tile, close: Indices) -> Iterator[tuple[Indices, Tensor]]:
        """The pairs and their differences, some at a time."""
        a, b = self.points[:, tile.rows], self.points[:, tile.columns]
        count = 1 + _MOST_GATHERED // a.shape[2]
        for entries, i, j in zip(*(each.split(count) for each in close), strict=True):
            yield (entries, i, j), a[entries, i] - b[entries, j]

    def _is_clear(self, tile: Tile) -> bool:
        """A quick test that most tiles pass. A NaN may be only an overflow, and so fails it."""
        place = tile.rows.start, tile.rows.stop, tile.columns.start, tile.columns.stop
        if place not in self._cleared:
            bounds = self._norms[:, tile.rows]
            if tile.matrix.amin(2).sub_(bounds, alpha=_MOST_NORMS * self._close).amin().item() > 0:
                self._cleared.add(place)
        return place in self._cleared

    def unrepaired(self, rows: slice, columns: slice, every_entry: bool = True) -> Tile:
        """It keeps its close pairs, or () if it has none: of every entry, or of the finite ones."""
        own, theirs = self._norms[:, rows, None], self._norms[:, None, columns]
        tile = Tile(rows, columns, own + theirs, ())
        for part in self._parts:
            tile.matrix.baddbmm_(part[:, rows], part[:, columns].mT, alpha=-2)
        self_pairs = tile.matrix.diagonal(0, 1, 2).fill_(math.inf) if tile.square() else None
        if not self._is_clear(tile):
            close = (tile.matrix > (own + theirs).mul_(self._close)).logical_not_()
            if square := tile.square():  # where the BLAS need not round a pair alike both times
                close[..., :square] |= close[..., :square].mT.clone()
                close.diagonal(0, 1, 2).zero_()
            if not every_entry:
                close &= self._finite.isfinite()[:, None, None]
            tile = tile._replace(kept=close.nonzero(as_tuple=True))
        if self_pairs is not None:
            self_pairs.zero_()
        return tile

    def repaired(self, tile: Tile) -> Tile:
        for pairs, deltas in self.deltas(tile, tile.kept):
            tile.matrix[pairs] = deltas.square_().sum(1)
        return tile

    def measure(self, rows: slice, columns: slice) -> Tile:
        tile, wide = self.unrepaired(rows, columns, False), accumulator(self.points)
        if not tile.kept:
            return tile
        if len(tile.kept[0]) <= _MANY_CLOSE * tile.matrix.numel() or self.points.dtype == wide:
            return self.repaired(tile)
        if self._wide is None:
            close = self._close * _SPARE_DIGITS
            self._wide = Products(self.points.to(wide), self._n, self._wanted, close)
        again = self._wide.measure(rows, columns)
        return Tile(rows, columns, again.matrix.to(self.points.dtype), again)

    def pull(self, tile: Tile, slopes: Tensor) -> None:
        """Σ s (a − b) = a Σ s − Σ s b."""
        if isinstance(tile.kept, Tile):
            assert self._wide is not None
            self._wide.pull(tile.kept, slopes.to(tile.kept.matrix.dtype))
            return
        for (entries, i, j), deltas in self.deltas(tile, tile.kept):
            pulls = deltas.mul_(slopes[entries, i, j, None])
            slopes[entries, i, j] = 0
            for own, times in (i + tile.rows.start, 2), (j + tile.columns.start, -2):
                inside = (own >= self._first) & (own < self._last)
                places = entries[inside], own[inside] - self._first
                self._field.index_put_(places, times * pulls[inside], accumulate=True)
        for place, each, others in self._sides(tile, slopes):
            self._field[:, place].baddbmm_(each, self.centred[:, others], alpha=-2)
            self._slope_sums[:, place].add_(each.sum(2))

    def _total(self) -> Tensor:
        own = self.centred[:, self._first : self._last]
        total = self._field.addcmul_(own, self._slope_sums.unsqueeze(2), value=2)
        return total if self._wide is None else total.add_(self._wide._total())


def in_torch(
    family: int, points: Tensor, n: int, wanted: Sequence[bool], close: float = CLOSE
) -> _InTorch:
    """For `pooled` points, of which the first n are y."""
    if family == DOT:
        return Dots(points, n, wanted)
    if by_products(family, points) and points.shape[1] > 1:
        return Products(points, n, wanted, close)
    return Differences(points, n, wanted, family == LAPLACIAN)


def by_products(family: int, points: Tensor) -> bool:
    """Finding the close pairs reads a value back, which a CUDA graph cannot hold."""
    if points.is_cuda and torch.cuda.is_current_stream_capturing():
        return False
    return family != LAPLACIAN and points.shape[-1] > WIDEST_BY_DIFFERENCES
