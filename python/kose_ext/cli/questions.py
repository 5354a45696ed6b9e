"""`kose predict` and `kose compare`, which question saved fits."""

import contextlib
import functools
import itertools
import json
import sys
from argparse import Namespace
from collections.abc import Container, Sequence
from typing import Any

from torch import Tensor

from ..calibration import Fit, compare, load
from ..calibration.results.storage import strict
from ..models.conditions import ConditionError
from ..models.protocol import Simulator
from ..models.text import MODELS, parse
from ..models.wrapper import Wrapper
from .model_text import named_model
from .rows import Say


def _settings(given: Sequence[str], text_conditions: Container[str]) -> dict[str, list[Any]]:
    settings: dict[str, list[Any]] = {}
    for each in given:
        name, _, text = (part.strip() for part in each.rpartition("="))
        if name in text_conditions and name not in settings:
            settings[name] = [part.strip() for part in text.split(",")]
            continue
        try:
            values = [parse(part, {}, bare=True) for part in text.split(",")]
        except ValueError:
            values = [None]
        if not name or name in settings or any(type(v) not in (int, float) for v in values):
            raise ValueError(
                f'Cannot use --set "{each:.200}". Give each name once, with its numbers: '
                "--set agents=6,7,8."
            )
        settings[name] = values
    return settings


def _varied(model: Simulator, names: Sequence[str]) -> Simulator:
    """With a condition for each of these arguments."""
    if not names:
        return model
    try:
        if isinstance(model, Wrapper):
            raise ValueError(f"it has no condition called {names[0]}")
        return parse(repr(model), MODELS, varied=names)
    except ValueError as error:
        raise ValueError(f"Cannot --set that in {model}: {error}.") from None


def _is_above(limit: float, draws: Tensor) -> Tensor:
    """Of the first output."""
    return draws.reshape(len(draws), -1)[:, 0] > limit


def predict(options: Namespace, say: Say) -> None:
    fit, limit = load(options.file), options.above
    settings = _settings(options.set, fit._record.form.labels or ())
    # A user's simulator may print, and stdout is for the result.
    with contextlib.redirect_stdout(sys.stderr):
        model = fit._model if options.model is None else named_model(options.model)
        model = _varied(model, [name for name in settings if name not in model.condition_names])
        if lacking := [name for name in model.condition_names if name not in settings]:
            raise ValueError(
                f"The model needs {' and '.join(lacking)}. Give "
                f"{' '.join(f'--set {name}=VALUE' for name in lacking)}."
            )
        columns = zip(*itertools.product(*settings.values()), strict=True)
        conditions = dict(zip(settings, columns, strict=True)) or None
        statistic = None if limit is None else functools.partial(_is_above, limit)
        try:
            found = fit._predicted(statistic, model, conditions, options.level, options.seed)
        except ConditionError as error:
            raise ValueError(f"Cannot use --set {error.column}: {error.fault}") from None
    if options.json:
        print(json.dumps(strict(found)))
    else:
        heading = (
            "" if limit is None else f"The chance that the first output is above {limit:g}\n\n"
        )
        print(heading + found.text(with_warnings=False), flush=True)
    for each in found.warnings:
        say(f"warning: {each}")


def comparison(options: Namespace) -> None:
    fits: dict[str, Fit] = {path: load(path) for path in options.files}
    if len(fits) < 2:
        raise ValueError("Give two or more different files to compare.")
    found = compare(fits)
    document = {"best": found.best, "winner": found.winner, **strict(found)}
    print(json.dumps(document) if options.json else found)
