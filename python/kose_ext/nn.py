"""The losses as modules: options go in the constructor, and tensors in the call.

`case_weights` and `coordinate_weights` may go in either. Given to the constructor, they belong to
the module: they move and are saved with it, and are trained if they are `torch.nn.Parameter`
objects. So do a kernel's tensors, under the names `bandwidth`, or `kernel_parameter_0` and so on.
Weights that are given in a call take the place of the module's own.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from . import losses
from ._docstrings import documented_like
from ._losses.arguments import Options, check_options
from ._losses.tensors import check_tensor
from .graph import Graph
from .kernels import AnyKernel, Custom, Gaussian, Riesz

__all__ = ["CRPSLoss", "EnergyScoreLoss", "KernelScoreLoss", "MMDLoss"]


class _Loss(torch.nn.Module):
    # These defaults serve modules that were pickled without the attributes.
    dim: int | None = None
    over: int | Sequence[int] | None = None
    slices: int | None = None
    spread_weight: float = 1.0
    parts: bool = False
    keep: int | Sequence[int] | None = None
    graph: Graph | None = None

    def __init__(self, options: Options, **weights: Tensor | None) -> None:
        super().__init__()
        check_options(options)
        self._kernel, self.unbiased, self.nan_policy, self.reduction = options[1:5]
        self.dim, self.over, self.slices, self.spread_weight, self.parts, self.keep = options[5:]
        bandwidth = getattr(options.kernel, "bandwidth", None)
        self._own("bandwidth", bandwidth if isinstance(bandwidth, Tensor) else None)
        for k, each in enumerate(getattr(options.kernel, "parameters", ())):
            if isinstance(each, Tensor):
                self._own(f"kernel_parameter_{k}", each)
        for name, given in weights.items():
            self._own(name, None if given is None else check_tensor(name, given))

    def _own(self, name: str, tensor: Tensor | None) -> None:
        if isinstance(tensor, torch.nn.Parameter):
            self.register_parameter(name, tensor)
        else:
            self.register_buffer(name, tensor)

    def _own_graph(self, graph: Graph | None) -> None:
        self.graph = graph
        if isinstance(getattr(graph, "weights", None), torch.nn.Parameter):
            self._own("edge_weights", graph.weights)  # type: ignore[union-attr]

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        """Weights follow the module to a device, but a half could not hold them."""

        def moved(tensor: Tensor) -> Tensor:
            found = fn(tensor)
            return tensor.to(found.device) if found.itemsize < min(4, tensor.itemsize) else found

        return super()._apply(moved, recurse)

    @property
    def kernel(self) -> AnyKernel:
        """The kernel, with the module's current tensors."""
        if isinstance(self._kernel, Custom):
            kernel, given = copy.copy(self._kernel), enumerate(self._kernel.parameters)
            kernel.parameters = tuple(getattr(self, f"kernel_parameter_{k}", a) for k, a in given)
            return kernel
        if self.bandwidth is None:
            return self._kernel
        return replace(self._kernel, bandwidth=self.bandwidth)

    def _options(self, **weights: Tensor | None) -> dict[str, Any]:
        """Weights that `forward` is given take the place of the module's own."""
        names = "dim", "over", "slices", "unbiased", "nan_policy", "reduction", "keep", *weights
        found = {name: getattr(self, name, None) for name in names}
        if self.spread_weight != 1 or self.parts:
            found.update({"spread_weight": self.spread_weight, "parts": self.parts})
        found.update({name: given for name, given in weights.items() if given is not None})
        return {name: value for name, value in found.items() if value is not None}

    def extra_repr(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self._options().items())
        return f"{self.kernel}, {options}"


@documented_like(losses.kernel_score)
class KernelScoreLoss(_Loss):
    """`kernel_score` as a module. Call it with the samples and the observations.

    Example:
        >>> import torch, kose_ext as kose
        >>> loss = kose.nn.KernelScoreLoss(kose.Gaussian(torch.nn.Parameter(torch.ones(1))))
        >>> loss(torch.randn(100, 3), torch.randn(20, 3)).backward()
        >>> loss.bandwidth.grad.shape
        torch.Size([1])
    """

    def __init__(
        self,
        kernel: AnyKernel = Riesz(),
        *,
        dim: int | None = None,
        over: int | Sequence[int] | None = None,
        unbiased: bool | float = True,
        case_weights: Tensor | None = None,
        coordinate_weights: Tensor | None = None,
        slices: int | None = None,
        nan_policy: str = "propagate",
        reduction: str = "mean",
        keep: int | Sequence[int] | None = None,
        spread_weight: float = 1.0,
        parts: bool = False,
    ) -> None:
        options = Options(
            "kernel_score",
            kernel,
            unbiased,
            nan_policy,
            reduction,
            dim,
            over,
            slices,
            spread_weight,
            parts,
            keep,
        )
        super().__init__(options, case_weights=case_weights, coordinate_weights=coordinate_weights)

    @documented_like(losses.kernel_score, "Returns")
    def forward(
        self,
        samples: Tensor,
        observations: Tensor,
        sample_weights: Tensor | None = None,
        observation_weights: Tensor | None = None,
        *,
        case_weights: Tensor | None = None,
        coordinate_weights: Tensor | None = None,
    ) -> Any:
        """The score, under the options of the constructor."""
        options = self._options(case_weights=case_weights, coordinate_weights=coordinate_weights)
        options.update(
            {"sample_weights": sample_weights, "observation_weights": observation_weights}
        )
        if self.graph is None:
            return losses.kernel_score(samples, observations, self.kernel, **options)
        beta = self._kernel.beta
        return losses.energy_score(samples, observations, beta, graph=self.graph, **options)


@documented_like(losses.energy_score)
class EnergyScoreLoss(KernelScoreLoss):
    """`energy_score` as a module. Call it with the samples and the observations.

    Args:
        **options: Any keyword of `KernelScoreLoss` but the kernel: `dim`, `over`, `unbiased`,
            `case_weights`, `coordinate_weights`, `slices`, `nan_policy`, `reduction`, `keep`,
            `spread_weight` and `parts`.

    Example:
        >>> import torch, kose_ext as kose
        >>> kose.nn.EnergyScoreLoss()(torch.tensor([[3.0, 4.0], [3.0, -4.0]]), torch.zeros(1, 2))
        tensor(1.)
    """

    def __init__(self, beta: float = 1.0, *, graph: Graph | None = None, **options: Any) -> None:
        super().__init__(Riesz(beta), **options)
        self._own_graph(graph)


@documented_like(losses.crps)
class CRPSLoss(_Loss):
    """`crps` as a module. Call it with the ensemble and the observation.

    Example:
        >>> import torch, kose_ext as kose
        >>> loss = kose.nn.CRPSLoss(dim=0)
        >>> loss(torch.tensor([[0.0], [2.0], [6.0]]), torch.tensor([1.0]))
        tensor(0.3333)
    """

    def __init__(
        self,
        *,
        dim: int = -1,
        over: int | Sequence[int] | None = None,
        graph: Graph | None = None,
        unbiased: bool | float = True,
        case_weights: Tensor | None = None,
        nan_policy: str = "propagate",
        reduction: str = "mean",
        keep: int | Sequence[int] | None = None,
        spread_weight: float = 1.0,
        parts: bool = False,
    ) -> None:
        options = Options(
            "crps",
            Riesz(),
            unbiased,
            nan_policy,
            reduction,
            dim,
            over,
            None,
            spread_weight,
            parts,
            keep,
        )
        super().__init__(options, case_weights=case_weights)
        self._own_graph(graph)

    @documented_like(losses.crps, "Returns")
    def forward(
        self,
        ensemble: Tensor,
        observation: Tensor,
        weights: Tensor | None = None,
        *,
        case_weights: Tensor | None = None,
    ) -> Any:
        """The CRPS, under the options of the constructor."""
        options = self._options(case_weights=case_weights)
        return losses.crps(ensemble, observation, weights=weights, graph=self.graph, **options)


@documented_like(losses.mmd2)
class MMDLoss(_Loss):
    """`mmd2` as a module. Call it with the two samples.

    Example:
        >>> import torch, kose_ext as kose
        >>> loss = kose.nn.MMDLoss(kose.Gaussian(1.0))
        >>> loss(torch.zeros(5, 2), torch.ones(7, 2))
        tensor(1.2642)
    """

    def __init__(
        self,
        kernel: AnyKernel = Gaussian(),
        *,
        dim: int | None = None,
        over: int | Sequence[int] | None = None,
        unbiased: bool | float = True,
        case_weights: Tensor | None = None,
        coordinate_weights: Tensor | None = None,
        slices: int | None = None,
        nan_policy: str = "propagate",
        reduction: str = "mean",
    ) -> None:
        options = Options("mmd2", kernel, unbiased, nan_policy, reduction, dim, over, slices)
        super().__init__(options, case_weights=case_weights, coordinate_weights=coordinate_weights)

    @documented_like(losses.mmd2, "Returns")
    def forward(
        self,
        x: Tensor,
        y: Tensor,
        x_weights: Tensor | None = None,
        y_weights: Tensor | None = None,
        *,
        case_weights: Tensor | None = None,
        coordinate_weights: Tensor | None = None,
    ) -> Tensor:
        """The squared MMD, under the options of the constructor."""
        options = self._options(case_weights=case_weights, coordinate_weights=coordinate_weights)
        return losses.mmd2(x, y, self.kernel, x_weights=x_weights, y_weights=y_weights, **options)
