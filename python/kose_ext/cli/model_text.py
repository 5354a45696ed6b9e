"""Models and kernels from the command line's text, which is parsed and never evaluated."""

import ast
import inspect
import operator
import re
import runpy
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import kernels, models
from ..kernels import Kernel
from ..models.protocol import Simulator

_Makers = dict[str, Callable[..., Any]]
_MODELS: _Makers = {
    name.lower(): getattr(models, name)
    for name in models.__all__
    if name not in ("BlackBox", "Model", "Parameter")
}
_KERNELS: _Makers = {name.lower(): getattr(kernels, name) for name in kernels.__all__}
_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
_QUEUE_FLAGS = "arrival", "service", "servers", "customers", "burn_in", "output"
_UNKNOWN = re.compile(r"\?([^\[,()]*)(?:\[([^:\]]*):([^\]]*)\])?")
_LONGEST = 2000


def _number(node: ast.expr) -> float:
    if (
        isinstance(node, ast.Constant)
        and isinstance(node.value, int | float)
        and not isinstance(node.value, bool)
    ):
        return node.value
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        return _number(node.operand) * (-1 if isinstance(node.op, ast.USub) else 1)
    if isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
        return _ARITHMETIC[type(node.op)](_number(node.left), _number(node.right))
    raise ValueError(f"{ast.unparse(node)} is not a number, a ? or a model")


def _value(node: ast.expr, makers: _Makers) -> Any:
    if isinstance(node, ast.Call):
        return _call(node, makers)
    if isinstance(node, ast.Tuple) and len(node.elts) == 4 and ast.unparse(node.elts[0]) == "...":
        start, lower, upper = (
            None if ast.unparse(e) == "None" else _number(e) for e in node.elts[1:]
        )
        return models.Parameter(start, lower=lower, upper=upper)
    if isinstance(node, ast.List | ast.Tuple):
        return [_number(each) for each in node.elts]
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return node.value
    return _number(node)


def _call(node: ast.expr, makers: _Makers, **extra: Any) -> Any:
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    name = ast.unparse(call.func)
    maker = makers.get(name.lower().replace("_", ""))
    if maker is None:
        raise ValueError(f"{name} is not one of {', '.join(makers)}")
    arguments = [_value(each, makers) for each in call.args]
    keywords = [
        *((str(k.arg).lower(), _value(k.value, makers)) for k in call.keywords),
        *extra.items(),
    ]
    signature = inspect.signature(maker)
    try:
        if len(dict(keywords)) < len(keywords):
            raise TypeError("an argument is given twice")
        signature.bind(*arguments, **dict(keywords))
    except TypeError as error:
        hint = " Give them with --arrival and --service" if maker is models.Queue else ""
        raise ValueError(
            f"{name} takes {', '.join(signature.parameters)}: {error}.{hint}"
        ) from None
    return maker(*arguments, **dict(keywords))


def _parse(flag: str, text: str, makers: _Makers, **extra: Any) -> Any:
    # "?5[1:10]" is not Python's syntax, so it is first spelt as a tuple that is.
    source = _UNKNOWN.sub(
        lambda found: (
            "(..., " + ", ".join((each or "").strip() or "None" for each in found.groups()) + ")"
        ),
        text.strip(),
    )
    try:
        if len(source) > _LONGEST:
            raise ValueError("it is too long")
        return _call(ast.parse(source, mode="eval").body, makers, **extra)
    except (SyntaxError, RecursionError, MemoryError):
        cause = 'it should look like "gamma(shape=2, rate=?)"'
    except (ValueError, TypeError, ArithmeticError) as error:
        cause = str(error).rstrip(".")
    raise ValueError(f'Cannot use {flag} "{text:.200}": {cause}.')


def _from_file(path: str, name: str) -> Simulator:
    if not Path(path).is_file():
        raise ValueError(f"--model names {path}, and there is no such file.")
    sys.path.insert(0, str(Path(path).resolve().parent))  # as when it is run itself
    try:
        names = runpy.run_path(path, run_name="kose_model")
    except Exception as error:
        raise ValueError(f"Running {path} raised {type(error).__name__}: {error}") from error
    if not isinstance(names.get(name), Simulator):
        found = ", ".join(key for key, value in names.items() if isinstance(value, Simulator))
        raise ValueError(
            f"{path} has no model called {name!r}. It must set one to a kose.Model, a "
            f"kose.BlackBox or a built-in model, to be named as {path}:name. Its models: "
            f"{found or 'none'}."
        )
    return names[name]


def model_from(options: Namespace) -> Simulator:
    text = options.model.strip()
    given = {name: value for name in _QUEUE_FLAGS if (value := getattr(options, name)) is not None}
    if given and not text.lower().startswith("queue"):
        raise ValueError(f"--{next(iter(given)).replace('_', '-')} goes only with --model queue.")
    if in_file := re.fullmatch(r"(.+\.py)(?::(\w*))?", text):
        return _from_file(in_file[1], in_file[2] or "")
    for name in {"arrival", "service"} & set(given):
        given[name] = _parse(f"--{name}", given[name], _MODELS)
    model = _parse("--model", text, _MODELS, **given)
    if not model.parameter_names:
        raise ValueError('The model has no unknown. Mark one with ?, as in "exponential(rate=?)".')
    return model


def kernel_from(text: str) -> Kernel:
    return _parse("--kernel", text, _KERNELS)
