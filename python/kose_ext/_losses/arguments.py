"""Checks a loss's arguments, and makes them into a `Call`. The plain-torch twins share this."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import whole_number
from .._ops.floats import accumulator
from .._ops.problems import Inputs, Score
from .._ops.torch_internals import is_symbolic
from ..kernels import AnyKernel, Custom, Riesz, is_definite, multiplied
from . import labelled
from .shapes import (
    Axes,
    as_vectors,
    check_not_an_ensemble,
    fitted,
    for_points,
    point_sets,
)
from .tensors import (
    as_floats,
    bandwidths_of,
    check_tensor,
    check_weights,
    result_dtype,
    working_dtype,
)

_KERNELS = AnyKernel.__args__  # which the compiler of torch 2.6 cannot look up
_MOST_SLICES = 10**7
# What each loss calls y, x and their weights, for its messages.
NAMES = {
    "kernel_score": ("samples", "observations", "sample_weights", "observation_weights"),
    "crps": ("ensemble", "observation", "weights", ""),
    "variogram_score": ("ensemble", "observation", "sample_weights", "observation_weights"),
    "mmd2": ("x", "y", "x_weights", "y_weights"),
    "squared_distances": ("x", "y", "", ""),
    "kernel_sum": ("x", "y", "", ""),
    "hsic of x": ("x", "x", "", ""),
    "hsic of y": ("y", "y", "", ""),
}


# What a user passed, unchecked: y, x, y's weights, x's, the cases' and the coordinates'.
Given = tuple[Any, Any, Any, Any, Any, Any]


class Options(NamedTuple):
    """The rest of what a user passed, unchecked."""

    loss: str  # a key of NAMES
    kernel: Any
    unbiased: Any
    nan_policy: Any
    reduction: Any
    dim: Any = None
    over: Any = None
    slices: Any = None
    spread_weight: Any = 1.0
    parts: Any = False
    keep: Any = None


class Parts(NamedTuple):
    """What a score returns with `parts=True`. All four tensors are reduced in the same way.

    Attributes:
        score: skill − ½ · spread_weight · spread.
        skill: The mean distance from the samples to the observations, E‖y − x‖^β. For any kernel it
            is −2 E k(y, x).
        spread: The mean distance between the samples, E‖y − y′‖^β. For any kernel it is −2 E k(y,
            y′).
        weight: The sum of the case weights, over the cases that did not drop out. It is what "mean"
            divides by, so the means of several batches can be combined exactly. With
            `reduction="none"` it is each case's own weight.
    """

    score: Tensor
    skill: Tensor
    spread: Tensor
    weight: Tensor


class Call(NamedTuple):
    given: Inputs  # with their axes as the user had them, and the points' batch axes broadcast
    inputs: Inputs  # views of those, arranged
    score: Score
    dtype: torch.dtype  # the result's
    function: Custom | None = None  # a user's own kernel, until it is recorded
    shared: Tensor | None = None  # y, arranged but not broadcast, if that differs

    @staticmethod
    def of(given: Inputs, score: Score) -> "Call":
        return Call(given, _arranged(given, score), score, working_dtype(given.y, given.x))

    def d(self) -> int:
        return math.prod(self.inputs.y.shape[-self.score.vector_axes() :])

    def batch(self) -> Sequence[int]:
        return self.inputs.y.shape[: -1 - self.score.vector_axes()]

    def result_shape(self) -> Sequence[int]:
        batch = self.batch()
        return batch if self.score.reduction == "none" else [batch[k] for k in self.score.keep]

    def weighs_by_case(self) -> bool:
        """Whether the coordinate weights have the batch's axes."""
        return self.inputs.c is not None and self.inputs.c.dim() > self.score.vector_axes()

    def flat(self) -> Inputs:
        """With one axis for a vector, which may take a copy."""
        y, x, u, v, w, c, bandwidths = self.inputs
        if c is not None:
            axes = self.score.vector_axes()
            c = c.expand(*c.shape[:-axes], *y.shape[-axes:]).flatten(-axes)
        return Inputs(as_vectors(y, self.score), as_vectors(x, self.score), u, v, w, c, bandwidths)

    def flattened(self) -> "Call":
        inputs = self.flat()
        fields: Any = tuple(self.score)[:-2]  # less `dim` and `over`
        return Call(inputs, inputs, Score(*fields), self.dtype, self.function)

    def gradients(self, dtypes: Sequence[torch.dtype | None]) -> list[Tensor | None]:
        """How those of y, x and the kernel's parameters will lie, arranged."""
        pairs = zip(self.given[:2], dtypes, strict=False)
        y, x = (torch.empty_like(a, dtype=b, device="meta") for a, b in pairs)
        count = 0 if self.given.parameters is None else self.given.parameters.shape[-1]
        own = y.new_empty((*self.batch(), count), dtype=dtypes[2])
        found = zip((*_arranged(Inputs(y, x), self.score)[:2], own), dtypes, strict=True)
        return [each if dtype else None for each, dtype in found]


Loss = Tensor | Parts
Method = Callable[[Call], Loss]  # a way to compute a loss


def check_kernel(kernel: Any) -> None:
    if not isinstance(kernel, _KERNELS):
        raise TypeError(
            "kernel must be kose.Riesz(), Gaussian(), Laplacian(), InverseMultiquadric(), "
            f"Polynomial(), Radial(function) or Dot(function), not {kernel!r}. Only calibrate "
            "takes kose.Fisher() too."
        )


def check_options(options: Options) -> None:
    _, kernel, unbiased, nan_policy, reduction, dim, over, slices, spread_weight, parts, _ = options
    check_kernel(kernel)
    if (
        not isinstance(spread_weight, (int, float, numbers.Real))
        or not 0 <= float(spread_weight) < math.inf
    ):
        raise ValueError(
            f"spread_weight must be a finite number that is not negative, not {spread_weight!r}. "
            "For any other mixture, pass parts=True and combine the skill and the spread."
        )
    if not isinstance(parts, bool):
        raise ValueError(f"parts must be True or False, not {parts!r}.")
    if nan_policy not in ("propagate", "omit", "mask", "raise"):
        raise ValueError(
            f'nan_policy must be "propagate", "omit", "mask" or "raise", not {nan_policy!r}.'
        )
    if reduction not in ("mean", "sum", "none"):
        raise ValueError(f'reduction must be "mean", "sum" or "none", not {reduction!r}.')
    if not isinstance(unbiased, (int, float, numbers.Real)) or not 0 <= float(unbiased) <= 1:
        raise ValueError(f"unbiased must be True, False or a fraction in [0, 1], not {unbiased!r}.")
    if over is not None and dim is None and options.loss != "crps":
        raise ValueError("over needs dim, the axis that the members lie along. Pass both.")
    if (
        slices is not None
        and whole_number("slices", slices, 1, _MOST_SLICES)
        and not isinstance(kernel, Riesz)
    ):
        raise ValueError(f"slices needs the Riesz kernel, not {kernel}. Pass kose.Riesz().")


def _expanded(points: Tensor, shape: Sequence[int]) -> Tensor:
    if list(points.shape) == list(shape):
        return points
    # The entries' gradients are summed in this dtype, so it cannot be a half.
    return points.to(torch.promote_types(points.dtype, torch.float32)).expand(*shape)


def _score(
    options: Options, like: Tensor, keep: list[int], dim: int | None, over: list[int]
) -> tuple[Score, Tensor | None]:
    """Also the bandwidths, if they are a tensor."""
    kernel, constants, times, bandwidths = options.kernel, [], [], None
    given: Any = getattr(kernel, "bandwidth", None)
    if is_symbolic(given):  # which as a constant would need a new graph for each value
        given = like.new_ones((), dtype=accumulator(like)) * given
    if isinstance(kernel, Riesz):
        constants = [float(kernel.beta)]
    elif isinstance(given, str):
        times = list(kernel.times or ())
    elif isinstance(given, Tensor):
        bandwidths = bandwidths_of(given, kernel.times, like)
    elif given is not None:
        constants = multiplied(kernel)
    estimator = float(options.unbiased), options.nan_policy, options.reduction
    rest = getattr(kernel, "power", 0.0), times, float(options.spread_weight), options.parts
    fields: Any = options.loss, kernel._family, constants, *estimator, *rest
    fields += [], is_definite(kernel), keep, dim, over
    return Score(*fields), bandwidths


def _points(loss: str, y: Any, x: Any) -> tuple[Tensor, Tensor, torch.dtype]:
    """Both are complex if either is."""
    y = check_tensor(NAMES[loss][0], y, loss != "crps")
    if loss != "crps" or not isinstance(x, (int, float)):
        x = check_tensor(NAMES[loss][1], x, loss != "crps")
        if not (y.is_complex() or x.is_complex()):
            return as_floats(NAMES[loss], y, x)
        real = as_floats(NAMES[loss], y.real, x.real)
        common = torch.complex128 if working_dtype(*real[:2]) == torch.float64 else torch.complex64
        return y.to(common), x.to(common), real[2]
    # The number keeps all its digits, but as elsewhere in torch it does not widen the result.
    dtype = result_dtype(y, y.dtype, torch.result_type(y, x))
    return *as_floats(NAMES[loss], y, y.new_full((), float(x), dtype=accumulator(y)))[:2], dtype


def _arranged(given: Inputs, score: Score) -> Inputs:
    """Checks the shapes."""
    names, (y, x, u, v, w, c, bandwidths) = NAMES[score.loss], given
    if score.dim is None:
        y, x, _ = point_sets(names, y, x)
        vector = [y.shape[-1]]
        if c is not None and 1 < c.dim() < y.dim():
            c = c.unsqueeze(-2)
    else:
        axes = Axes(names, y.shape, score.dim, score.over)
        y, x, vector = axes.arranged(y), axes.observed(x), axes.vector
        u, v = axes.for_members(names[2], u), axes.for_members(names[3], v)
        w, c = axes.for_cases(w), axes.for_coordinates(c)
    (*batch, n), count = y.shape[: -score.vector_axes()], score.vector_axes()
    if n == 0 or 0 in vector:
        point_sets(names, as_vectors(y, score), as_vectors(x, score))  # which says so
    if (n < 2 or (score.both() and x.shape[-2] < 2)) and score.fair:
        raise ValueError(
            f"The unbiased estimator needs at least two points in {names[0 if n < 2 else 1]}. "
            f"As (..., points, d), {names[0]} has shape {tuple(as_vectors(y, score).shape)} and "
            f"{names[1]} {tuple(as_vectors(x, score).shape)}. Add points, or pass unbiased=False."
        )
    u, v = for_points(names[2], u, y.shape[:-count]), for_points(names[3], v, x.shape[:-count])
    if w is not None:
        w = fitted("case_weights", w, batch, "the batch")
    if c is not None:
        by_case = c.dim() > count
        target = [*batch, 1, *y.shape[-count:]] if by_case else vector
        c = fitted(
            "coordinate_weights", c, target, "each case's vector" if by_case else "one vector"
        )
    return Inputs(y, x, u, v, w, c, bandwidths)


def unlabelled(given: Given, options: Options) -> tuple[Given, Options]:
    """The members lie along the one axis that the observations lack, if there is one."""
    if isinstance(given[0], Tensor) or not labelled.is_labelled(given[0]):
        return given, options
    y, x, *weights = given
    axes, dim, names = labelled.axis_names(y), options.dim, NAMES[options.loss]
    lacking = [each for each in axes if each not in labelled.axis_names(x)]
    if labelled.is_labelled(x) and len(lacking) == 1:
        dim = lacking[0] if dim is None or (dim == -1 and options.loss == "crps") else dim
    dim, over = labelled.numbered(axes, dim), labelled.numbered(axes, options.over)
    free = axes[max(-2, -len(axes)) if dim is None else dim]
    u, v, w, c = weights
    if dim is not None:
        u, w = labelled.like(y, names[2], u), labelled.like(y, "case_weights", w)
    found = y.to_numpy(), labelled.like(y, names[1], x, free), u, v, w, c
    return found, options._replace(dim=dim, over=over, keep=labelled.numbered(axes, options.keep))


def check_call(given: Given, options: Options) -> Call:
    given, options = unlabelled(given, options)
    check_options(options)
    names, dim = NAMES[options.loss], options.dim
    own, x, dtype = _points(options.loss, given[0], given[1])
    all_names = *names[2:], "case_weights", "coordinate_weights"
    u, v, w, c = (check_weights(name, a, own) for name, a in zip(all_names, given[2:], strict=True))
    y, axes = own, None
    if dim is not None or options.loss == "crps":
        if own.dim() == 1 and dim in (0, -1) and not options.over and x.shape not in ((), (1,)):
            own, dim = own[(None,) * x.dim()], -1  # one ensemble, for every observation
        axes = Axes(names, own.shape, dim, options.over)
        y = _expanded(own, axes.for_observations(x.shape))
    elif batch := point_sets(names, y, x)[2]:
        if options.loss in ("kernel_score", "variogram_score"):
            check_not_an_ensemble(names, y.shape, x.shape)
        y, x = (_expanded(each, (*batch, *each.shape[-2:])) for each in (y, x))
    keep = []
    if options.keep is not None:
        keep = (axes or Axes(names, y.shape, -min(2, y.dim()), None)).kept(options.keep)
    keep = [] if options.reduction == "none" else keep
    score, bandwidths = _score(options, y, keep, *(axes.roles if axes else (None, [])))
    inputs, kernel = Inputs(y, x, u, v, w, c, bandwidths), options.kernel
    shared = None if y is own else axes.arranged(own) if axes else own
    function = kernel if isinstance(kernel, Custom) else None
    call = Call(inputs, _arranged(inputs, score), score, dtype, function, shared)
    given_bandwidths = getattr(kernel, "bandwidth", None)
    if (
        isinstance(given_bandwidths, Tensor)
        and given_bandwidths.numel() > 1
        and call.batch() == given_bandwidths.shape
    ):
        raise ValueError(
            f"There are as many bandwidths as cases, {len(given_bandwidths)}. For the mean of "
            "those kernels in every case, pass h[None] or a list. For a bandwidth in each "
            "case, divide its points by h[:, None, None], and pass a bandwidth of 1."
        )
    return _in_real_coordinates(call.flattened()) if y.is_complex() else call


def _in_real_coordinates(call: Call) -> Call:
    y, x, u, v, w, c, bandwidths = call.inputs
    y, x = (torch.view_as_real(each.resolve_conj()).flatten(-2) for each in (y, x))
    inputs = Inputs(y, x, u, v, w, c if c is None else c.repeat_interleave(2, -1), bandwidths)
    return Call(inputs, inputs, call.score, call.dtype, call.function)
