"""The kernels k(x, y) that the losses and the calibration take."""

import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from torch import Tensor

from ._checks import whole_number
from ._docstrings import documented_like
from ._ops.problems import DOT, GAUSSIAN, INVERSE_MULTIQUADRIC, LAPLACIAN, RADIAL, RIESZ

__all__ = ["Dot", "Gaussian", "InverseMultiquadric", "Laplacian", "Polynomial", "Radial", "Riesz"]

_Bandwidth = float | Sequence[float] | str | Tensor


@dataclass(frozen=True)
class Riesz:
    """The kernel k(x, y) = −½ ‖x − y‖₂^β, whose score is the energy score.

    It has no scale to choose, which makes it a safe default.

    Args:
        beta: The power β, above 0 and at most 2. At 2 the score compares only means.

    Raises:
        ValueError: `beta` is out of range.

    Example:
        >>> import torch, kose_ext as kose
        >>> kose.mmd2(torch.zeros(2), torch.full((2,), 4.0), kose.Riesz(0.5))
        tensor(2.)
    """

    beta: float = 1.0
    _family: ClassVar[int] = RIESZ

    def __post_init__(self) -> None:
        if not isinstance(self.beta, numbers.Real) or isinstance(self.beta, bool):
            raise TypeError(f"beta must be a plain number, not {type(self.beta).__name__}.")
        if not 0 < self.beta <= 2:
            raise ValueError(f"beta must lie in (0, 2], not {self.beta}. The usual choice is 1.")


class _Scaled:
    """Each subclass lists its own fields, with `times` last: the compiler of torch 2.6 gives
    positional arguments to the fields in order, keyword-only or not."""

    bandwidth: _Bandwidth
    times: Sequence[float] | None
    _family: ClassVar[int]

    def __post_init__(self) -> None:
        object.__setattr__(self, "bandwidth", _checked_bandwidth(self.bandwidth))
        object.__setattr__(self, "times", _checked_times(self.times))
        if self.times and not isinstance(self.bandwidth, (str, Tensor)):
            for each in multiplied(self):
                _positive(each, "bandwidth · times")

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in arguments_of(self).items())
        return f"{type(self).__name__}({', '.join(given)})"


@dataclass(frozen=True, repr=False)
class Gaussian(_Scaled):
    """The kernel k(x, y) = exp(−‖x − y‖₂² / (2h²)).

    Args:
        bandwidth: The length scale h: a positive number, or "median" for the median of the non-zero
            distances among the observations, divided by √2. A sequence gives the mean of the
            kernels at those bandwidths. So does a 1-D tensor, which also gets a gradient, so that
            it can be learned. If there are as many cases as bandwidths, pass that as `h[None]`.
        times: Multiples of the bandwidth, such as (0.5, 1, 2). The kernel is then the mean of the
            kernels at those multiples.

    Raises:
        ValueError: A bandwidth or a multiple is not positive and finite.

    Example:
        >>> import torch, kose_ext as kose
        >>> h = torch.tensor([1.0, 2.0], requires_grad=True)
        >>> kose.mmd2(torch.randn(50, 3), torch.randn(40, 3), kose.Gaussian(h)).backward()
        >>> h.grad.shape
        torch.Size([2])
    """

    bandwidth: _Bandwidth = "median"
    times: Sequence[float] | None = field(default=None, kw_only=True)
    _family = GAUSSIAN


@documented_like(Gaussian, "Raises")
@dataclass(frozen=True, repr=False)
class Laplacian(_Scaled):
    """The kernel k(x, y) = exp(−‖x − y‖₁ / h). Note that the norm is L₁.

    Args:
        bandwidth: The length scale h: a positive number, or "median" for the median of the non-zero
            L₁ distances among the observations. A sequence gives the mean of the kernels at those
            bandwidths. So does a 1-D tensor, which also gets a gradient, so that it can be learned.

    Example:
        >>> import torch, kose_ext as kose
        >>> kose.mmd2(torch.zeros(2, 2), torch.ones(2, 2), kose.Laplacian(2.0))  # 2 − 2/e
        tensor(1.2642)
    """

    bandwidth: _Bandwidth = "median"
    times: Sequence[float] | None = field(default=None, kw_only=True)
    _family = LAPLACIAN


@documented_like(Gaussian)
@dataclass(frozen=True, repr=False)
class InverseMultiquadric(_Scaled):
    """The kernel k(x, y) = (1 + ‖x − y‖₂² / h²)^(−power).

    Its tail is heavy, so a point that is far from the others still gets a gradient.

    Args:
        bandwidth: The length scale h: a positive number, or "median" for the median of the non-zero
            distances among the observations. A sequence gives the mean of the kernels at those
            bandwidths. So does a 1-D tensor, which also gets a gradient, so that it can be learned.
        power: Above 0 and at most 100. ½ and 1 are the quickest.

    Raises:
        ValueError: A bandwidth or a multiple is not positive and finite, or `power` is out of
            range.

    Example:
        >>> import torch, kose_ext as kose
        >>> kose.mmd2(torch.zeros(2), torch.ones(2), kose.InverseMultiquadric(1.0, power=1))
        tensor(1.)
    """

    bandwidth: _Bandwidth = "median"
    power: float = 0.5
    times: Sequence[float] | None = field(default=None, kw_only=True)
    _family = INVERSE_MULTIQUADRIC

    def __post_init__(self) -> None:
        super().__post_init__()
        power = _positive(self.power, "power", "a positive number")
        if power > _LARGEST_POWER:
            raise ValueError(
                f"power must be at most {_LARGEST_POWER}, not {power:g}. Beyond that the kernel is "
                "all but Gaussian(h / √(2 · power)), so use that."
            )
        object.__setattr__(self, "power", power)


class Custom:
    """A kernel that is a torch function of a matrix, and of some parameters."""

    _family: ClassVar[int]

    def __init__(self, function: Callable[..., Tensor], *parameters: float | Tensor) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable, such as torch.exp, not {function!r}.")
        for each in parameters:
            if not isinstance(each, (int, float, Tensor, numbers.Real)):
                raise TypeError(f"A kernel's parameter must be a number or a tensor, not {each!r}.")
        self.function, self.parameters = function, parameters

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", repr(self.function))
        return f"{type(self).__name__}({', '.join([name, *map(repr, self.parameters)])})"


class Radial(Custom):
    """Your own kernel of the squared distance: k(x, y) = function(‖x − y‖₂², ...).

    It works in `kernel_score`, `mmd2`, `mmd_test`, `hsic` and the modules, in linear memory.
    `calibrate` does not take it. A pair at distance zero passes no derivative to its points, so a
    square root is safe.

    Args:
        function: An elementwise torch function, called as `function(squared, *parameters)` on a
            block of the matrix of squared distances. Any tensor that needs a gradient must come in
            through `parameters`. A loss raises an error if the function uses one from elsewhere.
        *parameters: Numbers, or tensors that broadcast to the batch's shape, so that each case can
            have its own value. Tensors get their gradients.

    Raises:
        TypeError: `function` is not callable, or a parameter is neither a number nor a tensor.

    Example:
        >>> import torch, kose_ext as kose
        >>> h = torch.tensor(2.0, requires_grad=True)
        >>> kernel = kose.Radial(lambda squared, h: torch.exp(-squared.sqrt() / h), h)
        >>> kose.mmd2(torch.zeros(2), torch.full((2,), 2.0), kernel).backward()
        >>> h.grad  # −1/e
        tensor(-0.3679)
    """

    _family = RADIAL


@documented_like(Radial, "Raises")
class Dot(Custom):
    """Your own kernel of the dot product: k(x, y) = function(x · y, ...).

    It works in `kernel_score`, `mmd2`, `mmd_test`, `hsic` and the modules, in linear memory.
    `calibrate` does not take it.

    Args:
        function: An elementwise torch function, called as `function(products, *parameters)` on a
            block of the matrix of dot products. Any tensor that needs a gradient must come in
            through `parameters`.

    Example:
        >>> import torch, kose_ext as kose
        >>> linear = kose.Dot(lambda products: products)
        >>> kose.mmd2(torch.ones(2), torch.full((2,), 4.0), linear)  # the means are 3 apart
        tensor(9.)
    """

    _family = DOT


def _polynomial(products: Tensor, degree: int, gamma: Any, offset: Any) -> Tensor:
    return (gamma * products + offset) ** degree


class Polynomial(Dot):
    """The kernel k(x, y) = (gamma · x · y + offset)^degree.

    With the defaults, the `mmd2` of two sets of image features is the kernel inception distance.
    `calibrate` does not take this kernel.

    Args:
        degree: A whole number, at least 1.
        gamma: A number, or a tensor that broadcasts to the batch's shape and gets its gradient. The
            default is 1 / d, for points of d coordinates.
        offset: A number or a tensor, like `gamma`.

    Raises:
        ValueError: `degree` is less than 1.

    Example:
        >>> import torch, kose_ext as kose
        >>> kose.mmd2(torch.zeros(2, 2048), torch.ones(2, 2048), kose.Polynomial())
        tensor(7.)
    """

    def __init__(
        self, degree: int = 3, gamma: float | Tensor | None = None, offset: float | Tensor = 1.0
    ) -> None:
        super().__init__(
            _polynomial, whole_number("degree", degree), 1 if gamma is None else gamma, offset
        )
        self.parameters = self.parameters[0], gamma, offset  # type: ignore[assignment]

    def __repr__(self) -> str:
        return "Polynomial(degree={!r}, gamma={!r}, offset={!r})".format(*self.parameters)


Kernel = Riesz | Gaussian | Laplacian | InverseMultiquadric  # those that the native modules have
AnyKernel = Kernel | Custom

# The power multiplies the rounding of its base, which in float32 must stay below 1e-5.
_LARGEST_POWER = 100
_BANDWIDTH_FORMS = 'a positive number, a sequence or 1-D tensor of them, or "median"'


def arguments_of(kernel: Riesz | _Scaled) -> dict[str, Any]:
    """The keywords that would make it again."""
    return {name: value for name, value in vars(kernel).items() if value is not None}


def family_of(kernel: Riesz | _Scaled) -> int:
    return kernel._family


def is_definite(kernel: AnyKernel) -> bool:
    """Whether a squared MMD under it is known not to be negative."""
    if isinstance(kernel, Polynomial):
        return all(a is None or (not isinstance(a, Tensor) and a >= 0) for a in kernel.parameters)
    return not isinstance(kernel, Custom)


def multiplied(kernel: _Scaled) -> list[float]:
    """Its bandwidths, which must be plain numbers, at each of its `times`."""
    given: Any = kernel.bandwidth if isinstance(kernel.bandwidth, tuple) else [kernel.bandwidth]
    return [h * each for h in given for each in kernel.times or [1]]


def _positive(value: Any, name: str = "bandwidth", forms: str = _BANDWIDTH_FORMS) -> float:
    if isinstance(value, Tensor) and name == "bandwidth":
        raise TypeError("Stack the bandwidths into one 1-D tensor, so that each gets its gradient.")
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be {forms}, not {value!r}.")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}.")
    return float(value)


def _is_sequence(value: Any) -> bool:
    return isinstance(value, Iterable) and getattr(value, "ndim", None) != 0


def _checked_times(times: Any) -> tuple[float, ...] | None:
    if times is None:
        return None
    if isinstance(times, Tensor) and not times.requires_grad:
        times = times.tolist()
    forms = "a sequence of plain positive numbers, such as (0.5, 1, 2)"
    each = times if _is_sequence(times) and not isinstance(times, str) else [times]
    checked = tuple(_positive(value, "times", forms) for value in each)
    if not checked:
        raise ValueError(f"times must be {forms}, not {times!r}.")
    return checked


def _checked_bandwidth(bandwidth: Any) -> Any:
    if isinstance(bandwidth, str):
        usable = bandwidth == "median"
    elif isinstance(bandwidth, Tensor):
        usable = bandwidth.shape[:-1] in ((), (1,)) and bandwidth.numel() > 0
    elif _is_sequence(bandwidth):
        bandwidth = tuple(_positive(each) for each in bandwidth)
        usable = len(bandwidth) > 0
    else:
        return _positive(bandwidth)
    if not usable:
        raise ValueError(f"bandwidth must be {_BANDWIDTH_FORMS}, not {bandwidth!r}.")
    return bandwidth
