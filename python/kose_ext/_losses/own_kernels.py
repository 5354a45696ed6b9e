"""A call's kernel as a program for the CPU, or else as a torch function for the tiles."""

import torch
from torch import Tensor

from .._ops import dispatch
from .._ops.problems import Inputs
from .._ops.torch_internals import is_readable
from .._pairs import functions, program
from .arguments import Call
from .sides import Side, bandwidths


def recorded(call: Call) -> Call:
    """With a program in place of a user's function, if the native kernels can run that."""
    kernel, y = call.function, call.inputs.y
    if kernel is None or not (is_readable(y) and dispatch.cpu_kernels()):
        return call
    like = y.new_empty(0, dtype=call.dtype)
    given = functions.arguments_for(kernel, like, call.batch(), call.d())
    if (tape := program.recorded(kernel.function, given, call.dtype)) is None:
        return call
    parameters = None
    if tape.parameters:
        each = torch.stack(torch.broadcast_tensors(*tape.parameters), -1)
        parameters = each.view(*each.shape[:-3], each.shape[-1])
        learned = any(isinstance(a, Tensor) and a.requires_grad for a in given)
        if parameters.requires_grad and not learned:  # which the tiles explain
            return call
    score = call.score._replace(constants=tape.constants, program=tape.steps)
    given_inputs, inputs = (Inputs(*each[:-1], parameters) for each in call[:2])
    return Call(given_inputs, inputs, score, call.dtype)


def function_of(call: Call, y: Side, x: Side) -> functions.Function:
    if call.function is not None:
        return functions.of_custom(call.function, y.points)
    parameters = bandwidths(call.inputs.parameters, y, x, call.score)
    return functions.of_spec(call.score.kernel(), parameters, y.points, x.points)
