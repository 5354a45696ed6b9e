"""Models and kernels from the command line's flags."""

import re
import runpy
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from .. import kernels
from ..calibration import Fisher
from ..kernels import Kernel
from ..models.parameter import Estimate
from ..models.protocol import Simulator
from ..models.text import MODELS, Makers, parse
from .program import Program, boxed

_KERNELS: Makers = {name.lower(): getattr(kernels, name) for name in kernels.__all__}
_KERNELS = {**_KERNELS, "fisher": Fisher}
_INPUTS, _COUNTS = ("arrival", "service", "patience"), ("servers", "customers", "burn_in")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _parse(name: str, text: str, makers: Makers, **options: Any) -> Any:
    try:
        return parse(text, makers, **options)
    except ValueError as error:
        raise ValueError(f'Cannot use {_flag(name)} "{text:.200}": {error}.') from None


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


def named_model(text: str, **given: Any) -> Simulator:
    """What --model says."""
    if in_file := re.fullmatch(r"(.+\.py)(?::(\w*))?", text := text.strip()):
        return _from_file(in_file[1], in_file[2] or "")
    model = _parse("model", text, MODELS, **given)
    if not model.parameter_names:
        raise ValueError('The model has no unknown. Mark one with ?, as in "exponential(rate=?)".')
    return model


def parameters_from(given: list[str]) -> dict[str, Any]:
    """What --parameter says."""
    found = {}
    for each in given:
        name, _, text = (part.strip() for part in each.partition("="))
        if not (name and text) or name in found:
            raise ValueError(
                f'Cannot use --parameter "{each:.200}". Give each name once, as in '
                '"mean=?0.5[0:]", agents=@agents or hours=8.'
            )
        found[name] = _parse("parameter", text, {}, bare=True)
    return found


def model_from(options: Namespace, program: Program | None) -> Simulator:
    flags = *_INPUTS, *_COUNTS, "output"
    given = {name: value for name in flags if (value := getattr(options, name, None)) is not None}
    if given and not (options.model or "").strip().lower().startswith("queue"):
        raise ValueError(f"{_flag(next(iter(given)))} goes only with --model queue.")
    if options.model is None:
        model = boxed(program, parameters_from(options.parameter), getattr(options, "budget", None))
        if not model.parameter_names:
            raise ValueError(
                'The program has no unknown. Mark one, as in --parameter "mean=?1[0:]".'
            )
        return model
    for name, text in given.items():
        if name == "output":
            given[name] = text[0] if len(text) == 1 else tuple(text)
        elif name in _COUNTS and text.strip().isdecimal():
            given[name] = int(text)
        else:
            given[name] = _parse(name, text, MODELS, bare=name in _COUNTS)
    return named_model(options.model, **given)


def kernel_from(text: str | None) -> Kernel | Fisher | None:
    return None if text is None else _parse("kernel", text, _KERNELS)


def fixed_from(given: list[str]) -> dict[str, Any]:
    """What --fix says."""
    found = {}
    for each in given:
        name, _, text = (part.strip() for part in each.partition("="))
        value = _parse("fix", text, {}, bare=True) if text else None
        if name in found or not isinstance(value, int | float | list | Estimate):
            raise ValueError(
                f'Cannot use --fix "{each:.200}". Give each name once, with its value: '
                "--fix service.rate=2."
            )
        found[name] = value
    return found
