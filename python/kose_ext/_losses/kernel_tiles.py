"""Sums of one kernel matrix under many labellings. Each tile above the diagonal is made once, and
goes through one matrix product with them all."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._general.matrices import of_custom
from .._ops.problems import GAUSSIAN, LAPLACIAN, RIESZ, Score
from .._ops.tiled import accumulator
from ..kernels import Custom
from .permutations import Labels, Sums

_ROWS, _COLUMNS = 256, 1024  # a tile that stays in a CPU's cache
_GPU_TIMES = 8  # each way, so that a launch has enough to do
_WIDEST_BY_DIFFERENCES = 4  # with no more coordinates, a product saves nothing
# Products lose more than 8 bits of a squared distance below this share of |a|² + |b|².
_CLOSE = 2.0**-8
_MOST_REDONE = 1 << 22  # coordinates of close pairs that are gathered at once
_CENTRE_SAMPLE = 15
_WIDEST_RANGE = 2.0**125  # of coordinates in their unit, so that float32 holds their differences
_MOST_SCANNED = 1 << 18  # labels at once, which then stay in cache


class _Distances:
    """Squared Euclidean distances, or L₁ ones, among points in random order."""

    def __init__(self, points: Tensor, taxicab: bool, length: float) -> None:
        # A power of two keeps the squares near `length` in range, and rounds nothing.
        exponent = math.frexp(length)[1]
        self.unit = 2.0 ** max(-120, min(120, exponent)) if abs(exponent) > 16 else 1.0
        self._points, self._taxicab = points if self.unit == 1 else points / self.unit, taxicab
        self._centred = self._points - self._points[:_CENTRE_SAMPLE].median(0).values
        self._norms = self._centred.square().sum(1)

    def __call__(self, rows: slice, columns: slice) -> Tensor:
        a, b = self._points[rows], self._points[columns]
        if self._taxicab:
            return torch.cdist(a, b, 1)
        if a.shape[1] <= _WIDEST_BY_DIFFERENCES:
            found = a.new_zeros(len(a), len(b))
            for own, theirs in zip(a.T, b.T.contiguous(), strict=True):
                delta = own[:, None] - theirs
                found.addcmul_(delta, delta)
            return found
        own, theirs = self._norms[rows, None], self._norms[columns]
        found = (own + theirs).addmm_(self._centred[rows], self._centred[columns].T, alpha=-2)
        if rows.start == columns.start:
            found.diagonal().fill_(torch.finfo(a.dtype).max)  # no self-pair is used
        if found.amin() > _CLOSE * (own.amax() + theirs.amax()):
            return found
        # A product that has overflowed is done again too.
        i, j = (found > _CLOSE * own + _CLOSE * theirs).logical_not_().nonzero().T
        if len(i) * a.shape[1] > _MOST_REDONE:
            return torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist").square_()
        found[i, j] = (a[i] - b[j]).square_().sum(1)
        return found


def _kernel(distances: Tensor, score: Score, parameters: Sequence[float], unit: float) -> Tensor:
    """Up to a constant factor. The last kernel overwrites the distances."""
    if score.family == RIESZ:
        return distances.pow_(parameters[0] / 2)
    total = None
    for k, h in enumerate(parameters):
        rate = unit / h if score.family == LAPLACIAN else unit / h * unit / h
        rate = min(rate, torch.finfo(distances.dtype).max)
        each = distances if k == len(parameters) - 1 else distances.clone()
        if score.family in (GAUSSIAN, LAPLACIAN):
            each.mul_(-rate / 2 if score.family == GAUSSIAN else -rate).exp_()
        else:
            each.mul_(rate).add_(1).pow_(-score.power)
        total = each if total is None else total.add_(each)
    assert total is not None
    return total


def _on_a_line(line: Tensor, labels: Labels) -> Sums:
    """For −½ |x − y|. Each gap between neighbours counts for the pairs on its two sides."""
    ordered, order = line.to(accumulator(line)).sort()
    gaps, size = ordered.diff(), len(line)
    below = torch.arange(1, size, dtype=gaps.dtype, device=gaps.device)
    sides, quadratic, linear = gaps * (size - 2 * below) / 2, [], []
    for part in labels.in_first.split(max(1, _MOST_SCANNED // size)):
        chosen = part.to(line.device).gather(1, order[:-1].expand(len(part), -1))
        balance = chosen.cumsum(1, dtype=gaps.dtype).mul_(size).sub_(below, alpha=labels.n)
        linear.append(-(balance @ sides))
        quadratic.append(balance.square_() @ gaps)
    return Sums(torch.cat(quadratic), torch.cat(linear), -gaps @ (below * (size - below)))


def _tiles_of(
    points: Tensor, score: Score, kernel: Sequence[float] | Custom
) -> tuple[Callable[[slice, slice], Tensor], float]:
    """What makes a tile of these rows and columns, and the factor that it lacks."""
    if isinstance(kernel, Custom):
        own = of_custom(kernel, points)
        return lambda rows, columns: own.tile(points[rows], points[columns], own.parameters), 1
    # A bounded kernel is zero wherever a square overflows, so a far point must not set its unit.
    riesz, largest = score.family == RIESZ, max(float(points.amax()), -float(points.amin()))
    length = largest if riesz else max(min(largest, max(kernel)), largest / _WIDEST_RANGE)
    distances = _Distances(points, score.family == LAPLACIAN, length)
    factor = -(distances.unit ** kernel[0]) / 2 if riesz else 1 / len(kernel)
    return lambda *spans: _kernel(distances(*spans), score, kernel, distances.unit), factor


def labelled_sums(
    points: Tensor, score: Score, kernel: Sequence[float] | Custom, labels: Labels
) -> Sums:
    if score.family == RIESZ and score.parameters[0] == 1 and points.shape[1] == 1:
        return _on_a_line(points[:, 0], labels)
    size, wide = len(points), accumulator(points)
    height, width = (each * (1 if points.is_cpu else _GPU_TIMES) for each in (_ROWS, _COLUMNS))
    tile_of, factor = _tiles_of(points, score, kernel)
    quadratic, linear = points.new_zeros((2, len(labels.in_first)), dtype=wide)
    total = points.new_zeros((), dtype=wide)
    for left in range(0, size, width):
        right = min(size, left + width)
        of_columns = labels.contrasts(slice(left, right), points)
        column_sums = points.new_zeros(right - left, dtype=wide)
        for top in range(0, right, height):
            rows, first = slice(top, min(right, top + height)), max(left, top)
            tile = tile_of(rows, slice(first, right))
            if first == top:
                tile.triu_(1)
            of_rows, row_sums = labels.contrasts(rows, points), tile.sum(1)
            column_sums[first - left :] += tile.sum(0)
            quadratic += (of_columns[:, first - left :] @ tile.T).mul_(of_rows).sum(1)
            linear += of_rows @ row_sums
        linear += of_columns @ column_sums.to(points.dtype)
        total += column_sums.sum()
    return Sums(2 * factor * quadratic, factor * linear, 2 * factor * total)
