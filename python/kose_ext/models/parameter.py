"""Unknown values, and the flat list of numbers that they come to."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._checks import Floats
from .._columns import element_name

__all__ = ["Parameter"]


def as_array(name: str, value: Any) -> Floats:
    if isinstance(value, Tensor):
        value = value.detach().cpu().double().numpy()
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number or an array of numbers, not {value!r}.")
    return array.astype(float)


class Parameter:
    """Marks a value as unknown.

    Args:
        start: Where the search begins: a number, or an array for a vector parameter. Built-in
            models find one from the data if it is left out.
        lower, upper: Bounds, beyond those that a built-in model knows. Give `lower=0` for a rate or
            scale in your own simulator: the search then moves on the log scale and stays positive.
        integer: Whether it is a whole number, which reaches the simulator as an `int`. It then
            needs both bounds.
    """

    integer = False  # in parameters that were pickled without it

    def __init__(
        self, start: Any = None, *, lower: Any = None, upper: Any = None, integer: bool = False
    ) -> None:
        if not isinstance(integer, bool | np.bool_):
            raise TypeError(f"integer must be True or False, not {integer!r}.")
        self.start, self.lower, self.upper, self.integer = start, lower, upper, bool(integer)
        given = [
            as_array(name, default if value is None else value)
            for name, value, default in (
                ("start", start, math.nan),
                ("lower", lower, -math.inf),
                ("upper", upper, math.inf),
            )
        ]
        try:
            self._start, self._lower, self._upper = np.broadcast_arrays(*given)
        except ValueError:
            raise ValueError(f"The start and bounds of {self} must have matching shapes.") from None
        if not self._start.size or (start is not None and not np.isfinite(self._start).all()):
            raise ValueError(f"The start of {self} must be one or more finite numbers.")
        if not (self._lower < self._upper).all():
            raise ValueError(
                f"{self} needs lower < upper. For a known value, pass the number itself."
            )
        if ((self._start < self._lower) | (self._start > self._upper)).any():
            raise ValueError(f"The start of {self} is outside its bounds. Move it, or widen them.")
        stated = given[1:] if start is None else given
        if integer and not all(
            (np.isfinite(each) & (each.round() == each)).all() for each in stated
        ):
            raise ValueError(f"{self} needs both bounds. They and any start must be whole numbers.")

    def __repr__(self) -> str:
        parts = [] if self.start is None else [repr(self.start)]
        parts += [f"{k}={v!r}" for k in ("lower", "upper") if (v := getattr(self, k)) is not None]
        parts += ["integer=True"] * self.integer
        return f"Parameter({', '.join(parts)})"


class Unknown(NamedTuple):
    name: str
    start: float  # NaN if none was given
    lower: float
    upper: float
    integer: bool = False


class Support(NamedTuple):
    """The values that a built-in model's argument can take."""

    lower: float = -math.inf
    upper: float = math.inf
    closed: bool = False

    def holds(self, values: Any) -> Any:
        if self.closed:
            return (self.lower <= values) & (values <= self.upper) & np.isfinite(values)
        return (self.lower < values) & (values < self.upper)

    def check(self, name: str, value: float) -> None:
        if not self.holds(value):
            raise ValueError(f"{name} must lie in {self}, not {value:g}.")

    def __str__(self) -> str:
        ends = "[]" if self.closed else "()"
        return f"{ends[0]}{self.lower:g}, {self.upper:g}{ends[1]}"


REAL, POSITIVE, NOT_NEGATIVE = Support(), Support(0), Support(0, closed=True)


def flatten(name: str, parameter: Parameter) -> list[Unknown]:
    """The elements of a vector are named "w[0]", "w[1]" and so on."""
    start, lower, upper = parameter._start, parameter._lower, parameter._upper
    return [
        Unknown(
            element_name(name, k),
            float(start[k]),
            float(lower[k]),
            float(upper[k]),
            parameter.integer,
        )
        for k in np.ndindex(start.shape)
    ]


def built_in_argument(name: str, value: Any, support: Support) -> Unknown | float:
    if isinstance(value, Tensor) and value.dim() == 0 and not value.requires_grad:
        value = value.item()
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        support.check(name, float(value))
        return float(value)
    if not isinstance(value, Parameter) or value._start.ndim:
        raise TypeError(
            f"{name} must be one number, a kose.Parameter or a kose.Condition, not {value!r}."
        )
    (unknown,) = flatten(name, value)
    if value.start is not None:
        support.check(f"The start of {name}", unknown.start)
    lower, upper = max(unknown.lower, support.lower), min(unknown.upper, support.upper)
    if unknown.integer and not support.closed:
        lower, upper = lower + (lower == support.lower), upper - (upper == support.upper)
    if unknown.integer:
        lower, upper = float(math.ceil(lower)), float(math.floor(upper))
    if not lower < upper:
        raise ValueError(
            f"The bounds of {name} must overlap ({support.lower:g}, {support.upper:g})."
        )
    return unknown._replace(lower=lower, upper=upper)


def as_point(names: Sequence[str], theta: Any) -> Floats:
    """The values of a dict by name, in order. A vector may be given whole, under its own name."""
    if not isinstance(theta, Mapping):
        raise TypeError(
            f"Give the parameters as a dict with the keys {list(names)}, not {theta!r}."
        )
    flat: dict[str, float] = {}
    for name, value in theta.items():
        array = as_array(str(name), value)
        for index in np.ndindex(array.shape):
            flat[element_name(name, index)] = float(array[index])
    if set(flat) != set(names):
        raise ValueError(f"Expected values for exactly {list(names)}, but got {list(flat)}.")
    return np.array([flat[name] for name in names], dtype=float)
