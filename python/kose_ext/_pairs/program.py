"""A user's function as a short program of elementwise steps, for csrc/cpu/kernel/program.cpp.

The function is called once on a stand-in for the matrix. What it does with its parameters alone is
left to torch, and each tensor that then meets the matrix is a parameter of the program.
"""

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

# In the order of `Step::Code` in csrc/common/kernel_spec.h, after the parameter and the constant.
_STEPS: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(torch, name) for name in ("add", "sub", "mul", "div", "pow", "exp", "log")},
    **{name: getattr(torch, name) for name in ("log1p", "sqrt", "abs", "tanh", "sin", "cos")},
    "lt": lambda a, b: (a < b).to(a.dtype),
    "le": lambda a, b: (a <= b).to(a.dtype),
    "where": lambda a, b, c: torch.where(a != 0, b, c),
}
_PARAMETER, _CONSTANT = 0, 1
_CODES = {name: 2 + k for k, name in enumerate(_STEPS)}
_MOST_STEPS, _MOST_MULTIPLIED = 96, 16  # the latter is a whole power


class Tape:
    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype
        self.steps: list[int] = []  # four numbers each
        self.constants: list[float] = []
        self.parameters: list[Tensor] = []

    def add(self, code: int, *operands: int) -> int:
        self.steps += code, *(operands * 3)[:3]
        return len(self.steps) // 4

    def number_of(self, operand: Any) -> int:
        if isinstance(operand, _Value):
            return operand.number
        if isinstance(operand, numbers.Real):
            self.constants.append(float(operand))
            return self.add(_CONSTANT, len(self.constants) - 1)
        if operand.shape[-2:] not in ((), (1,), (1, 1)) or not operand.is_cpu:
            raise TypeError("It differs from pair to pair.")
        self.parameters.append(operand.to(self.dtype))
        return self.add(_PARAMETER, len(self.parameters) - 1)


def _step(name: str, *operands: Any) -> "_Value":
    tape = next(each.tape for each in operands if isinstance(each, _Value))
    return _Value(tape, tape.add(_CODES[name], *map(tape.number_of, operands)))


def _multiply(a: Any, b: Any) -> Any:
    """Constant factors in a row make one step."""
    a, b = (a, b) if isinstance(a, _Value) else (b, a)
    if not isinstance(b, int | float):
        return _step("mul", a, b)
    base, factor = a.multiple_of or (a, 1)
    found = _step("mul", base, factor * b)
    found.multiple_of = base, factor * b
    return found


def _divide(a: Any, b: Any) -> Any:
    if isinstance(b, _Value):
        return _step("div", a, b)
    return a * (b.to(a.tape.dtype).reciprocal() if isinstance(b, Tensor) else 1 / b)


def _power(a: Any, b: Any) -> Any:
    if not isinstance(b, int | float) or 2 * b % 1 or not 0 < abs(b) <= _MOST_MULTIPLIED:
        return _step("pow", a, b)
    if b < 0 or b % 1:
        return 1 / a**-b if b < 0 else a.sqrt() if b < 1 else _step("pow", a, b)
    return a if b == 1 else a * a ** (b - 1) if b % 2 else (a * a) ** (b // 2)


def _clamp(a: Any, min: Any = None, max: Any = None) -> Any:
    a = a if min is None else _step("where", a < min, min, a)
    return a if max is None else _step("where", a > max, max, a)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(_step, name) for name in _STEPS},
    **dict.fromkeys(("div", "truediv"), _divide),
    **dict.fromkeys(("clamp", "clip", "clamp_min"), _clamp),
    "mul": _multiply,
    "pow": _power,
    "gt": lambda a, b: _step("lt", b, a),
    "ge": lambda a, b: _step("le", b, a),
    "neg": lambda a: a * -1,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "rsqrt": lambda a: 1 / a.sqrt(),
    "exp2": lambda a: (a * math.log(2)).exp(),
    "relu": lambda a, inplace=False: _step("where", a <= 0, 0, a),
}


class _Value:
    """What the function takes for a tensor. Anything that it lacks raises."""

    __slots__ = "multiple_of", "number", "tape"
    __array_ufunc__ = __bool__ = __eq__ = __ne__ = __hash__ = None  # type: ignore[assignment]

    def __init__(self, tape: Tape, number: int) -> None:
        self.tape, self.number = tape, number
        self.multiple_of: tuple[_Value, float] | None = None

    @classmethod
    def __torch_function__(cls, function: Any, _: Any, given: Any = (), named: Any = None) -> Any:
        if function is Tensor.where:  # whose condition is second
            given = given[1], given[0], *given[2:]
        return _FUNCTIONS[function.__name__.strip("_")](*given, **named or {})

    def where(self, condition: Any, other: Any) -> Any:
        return _step("where", condition, self, other)

    def __getattr__(self, name: str) -> Any:
        if name not in _FUNCTIONS:
            raise AttributeError(name)
        return functools.partial(_FUNCTIONS[name], self)


def _operator(name: str, reflected: bool) -> Any:
    function = _FUNCTIONS[name]
    return lambda *operands: function(*(operands[::-1] if reflected else operands))


for _name in "add", "sub", "mul", "truediv", "pow", "neg", "abs", "lt", "le", "gt", "ge":
    setattr(_Value, f"__{_name}__", _operator(_name, reflected=False))
    setattr(_Value, f"__r{_name}__", _operator(_name, reflected=True))


def recorded(function: Callable[..., Any], given: Sequence[Any], dtype: torch.dtype) -> Tape | None:
    """Of function(matrix, *given). None if it does anything that is not among the steps."""
    tape = Tape(dtype)
    try:
        found = function(_Value(tape, 0), *given)
    except Exception:  # which it will raise again on a real matrix, if the fault is its own
        return None
    if not isinstance(found, _Value):
        return None
    if found.number != len(tape.steps) // 4:
        found = _step("mul", found, 1)
    return tape if found.number < _MOST_STEPS else None


def replayed(
    steps: Sequence[int], constants: Sequence[float], matrix: Tensor, *parameters: Tensor
) -> Tensor:
    """The program in torch."""
    values, functions = [matrix], list(_STEPS.items())
    for code, *operands in zip(*[iter(steps)] * 4, strict=True):
        if code <= _CONSTANT:
            k = operands[0]
            values.append(matrix.new_full((), constants[k]) if code else parameters[k])
            continue
        name, function = functions[code - 2]
        count = 3 if name == "where" else 1 if _CODES["exp"] <= code <= _CODES["cos"] else 2
        values.append(function(*(values[k] for k in operands[:count])))
    return values[-1]
