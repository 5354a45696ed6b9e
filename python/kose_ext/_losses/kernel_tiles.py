"""The sums that the permutation test needs: those of one kernel matrix, under many labellings.

Each tile above the diagonal is made once, and is multiplied by all the labellings together.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._general.matrices import of_custom
from .._ops.geometry import in_torch
from .._ops.problems import RIESZ, Score
from .._ops.profiles import Bounded, any_unit_for
from .._ops.tiled import accumulator
from ..kernels import Custom
from .permutations import Labels, Sums

_ROWS, _COLUMNS = 256, 1024  # a tile that stays in a CPU's cache
_GPU_TIMES = 8  # each way, so that a launch has enough to do
# The statistics need fewer digits than a gradient does. Products lose more than 8 bits of a squared
# distance below this share of |a|² + |b|².
_CLOSE = 2.0**-8
_WIDEST_RANGE = 2.0**125  # of coordinates in their unit, so that float32 holds their differences
_MOST_SCANNED = 1 << 18  # labels at once, which then stay in cache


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
    factor, unit = 1.0, 1.0
    if not isinstance(kernel, Custom):
        # A bounded kernel is zero wherever a square overflows, so a far point sets no unit.
        riesz, largest = score.family == RIESZ, max(float(points.amax()), -float(points.amin()))
        length = largest if riesz else max(min(largest, max(kernel)), largest / _WIDEST_RANGE)
        found = any_unit_for(points.new_tensor(length, device="cpu"))
        unit = 1.0 if found is None else float(found)
    geometry = in_torch(score.family, (points * unit)[None], len(points), (False, False), _CLOSE)
    if isinstance(kernel, Custom):
        own = of_custom(kernel, points)
        function = lambda matrix: own.of_matrix(matrix, own.parameters)  # noqa: E731
    elif riesz:
        factor, function = -(unit ** -kernel[0]) / 2, lambda matrix: matrix.pow_(kernel[0] / 2)
    else:
        shortest = torch.finfo(points.dtype).tiny ** 0.5  # whose rate is still finite
        bandwidths = points.new_tensor([[[max(shortest, each * unit) for each in kernel]]])
        of_matrix = Bounded(score.family, score.power).linearised([bandwidths], [False])
        function = lambda matrix: of_matrix(matrix[None])[0][0]  # noqa: E731
    return lambda rows, columns: function(geometry.measure(rows, columns).matrix[0]), factor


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
