"""The differentiable pairwise sum behind every loss.

One pass gives the value and its gradient, so backward only scales that gradient. Where a second
derivative may be taken, the gradient is first tied back to the inputs by an operation whose own
derivative is the Hessian-vector product.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .cuda import Cuda
from .dispatch import backend_for
from .inspections import Inspection, inspect
from .medians import median_bandwidth
from .operation import Constants, Maybe, Operation, Tensors, placed, scale_saved
from .problems import MEDIAN, MEDIAN_SUBSAMPLE, Arrays, Pairs, Wanted
from .torch_internals import hidden_derivatives

_ARRAYS = "Tensor y, Tensor? x, Tensor? u, Tensor? v, Tensor? bandwidths"
_DERIVATIVES = "Tensor? dy, Tensor? dx, Tensor? du, Tensor? dv"
_TERMS = (
    "int family, float parameter, float yy, float yx, float xx, float fair, float power, "
    "float[] times, int wanted"
)
_THIRD_ORDER = (
    "Third derivatives of the kose_ext losses are not implemented. "
    "Use the plain-torch losses in kose_ext.reference for them."
)


class Terms(NamedTuple):
    """yy Σ_{i≠j} u u k(y, y) + yx Σ u v k(y, x) + xx Σ_{i≠j} v v k(x, x).

    Absent weights are 1 / size. A set's own sum is also multiplied by 1 + fair / (size - 1), which
    for fair = 1 makes it the mean over i ≠ j. Sizes are left to the kernel call, so that a compiled
    graph serves any.
    """

    family: int
    parameter: float  # β, a bandwidth, or MEDIAN
    yy: float
    yx: float
    xx: float
    fair: float
    power: float
    times: Sequence[float]  # the multiples of the bandwidth to average over, if any


def coefficients(arrays: Arrays, yy: float, yx: float, xx: float, fair: float) -> list[float]:
    """Those of `Pairs`, for those of `Terms`."""
    y, x, u, v = arrays
    n, m = [1 if points is None else max(1, points.shape[-2]) for points in (y, x)]
    each_y, each_x = 1 / n if u is None else 1, 1 / m if v is None else 1
    yy = yy * 2 * each_y**2 * (1 + fair / max(1, n - 1))
    xx = xx * 2 * each_x**2 * (1 + fair / max(1, m - 1))
    return [yy, yx * each_y * each_x, xx]


def to_pairs(arrays: Arrays, bandwidths: Maybe, terms: Sequence[Any]) -> Pairs:
    family, parameter, *shares, power, times = terms
    yy, yx, xx = coefficients(arrays, *shares)
    return Pairs(family, parameter, yy, yx, xx, bandwidths, power, times)


def _with_median(pairs: Pairs, arrays: Sequence[Any], may_share: bool = False) -> Pairs:
    """With any median found, unless the backend will take it from the sum's own distances."""
    if pairs.parameter != MEDIAN:
        return pairs
    y, x = arrays[:2]

    def find() -> Tensor:
        return median_bandwidth(torch.cat([y, x], -2), None, pairs.family)

    whole = pairs.xx and y.shape[-2] + x.shape[-2] <= MEDIAN_SUBSAMPLE
    backend = backend_for(y.device)
    if may_share and whole and isinstance(backend, Cuda) and backend.shares_median(pairs, y, x):
        inspect(y, ("shared median", x.shape), find)  # which words the error if there is none
        return pairs
    return pairs._replace(parameter=1.0, bandwidths=find())


def _mask(flags: Sequence[bool]) -> int:
    return flags[0] + 2 * flags[1] + 4 * flags[2] + 8 * flags[3]


def _flags(mask: int) -> Wanted:
    return bool(mask & 1), bool(mask & 2), bool(mask & 4), bool(mask & 8)


def _spread(results: Arrays, mask: int) -> list[Maybe]:
    """One item for each of y, x, u and v."""
    return placed(results, _flags(mask))


def _like(arrays: Sequence[Any], mask: int) -> list[Tensor]:
    return [a.new_empty(a.shape) for a, flag in zip(arrays, _flags(mask), strict=False) if flag]


def pair_sums(y: Tensor, x: Maybe, u: Maybe, v: Maybe, bandwidths: Maybe, terms: Terms) -> Tensor:
    """The sum that `terms` describes, for each batch entry. The batch axes must be equal."""
    recording = torch.is_grad_enabled()
    flags = [each is not None and recording and each.requires_grad for each in (y, x, u, v)]
    return _PairSums.apply(y, x, u, v, bandwidths, *terms, _mask(flags))[0]


def _gradients(saved: Sequence[Any], constants: Sequence[Any], needed: Wanted) -> list[Maybe]:
    inputs, terms, mask = saved[:5], constants[:-1], _mask(needed)
    found = _spread(saved[5:], constants[-1])
    if mask & ~constants[-1]:  # forward mode, or a transform that hid `requires_grad`
        detached = [each if each is None else each.detach() for each in inputs]
        found = _spread(_PairSums.apply(*detached, *terms, mask)[1:], mask)
    found = [gradient if need else None for gradient, need in zip(found, needed, strict=False)]
    if torch.is_grad_enabled() or hidden_derivatives():
        return _spread(_Gradient.apply(*inputs, *found, *terms, mask), mask)
    return found


def _curvature(
    inputs: Sequence[Any], terms: Sequence[Any], tangents: Arrays, mask: int
) -> list[Tensor]:
    if torch.is_grad_enabled():
        inputs = [_NoThirdOrder.apply(a)[0] if a is not None else a for a in inputs[:4]] + [
            inputs[4]
        ]
    return list(_Curvature.apply(*inputs, *tangents, *terms, mask))


class _PairSums(Operation):
    schema = f"pair_sums({_ARRAYS}, {_TERMS})"

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        arrays = arguments[:4]
        pairs = _with_median(to_pairs(arrays, arguments[4], arguments[5:-1]), arrays, True)
        return backend_for(arrays[0].device).pair_sums(pairs, arrays, _flags(arguments[-1]))

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        y = arguments[0]
        return [y.new_empty(y.shape[:-2]), *_like(arguments, arguments[-1])]

    @staticmethod
    def save(tensors: Arrays, outputs: Sequence[Tensor]) -> Arrays:
        return *tensors, *outputs[1:]

    @staticmethod
    def differentiable(outputs: Sequence[Tensor]) -> int:
        return 1

    @staticmethod
    def backward(saved: Tensors, constants: Constants, grads: Tensors, needed: Wanted) -> Arrays:
        upstream = grads[0]
        if upstream is None:
            return ()
        gradients = _gradients(saved, constants, needed)
        return [None if each is None else scale_saved(each, upstream) for each in gradients]

    @staticmethod
    def jvp(saved: Tensors, constants: Constants, tangents: Arrays) -> Arrays:
        gradients = _gradients(saved, constants, [each is not None for each in tangents[:4]])
        batch_axes = saved[0].dim() - 2
        parts = [
            (gradient * tangent).flatten(batch_axes).sum(-1)
            for gradient, tangent in zip(gradients, tangents, strict=False)
            if gradient is not None and tangent is not None
        ]
        return [torch.stack(parts).sum(0)]


class _Gradient(Operation):
    """Returns the gradients that it is handed, as functions of the points and weights."""

    schema = f"pair_gradient({_ARRAYS}, {_DERIVATIVES}, {_TERMS})"

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        given = (each for each in arguments[5:9] if each is not None)
        return [each.clone(memory_format=torch.contiguous_format) for each in given]

    @staticmethod
    def fake(*arguments: Any) -> list[Tensor]:
        return _like(arguments, arguments[-1])

    @staticmethod
    def save(tensors: Arrays, outputs: Sequence[Tensor]) -> Arrays:
        return tensors[:5]

    @staticmethod
    def backward(saved: Tensors, constants: Constants, grads: Tensors, needed: Wanted) -> Arrays:
        # The Hessian is symmetric, so one product serves both modes.
        tangents, mask = _spread(grads, constants[-1]), _mask(needed)
        return _spread(_curvature(saved, constants[:-1], tangents, mask), mask)

    @staticmethod
    def jvp(saved: Tensors, constants: Constants, tangents: Arrays) -> Arrays:
        return _curvature(saved, constants[:-1], tangents[:4], constants[-1])


class _Curvature(Operation):
    """The Hessian times a tangent. It is linear in the tangent, and differentiable only in that."""

    schema = f"pair_curvature({_ARRAYS}, {_DERIVATIVES}, {_TERMS})"
    fake = _Gradient.fake
    save = _Gradient.save

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        arrays, tangents, mask = arguments[:4], arguments[5:9], arguments[-1]
        pairs = _with_median(to_pairs(arrays, arguments[4], arguments[9:-1]), arrays)
        backend = backend_for(arrays[0].device)
        if pairs.is_absolute(arrays[0].shape[-1]) and arrays[2] is None and arrays[3] is None:
            # Piecewise linear: no need to visit the pairs. The product keeps an entry's NaN.
            return [0 * each for each in backend.pair_sums(pairs, arrays, _flags(mask))[1:]]
        return backend.curvature(pairs, arrays, tangents, _flags(mask))

    @staticmethod
    def backward(saved: Tensors, constants: Constants, grads: Tensors, needed: Wanted) -> Arrays:
        # The points' own zeros only lead autograd on to _NoThirdOrder, if it is going that way.
        onward = [
            torch.zeros_like(a) if need else None for a, need in zip(saved, needed, strict=False)
        ]
        return *onward, *_Gradient.backward(saved, constants, grads, needed[5:])

    @staticmethod
    def jvp(saved: Tensors, constants: Constants, tangents: Arrays) -> Arrays:
        if any(each is not None for each in tangents[:4]):
            raise NotImplementedError(_THIRD_ORDER)
        return _Gradient.jvp(saved, constants, tangents[5:])


class _NoThirdOrder(Operation):
    """A copy that raises if autograd passes through it.

    A backward method cannot tell which of its results are really wanted, but the engine only comes
    here if the derivative in the points is.
    """

    schema = "no_third_order(Tensor points)"

    @staticmethod
    def compute(*arguments: Any) -> list[Tensor]:
        return [arguments[0].clone(memory_format=torch.contiguous_format)]

    fake, save = compute, Inspection.save

    @staticmethod
    def backward(saved: Tensors, constants: Constants, grads: Tensors, needed: Wanted) -> Arrays:
        raise NotImplementedError(_THIRD_ORDER)

    @staticmethod
    def jvp(saved: Tensors, constants: Constants, tangents: Arrays) -> Arrays:
        raise NotImplementedError(_THIRD_ORDER)
