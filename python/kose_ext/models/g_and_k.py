"""The g-and-k distribution, which has a quantile function but no density in closed form."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._checks import Floats
from .built_in import ClosedForm, Value, standard_normal
from .conditions import Conditions
from .parameter import POSITIVE, REAL, Support
from .protocol import Request

__all__ = ["GAndK"]

_C = 0.8


class GAndK(ClosedForm):
    """The g-and-k distribution: a + b (1 + 0.8 tanh(g z / 2)) z (1 + z²)^k, for a standard normal
    z.

    Each argument is a number, a `Parameter`, a `Condition` or an `Estimate`.

    Args:
        a: The median.
        b: A positive scale.
        g: The skew. At 0 the distribution is symmetric.
        k: The weight of the tails, above −½. With g and k at 0 the distribution is normal.

    Raises:
        ValueError: A number is out of its range.

    Example:
        >>> from kose_ext.models import GAndK
        >>> round(float(GAndK(3, 0.5, 0, 0.1).sample(10_000, seed=0).mean()), 1)
        3.0
    """

    stratifies = True

    def __init__(self, a: Value, b: Value, g: Value, k: Value) -> None:
        super().__init__(a=(a, REAL), b=(b, POSITIVE), g=(g, REAL), k=(k, Support(-0.5)))

    def _formula(self, request: Request, derivatives: bool) -> tuple[Tensor, Sequence[Tensor]]:
        a, b, g, k = self._tensors(request, torch.float64)
        z = standard_normal(request)
        log_stretch, skew = z.square().log1p(), torch.tanh(g * z / 2)
        tail = z * torch.exp(k * log_stretch)
        standard = (1 + _C * skew) * tail
        if not derivatives:
            return a + b * standard, ()
        by_g = b * _C / 2 * (1 - skew.square()) * z * tail
        return a + b * standard, (torch.ones_like(a), standard, by_g, b * standard * log_stretch)

    def guess(self, data: Floats, conditions: Conditions | None = None) -> Floats:
        low, median, high = np.quantile(data, [0.25, 0.5, 0.75])
        return np.array(self._of_unknowns([median, (high - low) / 1.35 or data.std(), 0.0, 0.1]))
