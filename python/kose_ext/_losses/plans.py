"""A cache of native calls. Python takes several times as long over the checks of a small call as
the kernel does over its sums, and all that it works out follows from the options and from the
tensors' shapes, strides and dtypes."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from .._ops import dispatch, ensembles
from .._ops.cpu import Cpu
from .._ops.cuda import Cuda
from .._ops.problems import Arrays, Inputs, Score
from . import cpu_call, shapes
from .arguments import Call
from .cpu_call import CpuCall
from .gpu_call import GpuCall

Plan = CpuCall | GpuCall
_Found = TypeVar("_Found")

_MOST_PLANS = 1024
_plans: dict[tuple[Any, ...], Any] = {}


def remembered(
    constants: Any, tensors: Arrays, make: Callable[..., _Found], *arguments: Any
) -> _Found:
    layouts = [a if a is None else (a.shape, a.stride(), a.dtype, a.device) for a in tensors]
    key = constants, dispatch.backend_for(layouts[0][3]), *layouts  # type: ignore[index]
    try:
        return _plans[key]  # type: ignore[no-any-return]
    except KeyError:
        if len(_plans) >= _MOST_PLANS:
            _plans.clear()
    found = _plans[key] = make(*arguments)
    return found


def made(call: Call, wanted: Sequence[bool], forward: bool) -> Plan | None:
    """None if no native kernel can read the tensors where they lie."""
    kernels = dispatch.backend_for(call.inputs.y.device)
    if isinstance(kernels, Cuda) and ensembles.suits(call.inputs, call.score):
        return GpuCall(kernels, call, wanted, forward)
    if isinstance(kernels, Cpu) and cpu_call.suits(call):
        gradients = call.gradients([each.dtype for each in call.inputs[:2]])
        if shapes.lie_as_vectors([*call.inputs[:2], *gradients], call.score):
            return CpuCall(kernels, call, wanted, forward)
    return None


def plan_for(tensors: Arrays, score: Score, wanted: Sequence[bool], forward: bool) -> Plan | None:
    constants = *(tuple(each) if type(each) is list else each for each in score), *wanted, forward
    return remembered(constants, tensors, _made_for, tensors, score, wanted, forward)


def _made_for(tensors: Arrays, score: Score, *rest: Any) -> Plan | None:
    return made(Call.of(Inputs(*tensors), score), *rest)
