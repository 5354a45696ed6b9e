"""The fused loss on a GPU. Only a call's first time reads anything back, to check its weights."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._ops import ensembles
from .._ops.cuda import Cuda
from .._ops.inspections import inspect
from .._ops.problems import Arrays, Inputs
from . import advice, coordinates
from .arguments import NAMES, Call, working_dtype
from .sides import checked_point_weights, prepare


class GpuCall:
    """As `CpuCall`, but backward always makes its own pass."""

    def __init__(self, kernels: Cuda, call: Call, wanted: Sequence[bool], forward: bool) -> None:
        self._kernels, self.score, (y, x) = kernels, call.score, call.inputs[:2]
        self._wanted, self._dtype = [want and not forward for want in wanted], working_dtype(y, x)
        dtypes = [
            each.dtype if want else None for each, want in zip((y, x), self._wanted, strict=True)
        ]
        self._call = ensembles.EnsembleCall.of(call.inputs, call.score, call.gradients(dtypes))
        self._shape, self._state = (
            call.result_shape(),
            ensembles.state_size(call.inputs, call.score),
        )

    @torch.no_grad()
    def _check(self, tensors: Arrays) -> None:
        call = Call.of(Inputs(*tensors), self.score)
        _, _, u, _, w, c, _ = call.inputs
        if u is not None:
            checked_point_weights(NAMES[self.score.loss][2], u, self.score.fair)
        for name, weights in ("case_weights", w), ("coordinate_weights", c):
            if weights is not None:
                coordinates.checked_range(name, weights)
        advice.on_call(call, dropped=True)

    def forward(self, tensors: Arrays) -> list[Tensor]:
        y, device = Inputs(*tensors).y, self._call.device
        inspect(y, self._call.problem[2:] + tuple(self._call.inputs), lambda: self._check(tensors))
        count = 4 if self.score.parts else 1
        results = [torch.empty(self._shape, dtype=self._dtype, device=device) for _ in range(count)]
        state = torch.empty(self._state, dtype=torch.float64, device=device)
        self._kernels.ensemble_score(self._call, tensors, state, results)
        if self.score.nan_policy == "raise" and results[0].isnan().any():
            self._check(tensors)
            prepare(
                Call.of(Inputs(*tensors), self.score).flat(), self.score
            )  # which words the error
        return [*results, state]

    def backward(self, tensors: Arrays, state: Tensor, upstream: Tensor, spare: Arrays) -> Arrays:
        if (
            state.shape != (self._state,)
            or state.dtype != torch.float64
            or not state.is_contiguous()
        ):
            raise ValueError("This state is not from a forward pass on such tensors.")
        pairs = zip(Inputs(*tensors)[:2], self._wanted, strict=True)
        gradients = [torch.empty_like(each) if want else None for each, want in pairs]
        self._kernels.ensemble_score(self._call, tensors, state, [], upstream, gradients)
        return gradients
