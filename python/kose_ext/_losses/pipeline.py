"""A loss's steps: the checks, any slices, and then the fused or the composed form."""

from torch import Tensor

from .arguments import Given, Method, Options, check_call
from .slices import sliced


def loss(method: Method, given: Given, options: Options) -> Tensor:
    call = check_call(given, options)
    if options.slices is None or call.inputs.y.shape[-1] == 1:  # which is one slice already
        return method(call)
    return sliced(method, call, int(options.slices))
