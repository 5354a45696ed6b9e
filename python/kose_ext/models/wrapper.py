"""What the two wrappers of users' own simulators share."""

import reprlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._checks import Floats
from .parameter import Parameter, flatten
from .protocol import Simulator, describe


class SimulatorError(RuntimeError):
    """A user's simulator raised. The message gives the parameters, and `__cause__` the error."""


class _Brief:
    def __init__(self, value: Any) -> None:
        self._text = repr(value) if isinstance(value, Parameter) else reprlib.repr(value)

    def __repr__(self) -> str:
        return self._text


class Wrapper(Simulator):
    def __init__(self, simulate: Callable[..., Any], arguments: Mapping[str, Any]) -> None:
        if not callable(simulate):
            raise TypeError(f"simulate must be a function, not {simulate!r}.")
        self._simulate, self._given = simulate, dict(arguments)
        self._fixed = {k: v for k, v in arguments.items() if not isinstance(v, Parameter)}
        self._shapes = {k: v._start.shape for k, v in arguments.items() if k not in self._fixed}
        self._unknowns = tuple(each for k in self._shapes for each in flatten(k, arguments[k]))

    def _by_name(self, point: Any) -> dict[str, Any]:
        """The unknown arguments, as views of a flat array or tensor."""
        found, first = {}, 0
        for name, shape in self._shapes.items():
            size = int(np.prod(shape))
            found[name] = point[first : first + size].reshape(shape)
            first += size
        return found

    def _failure(self, point: Floats, error: Exception) -> SimulatorError:
        where = ", ".join(f"{k}={v.tolist()!r}" for k, v in self._by_name(point).items())
        return SimulatorError(
            f"The simulator raised {type(error).__name__}: {error} at "
            f"{where or 'its fixed values'}. If those values make no sense for it, rule them out "
            "with Parameter(lower=, upper=)."
        )

    def _check_shape(self, shape: tuple[int, ...], n: int) -> None:
        if len(shape) not in (1, 2) or shape[0] != n or 0 in shape:
            raise ValueError(
                f"Asked for n = {n} draws, the simulator returned shape {shape}. It must return "
                "one row for each draw: (n,) or (n, d)."
            )

    def __repr__(self) -> str:
        name = getattr(self._simulate, "__name__", type(self._simulate).__name__)
        return describe(self, {key: _Brief(value) for key, value in self._given.items()}, name)
