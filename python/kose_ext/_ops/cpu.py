"""The operations that only the CPU modules have. They mirror csrc/common/score.h."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .native import INDEX_LIMIT, Native, _Call, whole
from .problems import DTYPES, Arrays, Score

_ABSENT = 0, 0, ()


def _view(tensor: Tensor | None, shape: Sequence[int]) -> tuple[Any, ...]:
    if tensor is None:
        return _ABSENT
    if tensor.shape != shape or not tensor.is_cpu or tensor.dtype not in DTYPES:
        raise ValueError(
            f"Expected a float tensor of shape {tuple(shape)} on the CPU, not a {tensor.dtype} one "
            f"of shape {tuple(tensor.shape)} on {tensor.device}."
        )
    return tensor.data_ptr(), DTYPES[tensor.dtype], tensor.stride()


class Cpu(Native):
    def score(
        self,
        score: Score,
        parameters: Sequence[float],
        factor: float,
        arrays: Arrays,
        gradients: Arrays,
        upstream: Tensor | None = None,
        values: Tensor | None = None,
        operation: str = "score",
    ) -> Any:
        """The sum of the entries' losses times `factor`, and how many entries it has, or None if
        the weights or the median are unusable. It fills those of `gradients` (y's and x's) and
        `values` that are given. With `upstream`, only the gradients are meaningful."""
        y, x, u, v = arrays
        if y is None or x is None or y.dim() < 2 or x.dim() < 2:
            raise ValueError("Point sets must have the shape (..., points, d).")
        *axes, n, d = of_y = y.shape
        batch, m = tuple(axes), x.shape[-2]
        if not (n and m and d) or n + m >= INDEX_LIMIT or score.family not in range(3):
            raise ValueError(
                f"A batch entry needs a known kernel, and from 1 to 2**31 - 1 points of at least "
                f"one coordinate, not {n} and {m} points of {d}. Split larger sets."
            )
        of_x = *batch, m, d
        y, x = whole(y), whole(x)
        u = None if u is None else whole(u).expand(*batch, n)
        v = None if v is None else whole(v).expand(*batch, m)
        upstream = None if upstream is None else whole(upstream)
        views = [
            _view(y, of_y),
            _view(x, of_x),
            _view(u, (*batch, n)),
            _view(v, (*batch, m)),
            _view(gradients[0], of_y),
            _view(gradients[1], of_x),
            _ABSENT,
            _ABSENT,
            _view(upstream, () if upstream is None or not upstream.dim() else batch),
            _view(values, batch),
        ]
        context = torch.float64 in (y.dtype, x.dtype), torch.get_num_threads(), 0, 0
        kernel = score.family, parameters
        estimator = score.fair, score.both, score.nan_policy == "omit", factor
        return getattr(self.module, operation)(
            context, (batch, n, m, d, *kernel, *estimator), views
        )

    def median_distance(self, points: Tensor, family: int) -> float:
        """The median non-zero distance among (n, d) points, or zero if there is none."""
        call, (n, d) = _Call(points), points.shape
        context = call.is_double, torch.get_num_threads(), 0, 0
        return self.module.median_distance(context, family, call.read(points, (n, d)), n, d)
