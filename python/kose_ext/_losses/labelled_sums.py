"""The sums that the permutation test needs: those of one kernel matrix, under many labellings.

Each tile above the diagonal is made once, and is multiplied by all the labellings together.
"""

import torch
from torch import Tensor

from .._ops.floats import accumulator
from .._ops.problems import RIESZ
from .arguments import Call
from .own_kernels import function_of
from .permutations import Labels
from .sides import Side

_ROWS, _COLUMNS = 256, 1024  # a tile that stays in a CPU's cache
_GPU_TIMES = 8  # each way, so that a launch has enough to do
_MOST_SCANNED = 1 << 18  # labels at once, which then stay in cache


# Over i ≠ j, for each labelling's contrasts b: Σ bᵢ bⱼ k(i, j), Σ bᵢ k(i, j), and Σ k(i, j).
Sums = tuple[Tensor, Tensor, Tensor]


def _contrasts(labels: Labels, points: slice, like: Tensor) -> Tensor:
    """Whole numbers that tell the samples apart, and sum to zero over all the points."""
    part = labels.in_first[:, points].view(torch.uint8).to(like.device, like.dtype)
    return part.mul_(labels.in_first.shape[1]).sub_(labels.n)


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
    return torch.cat(quadratic), torch.cat(linear), -gaps @ (below * (size - below))


def _on_tiles(call: Call, points: Tensor, labels: Labels) -> Sums:
    kernel = function_of(call, Side(call.inputs.y.to(points)), Side(call.inputs.x.to(points)))
    points, size, wide = kernel.scaled(points), len(points), accumulator(points)
    height, width = (each * (1 if points.is_cpu else _GPU_TIMES) for each in (_ROWS, _COLUMNS))
    quadratic, linear = points.new_zeros((2, len(labels.in_first)), dtype=wide)
    total = points.new_zeros((), dtype=wide)
    for left in range(0, size, width):
        right = min(size, left + width)
        of_columns = _contrasts(labels, slice(left, right), points)
        column_sums = points.new_zeros(right - left, dtype=wide)
        for top in range(0, right, height):
            rows, first = slice(top, min(right, top + height)), max(left, top)
            tile = kernel.tile(points[rows], points[first:right], kernel.parameters, None)
            if first == top:
                tile = tile.contiguous()
                tile[:, : len(tile)].triu_(1)
            of_rows, row_sums = _contrasts(labels, rows, points), tile.sum(1)
            column_sums[first - left :] += tile.sum(0)
            quadratic += (of_columns[:, first - left :] @ tile.T).mul_(of_rows).sum(1)
            linear += of_rows @ row_sums
        linear += of_columns @ column_sums.to(points.dtype)
        total += column_sums.sum()
    return 2 * kernel.factor * quadratic, kernel.factor * linear, 2 * kernel.factor * total


def statistics(call: Call, points: Tensor, labels: Labels) -> tuple[Tensor, float]:
    """A `permutations.Method`."""
    on_a_line = call.score.family == RIESZ and call.score.constants[0] == 1 and call.d() == 1
    sums = _on_a_line(points[:, 0], labels) if on_a_line else _on_tiles(call, points, labels)
    n, m, size = labels.n, len(points) - labels.n, len(points)
    within_x, within_y, between = 1 / (n * (n - 1)), 1 / (m * (m - 1)), 1 / (n * m)
    # The three sums' weights follow from writing the first sample's indicator as (b + n) / size.
    found = (within_x + within_y + 2 * between) * sums[0] + 2 * (within_x - within_y) * sums[1]
    found = (found + (1 / (n - 1) + 1 / (m - 1)) * sums[2]) / size**2
    return found, float(sums[2])
