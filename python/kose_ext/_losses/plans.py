"""The fused loss's native calls, and a cache of them.

For a small call, Python's checks take several times as long as the kernel's sums. Their outcome
depends only on the options and on the tensors' shapes, strides and dtypes. So it is cached under
those, and called a plan.
"""

import functools
import math
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._lib.structs import Slots
from .._ops import dispatch
from .._ops.cpu import Cpu, State
from .._ops.cuda import Cuda
from .._ops.inspections import inspect
from .._ops.operation import Maybe
from .._ops.problems import Arrays, Inputs, Score
from .._ops.scores import ScoreCall
from . import advice, general, shapes
from .arguments import NAMES, Call
from .coordinates import checked_weights
from .kept import Keeper
from .sides import checked_point_weights, fair_share

_MOST_PLANS = 1024
_plans: OrderedDict[tuple[Any, ...], "Plan | None"] = OrderedDict()


class Plan:
    """Forward, or backward from the `upstreams` of the score, the skill and the spread. It runs on
    any `whole` tensors that lie as the call's did, and does not hold on to those."""

    def __init__(self, kernels: Cpu | Cuda, call: Call, wanted: Sequence[bool], upstreams: Arrays):
        self._kernels, self.score, inputs = kernels, call.score, call.inputs
        self.views: Sequence[Sequence[int]] = ()  # any shapes to give the user's y and x first
        self.case_shape = () if inputs.w is None else inputs.w.shape
        forward, self._on_cpu = not upstreams, isinstance(kernels, Cpu)
        self._keeper = Keeper(call, wanted) if forward and self._on_cpu and any(wanted) else None
        dtypes = inputs.y.dtype, inputs.x.dtype, call.dtype
        own = [a if b and not forward else None for a, b in zip(dtypes, wanted, strict=True)]
        self._dtypes = self._keeper.dtypes if self._keeper else own
        empty = functools.partial(torch.empty, device=inputs.y.device)
        self._new_result = functools.partial(empty, call.result_shape(), dtype=call.dtype)
        self._state = kernels.state_size(inputs, call.score)
        self._new_state = functools.partial(empty, self._state, dtype=torch.float64)
        self._count, self._batch = forward * (4 if call.score.parts else 1), call.batch()
        results = [self._new_result(device="meta")] * self._count
        ends = (None, *results) if forward else (upstreams[0], None, *upstreams[1:])
        rest = *call.gradients(self._dtypes), self._new_state(device="meta"), *ends
        self._call = ScoreCall(kernels.module, call.score, Slots(*inputs, *rest))
        self._omits_vectors = call.score.nan_policy == "omit" and call.d() > 1
        self._weighs_by_entry = any(a is not None and a.dim() > 1 for a in inputs[2:4])

    def _gradients(self, tensors: Any, spare: Arrays = (None, None)) -> list[Maybe]:
        """Memory for those of y, of x, and for each entry of the kernel's parameters."""
        found: list[Maybe] = [None, None, None]
        for k in 0, 1:
            if (dtype := self._dtypes[k]) is not None:
                fits = (own := spare[k]) is not None and own.stride() == tensors[k].stride()
                found[k] = own if fits else torch.empty_like(tensors[k], dtype=dtype)
        if (dtype := self._dtypes[2]) is not None:
            found[2] = tensors[-1].new_empty((*self._batch, tensors[-1].shape[-1]), dtype=dtype)
        return found

    def forward(self, tensors: Sequence[Any]) -> list[Tensor]:
        """The results, and then the state."""
        if not self._on_cpu:  # where only a call's first time reads anything back
            inspect(tensors[0], self, functools.partial(self._look, tensors))
        gradients, keeper = self._gradients(tensors), self._keeper
        results, state = [self._new_result() for _ in range(self._count)], self._new_state()
        arrays = *tensors, *gradients, state, None, *results
        self._kernels.score(self._call, arrays, keeper.guess if keeper else 1.0)
        raises = self.score.nan_policy == "raise"
        if not self._on_cpu:
            if raises and results[0].isnan().any():
                self._explain(tensors)
            return [*results, state]
        found = State.of(state.tolist())
        if found.refused or (raises and found.spoiled):
            self._explain(tensors)
        if found.refused:
            raise RuntimeError("The native kernels refused input that the checks allow.")
        if found.spoiled:  # as by weights that leave too few points, or that are NaN
            self._check(tensors)
        if self._weighs_by_entry or (found.dropped and self._omits_vectors):
            advice.on_call(Call.of(Inputs(*tensors), self.score), bool(found.dropped))
        if keeper:
            keeper.keep(gradients, state, found, results[0])
        return [*results, state]

    def backward(self, tensors: Arrays, state: Tensor, upstreams: Arrays, spare: Arrays) -> Arrays:
        """Nothing, if the state is not from the native kernels."""
        if (state.shape, state.dtype, state.stride()) != ((self._state,), torch.float64, (1,)):
            raise ValueError("This state is not from a forward pass on such tensors.")
        if self._on_cpu and math.isnan(state.tolist()[0]):
            return ()
        gradients = self._gradients(tensors, spare)
        of_score, of_skill, of_spread = upstreams
        arrays = *tensors, *gradients, state, of_score, None, of_skill, of_spread
        self._kernels.score(self._call, arrays)
        return gradients

    @torch.no_grad()
    def _look(self, tensors: Sequence[Any]) -> None:
        self._check(tensors)
        advice.on_call(Call.of(Inputs(*tensors), self.score), dropped=True)

    @torch.no_grad()
    def _check(self, tensors: Sequence[Any]) -> None:
        """Of the weights, with no copy of the points."""
        call = Call.of(Inputs(*tensors), self.score)
        _, _, u, v, w, c, _ = call.inputs
        if any(each is not None and each.isnan().any() for each in (u, v, w)):
            self._explain(tensors)  # since those of what is left out may be NaN
            return
        for k, each in enumerate((u, v)):
            if each is not None:
                name = NAMES[self.score.loss][2 + k]
                checked_point_weights(name, each, fair_share(self.score, k))
        for name, weights in ("case_weights", w), ("coordinate_weights", c):
            if weights is not None:
                checked_weights(name, weights)

    @torch.no_grad()
    def _explain(self, tensors: Sequence[Any]) -> None:
        """Raises the error that the general form has for these values, if it has one."""
        general.results(self.score, *tensors)


def remembered(
    constants: Any, tensors: Arrays, make: Callable[..., Plan | None], *arguments: Any
) -> Plan | None:
    layouts: Any = [a if a is None else (a.shape, a.stride(), a.dtype, a.device) for a in tensors]
    key = constants, dispatch.backend_for(layouts[0][3]), *layouts
    try:
        return _plans[key]
    except KeyError:
        while len(_plans) >= _MOST_PLANS:
            _plans.popitem(last=False)  # only the oldest, since a new plan makes a GPU wait
    found = _plans[key] = make(*arguments)
    return found


def made(call: Call, wanted: Sequence[bool], upstreams: Arrays = ()) -> Plan | None:
    """None if no native kernel can read the tensors where they lie."""
    kernels, points = dispatch.backend_for(call.inputs.y.device), call.inputs[:2]
    if not (isinstance(kernels, Cpu | Cuda) and kernels.fuses(call.inputs, call.score)):
        return None
    gradients = call.gradients([points[0].dtype, points[1].dtype, None])[:2]
    if isinstance(kernels, Cpu) and not shapes.lie_as_vectors([*points, *gradients], call.score):
        return None
    return Plan(kernels, call, wanted, upstreams)


def plan_for(
    tensors: Any, score: Score, wanted: Sequence[bool], upstreams: Arrays = ()
) -> Plan | None:
    constants = *(tuple(each) if type(each) is list else each for each in score), *wanted
    return remembered(
        constants,
        (*tensors, *upstreams),
        lambda: made(Call.of(Inputs(*tensors), score), wanted, upstreams),
    )
