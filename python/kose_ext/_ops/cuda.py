"""The CUDA backend, which launches on torch's stream."""

import functools
import math
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from .. import _lib
from .._lib.structs import Context
from . import cuda_products, sorted_line, sorted_median
from .native import Native, _Invocation, _PairCall
from .problems import (
    GAUSSIAN,
    INDEX_LIMIT,
    LAPLACIAN,
    MEDIAN,
    RIESZ,
    Arrays,
    Inputs,
    Pairs,
    Score,
    Wanted,
)
from .scores import ScoreCall

# An estimate. Sorting takes about 40 launches of 10 µs, and then 2 ns a point. The narrow kernel
# takes 8 instructions a pair, or under a picosecond.
_SORT_ABOVE_PAIRS, _SORT_ABOVE_PARTNERS = 2**29, 2048
_FLOAT64_COST = 8  # between an A100's 2 and a consumer GPU's 64
_MOST_MIXED = 16  # kMostMixed in csrc/common/gpu.h
# Mixed bandwidths share the frame of the least, so their ratios squared must suit float32.
_WIDEST_MIXTURE = 2.0**20
_MOST_AXES, _MOST_MEMBERS, _MOST_LONG_MEMBERS, _LONGEST_STRIDE = 6, 64, 16, 2**32
_SHORTEST = 64  # coordinates, below which a warp's sums over its lanes are most of its work


class Cuda(Native):
    def _processors(self, device: torch.device) -> int:
        return processors(device)

    def _run(self, name: str, call: _Invocation | ScoreCall, *arguments: Any) -> None:
        operation = getattr(self.module, name)
        context = Context(call.is_double, processors=self._processors(call.device))
        size, _ = operation(context, *arguments)  # which launches nothing
        with torch.cuda.device(call.device):
            # Torch's allocator reuses this only for later work on the same stream.
            memory = torch.empty(max(1, size), dtype=torch.uint8, device=call.device)
            stream = torch.cuda.current_stream(call.device).cuda_stream
            operation(context._replace(stream=stream, scratch=memory.data_ptr()), *arguments)

    def pair_sums(self, pairs: Pairs, arrays: Arrays, wanted: Wanted) -> list[Tensor]:
        if _prefers_sorting(pairs, arrays):
            return sorted_line.pair_sums(pairs, arrays, wanted)
        if not _mixes(pairs):
            each = [self.pair_sums(pairs.stretched(times), arrays, wanted) for times in pairs.times]
            return [torch.stack(parts).mean(0) for parts in zip(*each, strict=True)]
        times = pairs.times or [1.0]
        ratios = [each / min(times) for each in times]
        if pairs.times and pairs.parameter != MEDIAN:
            pairs = pairs.stretched(min(times))
        assert arrays[0] is not None
        if cuda_products.suits(pairs, arrays[0]):
            return cuda_products.pair_sums(self._run, pairs, arrays, wanted, ratios)
        call = _PairCall(pairs, arrays)
        value = call.write(call.batch)
        return self._run_pairs("mixed_pair_sums", call, call.write_all(wanted), value, ratios)

    def shares_median(self, pairs: Pairs, y: Tensor, x: Tensor) -> bool:
        """Whether `pair_sums` takes the bandwidth MEDIAN for these points."""
        size = y.shape[-2] + x.shape[-2]
        whole = size <= cuda_products.side(y.shape[:-2].numel())
        return whole and cuda_products.suits(pairs, y) and _mixes(pairs)

    def contraction(self, pairs: Pairs, y: Tensor, x: Tensor, jacobian: Tensor) -> list[Tensor]:
        if _prefers_sorting(pairs, (y, x)):
            return sorted_line.contraction(pairs, y, x, jacobian)
        return super().contraction(pairs, y, x, jacobian)

    @staticmethod
    def fuses(inputs: Inputs, score: Score) -> bool:
        """The limits in csrc/common/gpu.h."""
        y, x, axes = inputs.y, inputs.x, score.vector_axes()
        (*batch, n), d = y.shape[:-axes], math.prod(y.shape[-axes:])
        if score.family != RIESZ or score.both() or x.shape[-1 - axes] != 1 or inputs.v is not None:
            return False
        if max(len(batch), axes) > _MOST_AXES or not 0 < math.prod(batch) < INDEX_LIMIT:
            return False
        for each in y, x:
            if each.numel() >= _LONGEST_STRIDE and max(each.stride()) >= _LONGEST_STRIDE:
                return False
        if d == 1:
            return score.constants[0] == 1 and inputs.c is None and n <= _MOST_MEMBERS
        narrow = torch.float64 not in (y.dtype, x.dtype)
        return narrow and n <= _MOST_LONG_MEMBERS and _SHORTEST <= d < INDEX_LIMIT

    @staticmethod
    def state_size(inputs: Inputs, score: Score) -> int:
        shape, axes = inputs.y.shape, score.vector_axes()
        (*batch, n), d = shape[:-axes], math.prod(shape[-axes:])
        return 1 if d == 1 else 1 + math.prod(batch) * (3 + n * (n + 1) // 2)

    def median_distances(self, points: Tensor, counts: Tensor | None, family: int) -> Tensor:
        return sorted_median.median_distances(self._distances, points, counts, family)

    def _distances(self, points: Tensor, taxicab: bool) -> Tensor:
        pairs = Pairs(LAPLACIAN if taxicab else GAUSSIAN, 1.0, 1.0, 0.0, 0.0)  # which scale nothing
        call = _PairCall(pairs, (points, None, None, None))
        out = call.write((*points.shape[:-1], points.shape[-2]))
        return self._run_pairs("distances", call, out)[0]


@functools.cache
def processors(device: torch.device) -> int:
    return torch.cuda.get_device_properties(device).multi_processor_count


def _mixes(pairs: Pairs) -> bool:
    """Whether one pass can take all its bandwidths."""
    times = pairs.times or [1.0]
    return len(times) <= _MOST_MIXED and max(times) <= _WIDEST_MIXTURE * min(times)


def _prefers_sorting(pairs: Pairs, arrays: Arrays) -> bool:
    y, x = arrays[:2]
    if y is None or not pairs.is_absolute(y.shape[-1]):
        return False
    n, m = y.shape[-2], 0 if x is None else x.shape[-2]
    partners = (n if pairs.yy else 0) + m + (m * m / n if pairs.xx else 0)
    partners *= _FLOAT64_COST if y.dtype == torch.float64 else 1
    return partners > _SORT_ABOVE_PARTNERS and y.numel() * partners > _SORT_ABOVE_PAIRS


@functools.cache
def module() -> ModuleType | None:
    try:
        return _lib.load("cuda")
    except ModuleNotFoundError:
        return None
