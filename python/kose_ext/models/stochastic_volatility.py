"""Returns whose log-variance follows an autoregression."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._checks import Floats, whole_number
from .built_in import MOST_STEPS, ClosedForm, Value, generator
from .conditions import Conditions
from .parameter import POSITIVE, Support
from .protocol import Request, describe

__all__ = ["StochasticVolatility"]


def _autoregression(phi: Tensor, shocks: Tensor) -> Tensor:
    """h[t] = phi · h[t − 1] + shocks[t] along the middle axis, overwriting the shocks."""
    for before, now in itertools.pairwise(shocks.unbind(1)):
        now.addcmul_(before, phi[:, 0])
    return shocks


class StochasticVolatility(ClosedForm):
    """`steps` returns κ εₜ exp(hₜ / 2), with hₜ = φ hₜ₋₁ + σ ηₜ stationary and ε, η standard
    normal."""

    def __init__(self, phi: Value, kappa: Value, sigma: Value, steps: int) -> None:
        super().__init__(
            phi=(phi, Support(-1, 1)), kappa=(kappa, POSITIVE), sigma=(sigma, POSITIVE)
        )
        self.steps = whole_number("steps", steps, most=MOST_STEPS)

    def _formula(self, request: Request, derivatives: bool) -> tuple[Tensor, Sequence[Tensor]]:
        exact_phi, kappa, sigma = (each.mT for each in self._tensors(request, torch.float64))
        stationary = (1 - exact_phi.square()).rsqrt().float()
        phi, kappa, sigma = exact_phi.float(), kappa.float(), sigma.float()
        # Time runs down the middle axis until the end, so that each step is contiguous.
        size = 2, self.steps, request.n
        eta, epsilon = torch.randn(
            size, generator=generator(request), dtype=phi.dtype, device=phi.device
        )
        shocks = eta.repeat(len(phi), 1, 1)
        shocks[:, :1] *= stationary
        h = _autoregression(phi, shocks)  # in units of σ
        returns = kappa * epsilon * torch.exp(sigma / 2 * h)
        if not derivatives:
            return returns.mT, ()
        by_phi = _autoregression(
            phi, torch.cat([h[:, :1] * phi * stationary.square(), h[:, :-1]], 1)
        )
        changes = sigma / 2 * by_phi, 1 / kappa, h / 2
        return returns.mT, [(returns * each).mT for each in changes]

    def shaped(self, draws: Tensor) -> Tensor:
        return draws

    def guess(self, data: Floats, conditions: Conditions | None = None) -> Floats:
        return np.array(self._of_unknowns([0.7, float(np.abs(data).mean()), 0.5]))

    def __repr__(self) -> str:
        return describe(self, {**self._given, "steps": self.steps})
