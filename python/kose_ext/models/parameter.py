"""Unknown values, and the flat list of numbers that they come to."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._checks import Floats, whole_number
from .columns import element_name

__all__ = ["Estimate", "Parameter", "Probabilities"]

SHARE_ROUNDING = 0.011  # by which shares that were typed to two digits may miss a sum of one


def as_array(name: str, value: Any) -> Floats:
    if isinstance(value, Tensor):
        value = value.detach().cpu().double().numpy()
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number or an array of numbers, not {value!r}.")
    return array.astype(float)


class Marker:
    """Stands in a model for a number, or an array, that a fit gives values to."""

    _start: Floats
    _lower: Floats
    _upper: Floats
    integer = False
    name: str | None = None

    def _slots(self, place: str) -> list["Unknown"]:
        """The elements of a vector are named "w[0]", "w[1]" and so on."""
        return [
            Unknown(
                element_name(place, k),
                float(self._start[k]),
                float(self._lower[k]),
                float(self._upper[k]),
                integer=self.integer,
                shared=self.name and element_name(self.name, k),
                origin=(id(self), k),
            )
            for k in np.ndindex(self._start.shape)
        ]

    def _named(self, name: Any) -> None:
        if name is not None and not (isinstance(name, str) and name):
            raise TypeError(f"name must be some text, not {name!r}.")
        self.name = name

    def _shown(self, parts: Sequence[str]) -> str:
        named = [] if self.name is None else [f"name={self.name!r}"]
        return f"{type(self).__name__}({', '.join([*parts, *named])})"


class Parameter(Marker):
    """Marks an argument of a model as unknown, for `calibrate` to fit.

    Args:
        start: Where the search begins: a number, or an array for a vector parameter. A built-in
            model finds one from the data if it is left out. For your own simulator, give one of
            about the right size.
        lower: A lower bound, beyond any that a built-in model knows. It is a number, or an array
            like `start`. Give `lower=0` for a rate or a scale in your own simulator: the search
            then moves on the log scale, and stays positive.
        upper: An upper bound, of the same form.
        integer: Whether it is a whole number, which reaches the simulator as an `int`. It then
            needs both bounds.
        name: What a fit calls it. The default is the argument's name. Places that share a name are
            one unknown, within the bounds of both.

    Raises:
        ValueError: The start is outside the bounds, the bounds are in the wrong order, or an
            integer lacks whole bounds.

    Example:
        >>> import kose_ext as kose
        >>> from kose_ext.models import Exponential, Queue
        >>> servers = kose.Parameter(lower=1, upper=9, integer=True)
        >>> Queue(Exponential(1), Exponential(kose.Parameter()), servers).parameter_names
        ('service.rate', 'servers')
    """

    def __init__(
        self,
        start: Any = None,
        *,
        lower: Any = None,
        upper: Any = None,
        integer: bool = False,
        name: str | None = None,
    ) -> None:
        self._named(name)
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
        return self._shown(parts)


class Probabilities(Marker):
    """Marks unknown shares that sum to one.

    They reach a `Model` or a `BlackBox` as a vector, and a fit gives each its own interval.

    Args:
        start: How many shares there are, or a list of their starting values.
        name: What a fit calls them. The default is the argument's name.

    Raises:
        ValueError: There are fewer than two, or the starting values are not positive shares of one.

    Example:
        >>> import kose_ext as kose
        >>> route = lambda n, rng, p: rng.choice(3, n, p=p)
        >>> kose.BlackBox(route, p=kose.Probabilities(3)).parameter_names
        ('p[0]', 'p[1]', 'p[2]')
    """

    def __init__(self, start: Any, *, name: str | None = None) -> None:
        self._named(name)
        self.start, given = start, as_array("The start of Probabilities", start)
        if not given.ndim:
            count = whole_number("The number of Probabilities", start, least=2)
            given = np.full(count, 1 / count)
        near_one = abs(given.sum() - 1) <= SHARE_ROUNDING
        if given.ndim > 1 or len(given) < 2 or not ((given >= 0).all() and near_one):
            raise ValueError(
                f"{self} needs a count, or a list of two or more starts that sum to one and are "
                "not negative."
            )
        self._start, self._lower, self._upper = given / given.sum(), 0 * given, 1 + 0 * given

    def _slots(self, place: str) -> list["Unknown"]:
        return [each._replace(whole=self.name or place) for each in super()._slots(place)]

    def __repr__(self) -> str:
        return self._shown([repr(self.start)])


class Estimate(Marker):
    """Marks a known number that is itself estimated, such as an arrival rate from other records.

    The model runs at `value`. The error is taken as normal and independent of the data, and it
    widens the fit's sets and predictions. Measuring its effect takes two more fits. One object in
    several places is one number.

    As `calibrate`'s data, a dict of these gives published targets for the model's mean outputs.

    Args:
        value: A number, or an array.
        std_error: Its standard error. The errors of an array's elements are taken as independent.

    Raises:
        ValueError: A value is not finite, or an error is negative.

    Example:
        >>> from kose_ext.models import Estimate, Exponential, Parameter, Queue
        >>> Queue(Exponential(Estimate(1.02, 0.06)), Exponential(Parameter())).parameter_names
        ('service.rate',)
    """

    def __init__(self, value: Any, std_error: Any) -> None:
        given = as_array("value", value), as_array("std_error", std_error)
        self.value, self.std_error = (each.tolist() for each in given)
        try:
            self._start, self._errors = given[0], np.broadcast_to(given[1], given[0].shape)
        except ValueError:
            raise ValueError(f"{self} needs one std_error, or one for each value.") from None
        if not (self._start.size and np.isfinite(self._start + self._errors).all()):
            raise ValueError(f"{self} needs finite numbers.")
        if (self._errors < 0).any():
            raise ValueError(f"The std_error of {self} cannot be negative.")
        # An error that rounding would swallow is none.
        self._errors = self._errors * (self._errors > 1e-12 * np.abs(self._start))
        self._lower, self._upper = 0 * self._start - math.inf, 0 * self._start + math.inf

    def _slots(self, place: str) -> list["Unknown"]:
        pairs = enumerate(zip(super()._slots(place), self._errors.flat, strict=True))
        return [
            each._replace(shared=f"Estimate {id(self)} {k}", std_error=float(error))
            for k, (each, error) in pairs
        ]

    def __repr__(self) -> str:
        return self._shown([repr(self.value), repr(self.std_error)])


class Unknown(NamedTuple):
    """One number in a model that a `Marker` stands for."""

    name: str
    start: float  # NaN if none was given
    lower: float
    upper: float
    integer: bool = False
    shared: str | None = None  # the name under which other places may have the same number
    whole: str | None = None  # the name of the shares that it is one of
    std_error: float | None = None  # if it is an `Estimate`, whose value is `start`
    origin: Any = None  # the same for places that were given one marker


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


def built_in_argument(name: str, value: Any, support: Support) -> Unknown | float:
    if isinstance(value, Tensor) and value.dim() == 0 and not value.requires_grad:
        value = value.item()
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        support.check(name, float(value))
        return float(value)
    if not isinstance(value, Marker) or value._start.ndim:
        raise TypeError(
            f"{name} must be one number, a kose.Parameter, a kose.Estimate or a kose.Condition, "
            f"not {value!r}."
        )
    (unknown,) = value._slots(name)
    if not math.isnan(unknown.start):
        support.check(
            name if isinstance(value, Estimate) else f"The start of {name}", unknown.start
        )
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


def by_element(theta: Mapping[Any, Any]) -> dict[str, float]:
    """A vector may be given whole, under its own name."""
    flat: dict[str, float] = {}
    for name, value in theta.items():
        array = as_array(str(name), value)
        for index in np.ndindex(array.shape):
            flat[element_name(name, index)] = float(array[index])
    return flat


def as_point(names: Sequence[str], theta: Any, fixed: Mapping[str, float] | None = None) -> Floats:
    """The values of a dict by name, in order. It need not have those that are `fixed`."""
    if not isinstance(theta, Mapping):
        raise TypeError(
            f"Give the parameters as a dict with the keys {list(names)}, not {theta!r}."
        )
    flat = {**(fixed or {}), **by_element(theta)}
    if set(flat) != set(names):
        raise ValueError(f"Expected values for exactly {list(names)}, but got {list(flat)}.")
    return np.array([flat[name] for name in names], dtype=float)
