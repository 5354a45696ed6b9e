"""The losses as modules: options in the constructor, tensors in `forward`."""

from typing import Any

import torch
from torch import Tensor

from . import losses
from ._losses.arguments import check_options
from .kernels import Gaussian, Kernel, Riesz

__all__ = ["CRPSLoss", "EnergyScoreLoss", "KernelScoreLoss", "MMDLoss"]


class _Loss(torch.nn.Module):
    def __init__(
        self, kernel: Kernel, unbiased: bool | float, nan_policy: str, reduction: str
    ) -> None:
        super().__init__()
        check_options(kernel, unbiased, nan_policy, reduction)
        self.unbiased, self.nan_policy, self.reduction = unbiased, nan_policy, reduction
        self._kernel = kernel
        # A tensor bandwidth belongs to the module, to be trained, moved and saved with it.
        bandwidth = getattr(kernel, "bandwidth", None)
        if isinstance(bandwidth, torch.nn.Parameter):
            self.register_parameter("bandwidth", bandwidth)
        else:
            self.register_buffer("bandwidth", bandwidth if isinstance(bandwidth, Tensor) else None)

    @property
    def kernel(self) -> Kernel:
        bandwidth: Any = self.bandwidth
        return self._kernel if bandwidth is None else type(self._kernel)(bandwidth)

    def _options(self) -> dict[str, Any]:
        return {
            "unbiased": self.unbiased,
            "nan_policy": self.nan_policy,
            "reduction": self.reduction,
        }

    def extra_repr(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self._options().items())
        return f"{self.kernel}, {options}"


class KernelScoreLoss(_Loss):
    """`kose_ext.kernel_score` as a module."""

    def __init__(
        self,
        kernel: Kernel = Riesz(),
        *,
        unbiased: bool | float = True,
        nan_policy: str = "propagate",
        reduction: str = "mean",
    ) -> None:
        super().__init__(kernel, unbiased, nan_policy, reduction)

    def forward(
        self,
        samples: Tensor,
        observations: Tensor,
        sample_weights: Tensor | None = None,
        observation_weights: Tensor | None = None,
    ) -> Tensor:
        return losses.kernel_score(
            samples,
            observations,
            self.kernel,
            sample_weights=sample_weights,
            observation_weights=observation_weights,
            **self._options(),
        )


class EnergyScoreLoss(KernelScoreLoss):
    """`kose_ext.energy_score` as a module."""

    def __init__(
        self,
        beta: float = 1.0,
        *,
        unbiased: bool | float = True,
        nan_policy: str = "propagate",
        reduction: str = "mean",
    ) -> None:
        super().__init__(Riesz(beta), unbiased=unbiased, nan_policy=nan_policy, reduction=reduction)


class CRPSLoss(_Loss):
    """`kose_ext.crps` as a module."""

    def __init__(
        self,
        *,
        dim: int = -1,
        unbiased: bool | float = True,
        nan_policy: str = "propagate",
        reduction: str = "mean",
    ) -> None:
        super().__init__(Riesz(), unbiased, nan_policy, reduction)
        self.dim = dim

    def _options(self) -> dict[str, Any]:
        return {"dim": self.dim, **super()._options()}

    def forward(
        self, ensemble: Tensor, observation: Tensor, weights: Tensor | None = None
    ) -> Tensor:
        return losses.crps(ensemble, observation, weights=weights, **self._options())


class MMDLoss(_Loss):
    """`kose_ext.mmd2` as a module."""

    def __init__(
        self,
        kernel: Kernel = Gaussian(),
        *,
        unbiased: bool | float = True,
        nan_policy: str = "propagate",
        reduction: str = "mean",
    ) -> None:
        super().__init__(kernel, unbiased, nan_policy, reduction)

    def forward(
        self, x: Tensor, y: Tensor, x_weights: Tensor | None = None, y_weights: Tensor | None = None
    ) -> Tensor:
        return losses.mmd2(
            x, y, self.kernel, x_weights=x_weights, y_weights=y_weights, **self._options()
        )
