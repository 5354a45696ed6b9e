"""The normal distribution."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._checks import Floats
from .built_in import ClosedForm, Value, standard_normal
from .conditions import Conditions
from .parameter import POSITIVE, REAL
from .protocol import Request

__all__ = ["Normal"]


class Normal(ClosedForm):
    """The normal distribution. It can be negative, so a queue or an inventory does not take it.

    Each argument is a number, a `Parameter`, a `Condition` or an `Estimate`.

    Args:
        mean: The mean.
        sd: The standard deviation, which is positive.

    Raises:
        ValueError: A number is out of its range.

    Example:
        >>> from kose_ext.models import Normal
        >>> round(float(Normal(3, 0.5).sample(10_000, seed=0).mean()), 1)
        3.0
    """

    stratifies = True

    def __init__(self, mean: Value, sd: Value) -> None:
        super().__init__(mean=(mean, REAL), sd=(sd, POSITIVE))

    def _formula(self, request: Request, derivatives: bool) -> tuple[Tensor, Sequence[Tensor]]:
        (mean, sd), z = self._tensors(request, torch.float64), standard_normal(request)
        return mean + sd * z, (torch.ones_like(mean), z)

    def guess(self, data: Floats, conditions: Conditions | None = None) -> Floats:
        return np.array(self._of_unknowns([data.mean(), data.std()]))
