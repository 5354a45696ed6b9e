"""The CRPS of many small ensembles off the CPU, with no copy of the members.

Backward makes a pass of its own, and gives first derivatives in the points. Anything more goes
through `composed`.
"""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._ops.dispatch import backend_for
from .._ops.operation import Maybe, Operation, are_plain, hidden_derivatives, placed
from .._ops.problems import MOST_AXES, RIESZ, Estimator, Score
from . import composed, native_call
from .arguments import NAMES, Call, Inputs, working_dtype
from .sides import normalised_weights

# An entry has one thread, so these make 216 blocks. With fewer, a copy costs little.
_FEWEST_ENTRIES = 216 * 128
_MOST_MEMBERS = 64
# Of members that lie side by side. With more, the threads' loads are too far apart.
_MOST_ADJACENT = 8
_LIGHTEST = 1e-15  # beside the heaviest member. Float32 must hold the product of two such weights.
_INPUTS, _ESTIMATOR = "Tensor y, Tensor x, Tensor? weights", "float fair, bool omits"


def serves(inputs: Inputs, score: Score) -> bool:
    y, x, u, v = inputs.y, inputs.x, inputs.u, inputs.v
    if not native_call.is_crps(inputs, score) or score.parameters[0] != 1 or hidden_derivatives():
        return False
    n = y.shape[-2]
    return (
        v is None
        and score.nan_policy in ("propagate", "omit")
        and working_dtype(y, x) == working_dtype(y, y)
        and y.dim() - 2 <= MOST_AXES
        and x.numel() >= _FEWEST_ENTRIES
        and n <= (_MOST_ADJACENT if y.stride(-2) == 1 else _MOST_MEMBERS)
        and (u is None or (u.shape == (n,) and _are_simple(u)))
    )


def _are_simple(weights: Tensor) -> bool:
    """Whether the members' weights are constants of a modest range."""
    if torch.compiler.is_compiling() or not are_plain([weights]):
        return False
    if weights.requires_grad and torch.is_grad_enabled():
        return False
    return bool(((weights == 0) | (weights / weights.amax() >= _LIGHTEST)).all())


def loss(call: Call) -> Tensor:
    (y, x, u, _, case_weights, *_), score, dtype = call
    working = working_dtype(y, x)
    x = x.squeeze((-2, -1)).to(working)  # where indexing would copy the gradient
    if u is not None:
        u = normalised_weights(NAMES[score.loss][2], u, y, score.fair).to(working)
    values = _Crps.apply(y.squeeze(-1), x, u, score.fair, score.drops_entries())[0]
    kept = ~x.isnan() if score.drops_entries() else None
    return composed.reduced(values, kept, case_weights, score.reduction).to(dtype)


def _composed(estimator: Estimator, y: Tensor, x: Tensor, weights: Maybe) -> Tensor:
    policy = "omit" if estimator.omits else "propagate"
    score = Score("crps", RIESZ, [1.0], estimator.fair, policy, "none")
    inputs = Inputs(y[..., None], x[..., None, None], weights)
    return composed.loss(composed.from_pair_sums, Call(inputs, score, x.dtype))


class _Crps(Operation):
    """Members (..., n) against observations (...), with weights (n,). No vmap reaches it."""

    schema = f"crps({_INPUTS}, {_ESTIMATOR})"

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        y, x, weights, *estimator = arguments
        return backend_for(y.device).crps(Estimator(*estimator), y, x, weights)

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        return [arguments[1].new_empty(arguments[1].shape)]

    @staticmethod
    def save(tensors: Sequence[Maybe], outputs: Sequence[Tensor]) -> Sequence[Maybe]:
        return tensors

    @staticmethod
    def backward(
        saved: Sequence[Any], constants: Sequence[Any], grads: Sequence[Any], needed: Sequence[bool]
    ) -> Sequence[Maybe]:
        if composed.is_differentiated(grads[0]):
            again = functools.partial(_composed, Estimator(*constants))
            return composed.gradients(again, saved, grads[0], needed)
        return placed(_CrpsGradient.apply(*saved, grads[0], *constants, *needed[:2]), needed[:2])


class _CrpsGradient(Operation):
    schema = f"crps_gradient({_INPUTS}, Tensor upstream, {_ESTIMATOR}, bool to_y, bool to_x)"

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        y, x, weights, upstream, fair, omits, *wanted = arguments
        estimator = Estimator(fair, omits)
        return backend_for(y.device).crps_gradient(estimator, y, x, weights, upstream, wanted)

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        y, x = arguments[:2]
        each = zip((torch.empty_like(y), x.new_empty(x.shape)), arguments[6:], strict=True)
        return [gradient for gradient, wanted in each if wanted]

    @staticmethod
    def differentiable(outputs: Sequence[Tensor]) -> int:
        return 0
