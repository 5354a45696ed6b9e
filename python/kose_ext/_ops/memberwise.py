"""The CRPS of small ensembles in plain torch, a member at a time: the twin of csrc/cuda/crps.cu."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .problems import Estimator, Wanted


class _Ensembles:
    """Members (..., n) against observations (...), in the observations' dtype."""

    def __init__(self, estimator: Estimator, y: Tensor, x: Tensor, weights: Tensor | None) -> None:
        fair = estimator.fair
        self.absent, self.dropped = (each.isnan() & estimator.omits for each in (y, x))
        self._y, self._x = y.to(x.dtype).masked_fill(self.absent, 0), x.unsqueeze(-1)
        self.spoiled = 0 * x + (0 * self._y).sum(-1)
        w = (~self.absent).to(x.dtype) * (1 if weights is None else weights)
        self.enough = (w > 0).sum(-1) >= (2 if fair else 1)
        self.even = ((w == 0) | (w == w.amax(-1, keepdim=True))).all(-1)
        self._w = (w / w.sum(-1, keepdim=True)).where(self.enough[..., None], 0)
        pairs = 2 * (self._w[..., 1:] * self._w[..., :-1].cumsum(-1)).sum(-1, keepdim=True)
        self._spread = fair / pairs.where(pairs > 0, 1) + (1 - fair)

    def sums(self, term: Callable[[Tensor, Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """Each member's weighted term with the observation, and those with the other members."""
        y, w = self._y, self._w
        among = torch.zeros_like(w)
        for j in range(y.shape[-1]):
            among += w * self._spread * w[..., j, None] * term(y, y[..., j, None])
        return w * term(y, self._x), among


def crps(estimator: Estimator, y: Tensor, x: Tensor, weights: Tensor | None) -> list[Tensor]:
    ensembles = _Ensembles(estimator, y, x, weights)
    to_x, among = ensembles.sums(lambda a, b: (a / 2 - b / 2).abs())  # halves cannot overflow
    value = 2 * (to_x - among / 2).sum(-1)
    value = value.clamp(min=0).where(ensembles.even | (estimator.fair == 0), value)
    return [(value + ensembles.spoiled).where(ensembles.enough, math.nan).contiguous()]


def crps_gradient(
    estimator: Estimator,
    y: Tensor,
    x: Tensor,
    weights: Tensor | None,
    upstream: Tensor,
    wanted: Wanted,
) -> list[Tensor]:
    ensembles = _Ensembles(estimator, y, x, weights)
    to_x, among = ensembles.sums(lambda a, b: (a - b).sign())
    upstream = (upstream + ensembles.spoiled).masked_fill(ensembles.dropped, 0)
    still = ensembles.absent | ensembles.dropped[..., None]
    of_y = torch.empty_like(y).copy_((upstream[..., None] * (to_x - among)).masked_fill(still, 0))
    of_x = (-upstream * to_x.sum(-1)).masked_fill(ensembles.dropped, 0).contiguous()
    return [each for each, want in zip((of_y, of_x), wanted, strict=True) if want]
