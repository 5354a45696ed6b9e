"""The operations that only the CPU modules have. They mirror csrc/common/score.h."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .ensembles import Layout, layout, plain_energy
from .native import Native, _Call, check_sizes, whole
from .problems import DTYPES, MISSING, Arrays, Score

_ROLES, _CASE_WEIGHTS = 13, 8
# Those of y, x, their weights, their two gradients, the values and their parts.
_PLACES = 0, 1, 2, 3, 4, 5, 9, 10, 11, 12


class ScoreCall(NamedTuple):
    """A checked call, which holds for any tensors of the same shapes, strides and dtypes."""

    is_double: bool
    sizes: tuple[Any, ...]  # the batch's, n, m and d
    family: int
    parameters: Sequence[float]
    options: tuple[Any, ...]
    layouts: list[Layout]
    cases: Tensor | None = None  # what multiplies each entry

    def times(self, cases: Tensor | None) -> "ScoreCall":
        layouts = list(self.layouts)
        layouts[_CASE_WEIGHTS] = layout(cases, self.sizes[0])
        return self._replace(layouts=layouts, cases=cases)


def score_call(
    score: Score, arrays: Arrays, gradients: Arrays = (None, None), results: Arrays = ()
) -> ScoreCall:
    """`arrays` are y, x and their weights. The others show how the outputs will lie."""
    y, x = arrays[:2]
    if y is None or x is None or y.dim() < 2 or x.dim() < 2 or x.shape[-2] == 0:
        raise ValueError("A score needs two point sets of the shape (..., points, d).")
    (*batch, n, d), m = y.shape, x.shape[-2]
    check_sizes(score.family, n, m, d)
    points = y.shape, (*batch, m, d)
    for each in arrays:
        if each is not None and not (
            whole(each).is_cpu and each.dtype in DTYPES and x.shape == points[1]
        ):
            raise ValueError(
                f"Expected float tensors on the CPU that suit points of shape {tuple(y.shape)}, not "
                f"a {each.dtype} one of shape {tuple(each.shape)} on {each.device}."
            )
    layouts: list[Layout] = [None] * _ROLES
    shapes = *points, (*batch, n), (*batch, m), *points, *[batch] * 4
    for place, each, shape in zip(_PLACES, (*arrays, *gradients, *results), shapes, strict=False):
        layouts[place] = layout(each, shape)
    estimator = score.fair, score.spread_weight, score.both(), score.parts
    options = score.times, score.power, *estimator, MISSING.get(score.nan_policy, 0)
    is_double = torch.float64 in (y.dtype, x.dtype)
    return ScoreCall(is_double, (batch, n, m, d), score.family, score.parameters, options, layouts)


def _arguments(call: ScoreCall, arrays: Arrays, *rest: float) -> tuple[Any, ...]:
    is_double, sizes, family, parameters, options, layouts, cases = call
    addresses = [0] * _ROLES
    for place, each in zip(_PLACES, arrays, strict=False):
        if each is not None:
            addresses[place] = each.data_ptr()
    if cases is not None:
        addresses[_CASE_WEIGHTS] = cases.data_ptr()
    problem = *sizes, family, parameters, *options, *rest
    return (is_double, torch.get_num_threads(), 0, 0), problem, layouts, addresses


class Cpu(Native):
    energy = staticmethod(plain_energy)  # for `kose check`, whose trial of it is for a GPU

    def score(
        self,
        call: ScoreCall,
        arrays: Arrays,
        scales: Tensor | None = None,
        factor: float = 1,
        half_scale: float = 1,
    ) -> tuple[float, float, float, float] | None:
        """Fills the outputs among `arrays`, which are as for `score_call`. Over the entries that are
        kept, it gives the sums of their losses, case weights, skills and spreads; or None if the
        points' weights or the median are unusable. `scales` multiplies the coordinates, `factor`
        every result, and `half_scale` gradients that are halves, before they are rounded."""
        held = scales if scales is None else _Call(scales)
        address = 0 if held is None else held.read(scales, call.sizes[3:], torch.float64)
        return self.module.score(*_arguments(call, arrays, address, factor, half_scale))

    def score_work(self, call: ScoreCall, arrays: Arrays) -> list[list[float]]:
        """Each algorithm's counts of work, which are empty where it cannot be used."""
        return self.module.score_work(*_arguments(call, arrays, 0, 1, 1))

    def median_distances(self, points: Tensor, counts: Tensor | None, family: int) -> Tensor:
        """The median non-zero distance among the first `counts` points of each entry of
        (batch, n, d), or zero if there is none."""
        call, (batch, n, d) = _Call(points), points.shape
        context = call.is_double, torch.get_num_threads(), 0, 0
        first, step = call.read(points, points.shape), n * d * points.element_size()
        sizes = [n] * batch if counts is None else counts.clamp(0, n).tolist()
        found = [
            self.module.median_distance(context, family, first + k * step, size, d) if size else 0
            for k, size in zip(range(batch), sizes, strict=True)
        ]
        return points.new_tensor(found, dtype=torch.float64)
