"""`calibrate`: output data in; parameters and a confidence set out."""

import functools
import inspect
import os
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, ParamSpec

import torch

from .._checks import seed_or_fresh
from ..kernels import Kernel, Riesz
from ..models.black_box import BlackBox
from ..models.checkpoint import Checkpoint
from ..models.protocol import Simulator
from ..models.reduction import Reduction, reduced
from .data.features import Transform
from .fisher.kernel import Fisher, learned_by
from .fitting import find_minima, fit_rows, simulating
from .inference.estimate import Estimate
from .inputs import kept_for_refits, with_all_quantities
from .objective.choice import check_model, make_target
from .objective.objective import MAX_FAILURES
from .objective.target import Target
from .optimizers import Optimizer, check_optimizer
from .results.fit import Code, Evidence, Fit, Measures
from .trajectory.fit import check_options, fit_trajectory

_Arguments = ParamSpec("_Arguments")


def _issuing_warnings(fitter: Callable[_Arguments, Fit]) -> Callable[_Arguments, Fit]:
    @functools.wraps(fitter)
    def issuing(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> Fit:
        fit = fitter(*arguments, **options)
        for each in fit.warnings:
            warnings.warn(each, stacklevel=2)
        return fit

    return issuing


@_issuing_warnings
def calibrate(
    model: Simulator,
    data: Any,
    kernel: Kernel | Fisher | None = None,
    *,
    seed: int | None = None,
    optimizer: Optimizer | None = None,
    groups: Any = None,
    lags: int | None = None,
    device: torch.device | str | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    max_failures: float = MAX_FAILURES,
    conditions: Any = None,
    scale: Any = False,
    transform: Transform | None = None,
    window: int | None = None,
    missing: str = "raise",
    weights: Any = None,
    censored: tuple[Any, Any] | None = None,
    trajectory: bool = False,
    fix: Mapping[str, Any] | None = None,
) -> Fit:
    """Fits the model's unknowns by minimising the kernel score of its output against the data.

    Args:
        model: One from `kose_ext.models`, a `Model` or a `BlackBox`, with a `Parameter` for each
            unknown.
        data: (m, ...): a tensor, array, list, dict, or pandas or Polars column or frame.
        kernel: `Fisher()` for statistics learned from the model, which are nearly as precise as
            maximum likelihood, or a fixed kernel such as `Riesz()` or `Gaussian()`. One that is
            given is never changed. The default is `Riesz()`, the energy score; but where that
            leaves unbounded or unconverged what `Fisher()` determines, it is the Fisher fit, with
            the warning `learned_kernel`.
        seed: One seed gives one fit, whatever the number of threads or workers.
        optimizer: `Adam` or `FixedSample` for the paper's. The default searches globally, and runs
            until simulation noise is a small part of the standard error.
        groups: A label for each row, where rows in one group may depend on each other.
        lags: Or how many rows apart they may still be correlated.
        device: Where to simulate and score. By default, where the data are.
        executor: Spreads a `BlackBox`'s draws over workers.
        progress: Whether to show a bar. By default, for long fits in a terminal or notebook.
        checkpoint: A file that keeps a `BlackBox`'s draws as they come. The same call resumes from
            it, with the same result.
        max_failures: The share of the draws near the estimate that may raise or be NaN. They are
            left out, counted and warned of.
        conditions: A data frame or a dict of columns, with a row for each observation, from which
            the model's `Condition`s are read.
        scale: True divides each column, of data and draws, by the data's standard deviation. A
            sequence gives the divisors.
        transform: A function from a tensor of rows (n, ...) to (n,) or (n, k), applied to data and
            draws before `scale`. Gradients pass through it.
        window: The data are one series, and a draw is so many steps of it. All overlapping windows
            are scored, and `lags` is chosen from the data unless it is given.
        missing: With "mask", a row is scored on the cells that it has, against the same cells of
            the draws. Cells must be missing for reasons unrelated to the values.
        weights: How many independent observations each row stands for, as in a table of counts.
        censored: `(lower, upper)`, the limits beyond which a value could not be seen. Each is None,
            a number, a value for each row or cell, or a dict of those by column. Data and draws are
            clamped to them. NaN stands for a limit that was not reached, and not recorded.
        trajectory: The data are one draw of the model, such as one epidemic curve, with a row for
            each step. The set then holds only if the model is right.
        fix: `{name: value}`, for unknowns to hold. A vector may be given whole or by element.

    Returns:
        A `Fit`. Its warnings are also issued, as `CalibrationWarning`s.
    """
    check_optimizer(optimizer)
    check_model(model)
    check_options(
        trajectory,
        kernel,
        optimizer=optimizer,
        groups=groups,
        lags=lags,
        window=window,
        weights=weights,
    )
    reduction, fisher = (
        Reduction(model.quantities, fix),
        kernel if isinstance(kernel, Fisher) else None,
    )
    free = reduced(model, reduction)
    target = make_target(
        free,
        data,
        Riesz() if kernel is None or isinstance(kernel, Fisher) else kernel,
        device,
        groups=groups,
        lags=lags,
        conditions=conditions,
        scale=scale,
        transform=transform,
        window=window,
        missing=missing,
        weights=weights,
        censored=censored,
        trajectory=trajectory,
    )
    if fisher:
        _check_fisher(fisher, free, target, optimizer)
    file = _read_checkpoint(checkpoint, model, target, seed)
    seed = seed_or_fresh(file.seed if file else seed)
    with simulating(model, target, executor, progress, file, max_failures) as budget:
        source: Evidence | Measures
        with budget.keeping(kept_for_refits(reduction, budget)):
            if trajectory:
                record, source = fit_trajectory(free, target, budget, seed)
            else:
                how = fisher or optimizer
                record, source = fit_rows(free, target, budget, how, seed, kernel is None)

        def refit(other: Reduction) -> list[Estimate]:
            own = reduced(model, other)
            if trajectory:
                return list(fit_trajectory(own, target, budget, seed)[0].minima)
            how = record.kernel if isinstance(record.kernel, Fisher) else optimizer
            return find_minima(own, target, budget, how, seed).estimates

        record = with_all_quantities(record, reduction, budget, refit)
    return Fit(
        replace(record, draws=budget.used), source, Code(model, transform, target.device, executor)
    )


def quiet_fit(*arguments: Any, **options: Any) -> Fit:
    """`calibrate`, without issuing the fit's warnings."""
    return inspect.unwrap(calibrate)(*arguments, **options)


def _check_fisher(
    fisher: Fisher, model: Simulator, target: Target, optimizer: Optimizer | None
) -> None:
    if optimizer is not None:
        raise ValueError(
            f"{optimizer} follows the gradient of a fixed kernel's score, and Fisher() has its own "
            "solver. Leave out the optimizer, or the kernel."
        )
    rows = target.all_rows.conditions
    own = model.parameter_names, tuple(rows.traits) if rows else (), target.d
    if (given := learned_by(fisher)) and own != (
        theirs := (given.parameters, given.conditions, len(given.divisors))
    ):
        described = "the unknowns {}, the conditions {} and {} column(s)"
        raise ValueError(
            f"This kernel holds statistics for {described.format(*theirs)}, and the fit has "
            f"{described.format(*own)}. Pass kose.Fisher() to learn new ones."
        )


def _read_checkpoint(
    path: Any, model: Simulator, target: Target, seed: int | None
) -> Checkpoint | None:
    if path is None:
        return None
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be a file's path, not {path!r}.")
    if not isinstance(model, BlackBox):
        raise ValueError(
            f"checkpoint keeps the draws of a BlackBox, and this is a {type(model).__name__}. "
            "Leave it out, or wrap a slow simulator in kose.BlackBox."
        )
    fresh, raw, rows = seed_or_fresh(seed), target.observations.raw, target.all_rows.conditions
    data = (raw, rows.values, *rows.labels.values()) if rows else raw
    return Checkpoint(path, model.identity(data, None if seed is None else fresh), fresh)
