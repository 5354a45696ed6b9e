"""The files that go to and from a cluster: runs to make, runs that were made, and samples."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..calibration import load, suggest
from ..models.conditions import Need
from ..models.parameter import Estimate
from ..models.protocol import Simulator
from .columns import read_measurements
from .model_text import model_from
from .outputs import say, write_table
from .parser import make_parser


def _read_plainly(path: str, **given: Any) -> Namespace:
    """The options for a file other than the data, whose own do not apply to it."""
    usual = make_parser().parse_args(["fit", "--model", "", "--", path])
    return Namespace(**vars(usual) | {"summaries": "keep"} | given)


def read_targets(options: Namespace) -> dict[str, Estimate] | Estimate:
    """One in each row of the data's file."""
    needs = [Need(options.std_error, "")]
    needs += [Need(options.name, "", text=True)] if options.name else []
    given = {"text": [a.column for a in needs if a.text], "summaries": options.summaries or "keep"}
    read = read_measurements(Namespace(**vars(options) | given), False, say, needs)
    if read.data.shape[1] > 1 or read.censored or np.isnan(read.data).any():
        raise ValueError("Targets are one --column, with a plain number in each row.")
    values, errors = read.data[:, 0], read.conditions[options.std_error]
    if (errors <= 0).any():
        row = read.rows[int(np.argmax(errors <= 0))]
        raise ValueError(
            f"Cannot use {options.file}: row {row}: a standard error must be positive."
        )
    if not options.name:
        return Estimate(values, errors)
    found = {}
    for name, row, *each in zip(
        read.conditions[options.name], read.rows, values, errors, strict=True
    ):
        if name in found:
            raise ValueError(f'Cannot use {options.file}: row {row}: "{name}" is named twice.')
        found[str(name)] = Estimate(*map(float, each))
    return found


def read_runs(paths: Sequence[str], model: Simulator, outputs: Sequence[str] | None) -> Any:
    """All the files' as one table. A run that has an empty output has failed."""
    if not outputs:
        raise ValueError(
            "--runs matches outputs by their names, which the data lack. Give the data's file a "
            "header, or for targets give --name."
        )
    needs, parts = [*(Need(name, "") for name in model.parameter_names), *model.needs], []
    for path in paths:
        read = read_measurements(
            _read_plainly(path, column=list(outputs), skip_empty=True), True, say, needs
        )
        parts.append(read.conditions | dict(zip(outputs, read.data.T, strict=True)))
    return {name: np.concatenate([each[name] for each in parts]) for name in parts[0]}


def _write(columns: Mapping[str, np.ndarray], options: Namespace) -> None:
    rows = zip(*(each.tolist() for each in columns.values()), strict=True)
    write_table(options.out, [list(columns), *rows])


def suggestion(options: Namespace) -> None:
    model, conditions = model_from(options, None), None
    if model.needs and not options.conditions:
        raise ValueError("The model has conditions. Give the data's file as --conditions.")
    if model.needs:
        table = _read_plainly(options.conditions, mask=True)
        conditions = read_measurements(table, True, say, model.needs).conditions
    fit = load(options.fit) if options.fit else None
    _write(suggest(model, options.count, fit, seed=options.seed, conditions=conditions), options)


def sample(options: Namespace) -> None:
    _write(load(options.file).sample(options.count, options.seed), options)
