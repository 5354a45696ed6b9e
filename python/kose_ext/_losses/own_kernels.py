"""A call's kernel as a program for the CPU, or else as a torch function for the tiles."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._ops import dispatch
from .._ops.operation import Maybe
from .._ops.problems import Inputs
from .._ops.torch_internals import is_readable
from .._pairs import functions, program
from ..kernels import Custom, is_definite
from .arguments import Call, Options
from .sides import Side, bandwidths
from .tensors import bandwidths_of


def _taped(kernel: Custom, like: Tensor, batch: Sequence[int], d: int) -> tuple[Any, Maybe] | None:
    """Its function's tape and tensor of parameters, if the native kernels can run that."""
    if not (is_readable(like) and dispatch.cpu_kernels()):
        return None
    given = functions.arguments_for(kernel, like, batch, d)
    if (tape := program.recorded(kernel.function, given, like.dtype)) is None:
        return None
    if not tape.parameters:
        return tape, None
    each = torch.stack(torch.broadcast_tensors(*tape.parameters), -1)
    learned = any(isinstance(a, Tensor) and a.requires_grad for a in given)
    if each.requires_grad and not learned:  # which the tiles explain
        return None
    return tape, each.view(*each.shape[:-3], each.shape[-1])


def recorded(call: Call) -> Call:
    """With a program in place of a user's function, where that can be had."""
    if call.function is None:
        return call
    like = call.inputs.y.new_empty(0, dtype=call.dtype)
    if (found := _taped(call.function, like, call.batch(), call.d())) is None:
        return call
    tape, parameters = found
    score = call.score._replace(constants=tape.constants, program=tape.steps)
    given_inputs, inputs = (Inputs(*each[:-1], parameters) for each in call[:2])
    return Call(given_inputs, inputs, score, call.dtype)


def keyed(options: Options, y: Tensor, x: Tensor) -> tuple[Any, Maybe] | None:
    """Before a call is checked: what tells its kernel from others, and its tensor of parameters.
    None if only the checks can say."""
    kernel = options.kernel
    if not isinstance(kernel, Custom):
        if not isinstance(given := getattr(kernel, "bandwidth", None), Tensor):
            return kernel, None
        key = type(kernel), given.shape, kernel.times, getattr(kernel, "power", 0)
        return key, bandwidths_of(given, kernel.times, y)
    scalars = not any(isinstance(each, Tensor) and each.dim() for each in kernel.parameters)
    if not (scalars and options.dim is None and y.dim() > 1 and y.shape[-1]):
        return None
    if y.dtype != x.dtype or y.dtype not in (torch.float32, torch.float64):
        return None
    if (found := _taped(kernel, y, (), y.shape[-1])) is None:
        return None
    tape, parameters = found
    return (type(kernel), is_definite(kernel), *tape.steps, None, *tape.constants), parameters


def function_of(call: Call, y: Side, x: Side) -> functions.Function:
    if call.function is not None:
        return functions.of_custom(call.function, y.points)
    parameters = bandwidths(call.inputs.parameters, y, x, call.score)
    return functions.of_spec(call.score.kernel(), parameters, y.points, x.points)
