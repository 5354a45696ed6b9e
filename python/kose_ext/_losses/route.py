"""A loss's steps: the checks, any slices, and then one of three routes."""

from typing import Any

import torch
from torch import Tensor

from .._ops import dispatch
from .._ops.problems import FAMILIES
from .._ops.torch_internals import is_symbolic
from .._pairs.distances import WIDEST_BY_DIFFERENCES
from . import eager, fused, general, shared
from .arguments import Call, Given, Loss, Method, Options, Parts, check_call
from .own_kernels import recorded
from .slices import sliced


def route(call: Call) -> Method:
    """Only first derivatives are fused. The native pairwise sums have all the others, but only of
    the built-in kernels. Tiles have everything."""
    if call.function is None and not shared.suits(call) and fused.takes(call):
        return fused.loss
    if call.score.family not in FAMILIES:
        return general.on_tiles
    if call.d() > WIDEST_BY_DIFFERENCES and not dispatch.may_be_native(call.inputs.y):
        return general.on_tiles
    return shared.on_pair_sums if shared.suits(call) else general.on_pair_sums


def _computed(call: Call) -> Loss:
    call = shared.as_one_case(recorded(call))
    return route(call)(call)


def loss(given: Given, options: Options) -> Any:
    if torch.compiler.is_compiling():
        if is_symbolic(options.unbiased) or is_symbolic(options.spread_weight):
            return _mixed(given, options)
    elif (found := eager.by_plan(given, options)) is not None:
        return found
    call = check_call(given, options)
    if options.slices is None or call.d() == 1:  # which is one slice already
        return _computed(call)
    return sliced(_computed, call, int(options.slices))


def _mixed(given: Given, options: Options) -> Any:
    """An operator's numbers are constants of a compiled graph. So those that change from step to
    step are applied afterwards, to results that are linear in them."""
    name, kernel, fair, nan_policy, reduction, dim, over, slices, weight, parts, keep = options
    if is_symbolic(fair):
        rest: Any = nan_policy, reduction, dim, over, slices, weight, parts, keep
        u, v = (loss(given, Options(name, kernel, each, *rest)) for each in (True, False))
        if isinstance(u, Tensor):
            return fair * u + (1 - fair) * v
        return Parts(fair * u[0] + (1 - fair) * v[0], u[1], fair * u[2] + (1 - fair) * v[2], u[3])
    plain = bool(weight == 1)  # with dynamic=True, even the default is symbolic
    fields: Any = name, kernel, fair, nan_policy, reduction, dim, over, slices, 1
    fields += parts or not plain, keep
    own = loss(given, Options(*fields))
    if plain:
        return own
    score = own.skill - own.spread * (weight / 2)
    return Parts(score, own.skill, own.spread, own.weight) if parts else score
