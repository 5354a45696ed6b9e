"""What each command does. Results go to stdout, and everything else to stderr."""

import contextlib
import json
import sys
import time
from argparse import Namespace
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

from .._ops.dispatch import build_info
from ..calibration import Fit, load
from ..calibration.calibrate import quiet_fit
from ..calibration.data.table import RowError
from ..models import BlackBox, Exponential, Gamma, Parameter, Queue, StochasticVolatility
from ..models.columns import element_name
from ..models.conditions import ConditionError
from ..models.failures import SimulatorError
from ..models.protocol import Simulator
from ..models.wrapper import Wrapper
from . import questions, waves
from .check import check
from .columns import Measurements, read_measurements
from .model_text import fixed_from, kernel_from, model_from
from .outputs import check_outputs, say
from .parser import CHECK_FAILED, NOT_CONVERGED
from .program import Program, try_out, workers


def _report(fit: Fit, options: Namespace) -> int:
    """It is printed first, so that a file that cannot be written does not lose it."""
    data = getattr(options, "keep_data", False)
    print(fit._json(data).rstrip() if options.json else fit._text(with_warnings=False), flush=True)
    for each in fit.warnings:
        say(f"warning: {each}")
    if getattr(options, "out", None):
        fit.save(options.out, data)
    if options.plot:
        fit.plot(options.search).savefig(options.plot, dpi=130)
    return 0 if fit.converged else NOT_CONVERGED


def _fitted(
    model: Simulator, data: Any, names: Sequence[str] | None, options: Namespace, **rest: Any
) -> Fit:
    """`names` are those of a run's outputs."""
    passed = "seed", "lags", "device", "scale", "window", "checkpoint", "trajectory"
    return quiet_fit(
        model,
        data,
        kernel_from(options.kernel),
        runs=waves.read_runs(options.runs, model, names) if options.runs else None,
        fix=fixed_from(options.fix),
        max_failures=options.max_failures,
        **{name: getattr(options, name) for name in passed},
        **rest,
    )


def _to_rows(
    model: Simulator, read: Measurements, pool: Executor | None, options: Namespace
) -> Fit:
    steps, names = len(read.data) if options.trajectory else options.window, read.names
    if steps and names:
        names = [element_name(name, (step,)) for step in range(steps) for name in names]
    return _fitted(
        model,
        dict(zip(read.names, read.data.T, strict=True)) if read.names else read.data,
        names,
        options,
        groups=read.groups,
        conditions=read.conditions,
        missing="mask" if options.mask else "raise",
        weights=read.weights,
        censored=read.censored,
        executor=pool,
    )


def _to_targets(model: Simulator, pool: Executor | None, options: Namespace) -> Fit:
    if given := [k for k in ("group", "weight", "status") if getattr(options, k)]:
        raise ValueError(f"--{given[0]} is for rows of observations, and not for targets.")
    targets = waves.read_targets(options)
    if options.run is not None and isinstance(model, BlackBox) and not model.needs:
        try_out(model, {}, None, pool, options, say)
    names = list(targets) if isinstance(targets, dict) else None
    return _fitted(model, targets, names, options, executor=pool)


def _to_file(model: Simulator, pool: Executor | None, options: Namespace) -> Fit:
    long = isinstance(model, StochasticVolatility) or getattr(model, "output", "") == "waits"
    wide = isinstance(model, Wrapper) or (long and not (options.window or options.trajectory))
    read = read_measurements(options, wide, say, model.needs)
    try:
        if options.run is not None and isinstance(model, BlackBox):
            rows = len(read.data) if read.weights is None else int(read.weights.sum())
            try_out(model, read.conditions, rows, pool, options, say)
        return _to_rows(model, read, pool, options)
    except ConditionError as error:
        where = f'row {read.rows[error.row]}, column "{error.column}"'
        raise ValueError(f"Cannot use {options.file}: {where}: {error.fault}") from None
    except RowError as error:
        where = f"row {read.rows[error.row]}"
        raise ValueError(f"Cannot use {options.file}: {where}: {error.fault}") from None


def _fit(options: Namespace) -> int:
    program = Program(options.run, options.timeout) if options.run is not None else None
    # A user's simulator may print, and stdout is for the result.
    with contextlib.redirect_stdout(sys.stderr), workers(program, options) as pool:
        model = model_from(options, program)
        fit = (_to_targets if options.std_error else _to_file)(model, pool, options)
    return _report(fit, options)


def _demo(options: Namespace) -> int:
    real = Queue(Exponential(1.0), Gamma(0.6, 1.2), burn_in=10)
    model = Queue(Exponential(1.0), Exponential(Parameter(5.0)), burn_in=10)
    data = real.sample(500, seed=options.seed)
    started = time.perf_counter()
    fit = quiet_fit(model, data, seed=options.seed)
    fit.confidence_set()
    seconds = time.perf_counter() - started
    beside = sys.stderr if options.json else sys.stdout
    print(
        "Experiment 2 of Su and Klabjan (2025): 500 mean waits from a queue with Gamma(0.6, 1.2)\n"
        "service, fitted by a model with exponential service. The best possible rate is 1.831.\n",
        file=beside,
    )
    code = _report(fit, options)
    print(f"\nTime taken: {seconds:.2f} s for the fit and its confidence set.", file=beside)
    return code


def _run(options: Namespace) -> int:
    if options.command == "info":
        info = build_info()
        lines = (
            f"{key:<13}{', '.join(v) if isinstance(v, list) else v}" for key, v in info.items()
        )
        print(json.dumps(info) if options.json else "\n".join(lines))
        return 0
    if options.command == "check":
        return 0 if check(options.device, not options.no_timing, options.compile) else CHECK_FAILED
    if options.command == "compare":
        questions.comparison(options)
        return 0
    check_outputs(options)
    printing = {"predict": questions.predict, "suggest": waves.suggestion, "sample": waves.sample}
    if options.command in printing:
        printing[options.command](options)
        return 0
    if options.command == "show":
        return _report(load(options.file), options)
    return _fit(options) if options.command == "fit" else _demo(options)


def run(options: Namespace) -> int:
    try:
        return _run(options)
    except SimulatorError as error:
        raise ValueError(str(error)) from error
