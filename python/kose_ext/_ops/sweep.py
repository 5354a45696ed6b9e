"""A pairwise sum and its gradients in one pass over a geometry's tiles, in plain torch."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import sorted_median
from .geometry import Geometry, Tile, by_products, in_torch, largest_coordinates, pooled, spans
from .problems import GAUSSIAN, MEDIAN, RIESZ, Arrays, Pairs, Wanted
from .profiles import Bounded, Linearised, Power, unit_for
from .tiled import accumulator, full_precision

# Points with no bandwidth to go by are scaled to this size. It leaves room for the squares of short
# distances, and for their slopes.
_SIZE_EXPONENT = 24
_MOST_SHARED = 1 << 22  # pairs over the whole batch, whose median is taken from their one tile


class Sum(NamedTuple):
    """yy Σ_{i<j} u u k(y, y) + yx Σ u v k(y, x) + xx Σ_{i<j} v v k(x, x), of n and m points."""

    n: int
    m: int
    yy: float
    yx: float
    xx: float

    def rows(self) -> int:
        return self.n + (self.m if self.xx else 0)

    def tiles(self, geometry: Geometry) -> Iterable[Tile]:
        left = self.n if self.m and not (self.yy or self.xx) else 0
        for each in spans(self.rows(), self.n + self.m, geometry.room, left):
            yield geometry.measure(*each)

    def coefficients(self, tile: Tile) -> Tensor:
        found, square = tile.matrix.new_full(tile.matrix.shape[1:], self.yx), tile.square()
        top, left = (max(0, self.n - each.start) for each in tile[:2])
        found[:top, :left].fill_(self.yy)
        found[top:, left:].fill_(self.xx)
        if square:  # where each pair stands twice
            found[:, :square].mul_(0.5).diagonal().zero_()
        return found


def added(totals: Arrays, parts: Sequence[Any]) -> Arrays:
    if not totals:
        return parts
    return [a if a is None else a + b for a, b in zip(totals, parts, strict=True)]


def sweep(
    terms: Sum,
    geometry: Geometry,
    tiles: Iterable[Tile],
    kernel: Callable[[Tile], Linearised],
    arrays: Arrays,
    wanted: Wanted,
) -> list[Tensor | None]:
    """The sum, and any wanted gradients of y, x, u, v and then the kernel's parameters. They have
    one batch axis, and know nothing of coordinates that are not finite."""
    weights, values = _pooled_weights(arrays), []
    to_parameters: Arrays = ()
    potentials = None if weights is None else torch.zeros_like(weights, dtype=accumulator(weights))
    for tile in tiles:
        (found, pull_back), upstream = kernel(tile), terms.coefficients(tile)
        found, wide = found * upstream, accumulator(found)
        if weights is not None and potentials is not None:
            own, theirs = weights[:, tile.rows, None], weights[:, None, tile.columns]
            potentials[:, tile.rows] += (found * theirs).sum(2)
            potentials[:, tile.columns] += (found * own).sum(1)
            upstream = upstream * own * theirs
        else:
            values.append(found.sum(2).sum(1, dtype=wide))
        if any(wanted[:2]) or any(wanted[4:]):
            slopes, *parts = pull_back(upstream)
            to_parameters = added(to_parameters, parts)
            if any(wanted[:2]) and slopes is not None:
                geometry.pull(tile, slopes)
    to_weights: Arrays = None, None
    if weights is not None and potentials is not None:
        values = [(weights * potentials).sum(1) / 2]
        to_weights = potentials.to(weights.dtype).tensor_split([terms.n], 1)
    value = values[0] if len(values) == 1 else torch.stack(values).sum(0)
    found_all = [*geometry.gradients(), *to_weights, *to_parameters]
    return [value, *(found_all[k] if want else None for k, want in enumerate(wanted))]


def _pooled_weights(arrays: Arrays) -> Tensor | None:
    if arrays[2] is None and arrays[3] is None:
        return None
    pairs = [(a, b) for a, b in zip(arrays[:2], arrays[2:4], strict=True) if a is not None]
    weights = torch.cat([torch.ones_like(a[..., 0]) if b is None else b for a, b in pairs], -1)
    return weights.reshape(-1, weights.shape[-1])


def shares_median(pairs: Pairs, y: Tensor, x: Tensor) -> bool:
    size = y.shape[-2] + x.shape[-2]
    return by_products(pairs.family, y) and y.shape[:-2].numel() * size**2 <= _MOST_SHARED


def _bandwidths(pairs: Pairs, like: Tensor) -> Tensor:
    """For each entry, in the widest float."""
    if pairs.bandwidths is None:
        return like.new_full(like.shape, pairs.parameter, dtype=accumulator(like))
    return pairs.bandwidths.flatten().to(accumulator(like))


def _multiples(bandwidths: Tensor, times: Sequence[float], may_wait: bool) -> Tensor:
    """(batch, 1, count). Copying the factors saves launches, but makes a GPU's host wait."""
    if may_wait and len(times) > 1:
        return bandwidths[:, None, None] * bandwidths.new_tensor(times)
    each = [bandwidths[:, None, None] * factor for factor in times]
    return each[0] if len(each) == 1 else torch.cat(each, 2)


def pair_sums(pairs: Pairs, arrays: Arrays, wanted: Wanted) -> list[Tensor]:
    """The backends' operation of that name."""
    y, x = arrays[:2]
    assert y is not None
    if not y.numel():
        given = (a for a, want in zip(arrays, wanted, strict=True) if want and a is not None)
        return [y.new_empty(y.shape[:-2]), *map(torch.empty_like, given)]
    terms = Sum(y.shape[-2], 0 if x is None else x.shape[-2], pairs.yy, pairs.yx, pairs.xx)
    points, times = pooled(y, x), pairs.times or [1.0]
    largest = largest_coordinates(points)
    if pairs.family == RIESZ or pairs.parameter == MEDIAN:
        unit = unit_for(largest, _SIZE_EXPONENT)
    else:
        bandwidths = _bandwidths(pairs, largest)
        unit = unit_for((bandwidths * math.sqrt(min(times) * max(times))).to(y.dtype))
        bandwidths = bandwidths * unit
    unit = unit + 0 * largest  # which spoils the whole of an entry that is not finite
    geometry = in_torch(pairs.family, points * unit[:, None, None], terms.n, wanted[:2])

    with full_precision(y.device):
        tiles = terms.tiles(geometry)
        if pairs.parameter == MEDIAN:
            everything = slice(0, points.shape[1])
            tiles = [tile := geometry.measure(everything, everything)]
            bandwidths = sorted_median.of_matrix(tile.matrix, taxicab=False)
            times = [each / (math.sqrt(2) if pairs.family == GAUSSIAN else 1) for each in times]
        if pairs.family == RIESZ:
            kernel = Power(pairs.parameter).linearised([], [])
        else:
            mixed = _multiples(bandwidths, times, by_products(pairs.family, y)).to(y.dtype)
            kernel = Bounded(pairs.family, pairs.power).linearised([mixed], [False])
        found = sweep(terms, geometry, tiles, lambda tile: kernel(tile.matrix), arrays, wanted)

    # These undo the unit.
    factors: Arrays = None, *[unit[:, None, None]] * 2, None, None
    if pairs.family == RIESZ:
        scale = unit.to(accumulator(y)) ** -pairs.parameter
        factors = scale, *[(scale * unit)[:, None, None]] * 2, *[scale[:, None]] * 2
    results = [
        a if b is None else a * b for a, b in zip(found, factors, strict=True) if a is not None
    ]
    return [a.to(y.dtype).contiguous().view(y.shape[:-2] + a.shape[1:]) for a in results]
