"""`calibrate`: output data in; parameters and a confidence set out."""

import contextlib
import functools
import inspect
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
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
from .core.minimum import Minimum
from .core.scores import Target
from .data.features import Transform
from .data.published import are_targets, read_targets
from .estimates import kept_for_refits, with_all_quantities
from .fitting import fit, solve
from .given_runs import as_table, from_calls, read_runs
from .methods.paper import Optimizer, check_optimizer
from .methods.trajectory import check_options
from .moments.fisher import Fisher, learned_by
from .moments.targets import Published
from .preparation import check_model, checked_device, make_target, posed, simulating
from .result import Code, Fit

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
    max_failures: float | None = None,
    conditions: Any = None,
    scale: Any = None,
    transform: Transform | None = None,
    window: int | None = None,
    missing: str = "raise",
    weights: Any = None,
    censored: tuple[Any, Any] | None = None,
    trajectory: bool = False,
    fix: Mapping[str, Any] | None = None,
    runs: Any = None,
) -> Fit:
    """Fits a simulator's unknown parameters to observed output, with a confidence set.

    It minimises the kernel score of the model's draws against the data. The set is for θ*, the
    parameters that fit the real system best. Those are the true ones if the model is exact, and the
    set stays valid when it is not.

    Args:
        model: One from `kose_ext.models`, or your own simulator as a `Model` (torch code) or a
            `BlackBox` (any code). Each unknown is marked by a `Parameter`.
        data: The m observations, one in each row, of shape (m,) or (m, ...). Each corresponds to
            one draw of the model. They may be a tensor, an array, a list, a dict of columns, or a
            pandas or Polars column or frame. Or they are published targets, as a dict with an
            `Estimate` for each output. The model's mean outputs are then matched to those by
            weighted least squares, and the model need have no randomness.
        kernel: A fixed kernel (`Riesz`, `Gaussian`, `Laplacian` or `InverseMultiquadric`), or
            `Fisher()`, which learns statistics from the model and is nearly as precise as maximum
            likelihood. The default is `Riesz()`, the energy score. If that leaves a parameter
            unbounded or does not converge, and `Fisher()` does better, the default returns the
            Fisher fit with the warning `learned_kernel`. A kernel that you name is never changed.
        seed: A whole number. One seed gives one fit, whatever the number of threads or workers.
            Without it a seed is chosen, and kept as `fit.seed`.
        optimizer: `Adam` or `FixedSample`, for the paper's methods. The default searches from many
            starting points, and simulates until its own noise is a small part of the standard
            error.
        groups: A label for each row, of shape (m,), if rows in one group may depend on each other
            while the groups are independent. The standard errors allow for that.
        lags: In place of `groups`: how many rows apart two observations may still be correlated.
            The standard errors are then Newey and West's. 0 says that the rows are independent. By
            default the errors allow for whatever dependence the rows show in their order.
        device: Where to simulate and score. The default is where the data are.
        executor: A `concurrent.futures.Executor`, such as a process pool, over which to spread the
            calls of a `BlackBox`.
        progress: Whether to show a progress bar. By default there is one for long fits in a
            terminal or a notebook.
        checkpoint: The path of a file that keeps the draws of a `BlackBox` as they come. After an
            interruption, the same call resumes from it with the same result. A call with
            another budget or kernel goes on from its runs.
        max_failures: The largest share of the draws near the estimate that may raise or be NaN.
            Those are left out and counted in a warning. The default is 1% up to 400 rows, and then
            falls as the standard errors do. The fit's predictions have the same limit.
        conditions: A data frame or a dict of columns, with a row for each observation. Each
            `Condition` in the model is read from the column of its name.
        scale: True divides each column, of data and draws alike, by its standard deviation in the
            data, so that units do not matter. That is the default for several columns. False leaves
            them as they are. A sequence, or a dict by column, gives the divisors.
        transform: A function from a tensor of rows (n, ...) to (n,) or (n, k). It is applied to
            data and draws before `scale`, and so decides what the fit can see. Gradients pass
            through it.
        window: Says that the data are one stationary series, of shape (T,) or (T, k), and that one
            draw of the model is this many steps of it. All overlapping windows are scored, and the
            errors allow for their dependence.
        missing: "raise" makes a missing cell an error. With "mask", each row is scored on the cells
            that it has. Cells must be missing for reasons unrelated to the values.
        weights: How many independent observations each row stands for, as in a table of counts.
            They are whole numbers, of shape (m,).
        censored: `(lower, upper)`, the limits beyond which a value could not be seen. Each is None,
            a number, a value for each row or cell, or a dict of those by column. Data and draws are
            clamped to them. NaN stands for a limit that was not reached and not recorded.
        trajectory: True says that the data are a single draw of the model, such as one epidemic
            curve, with a row for each step. The set then holds only if the model is right.
        fix: `{name: value}`, for unknowns to hold at given values. A vector may be given whole, or
            by element as "w[1]".
        runs: Runs of the model that are already made, which the fit uses as its own, at no cost to
            its budget. Give a data frame or a dict of columns, with a column for each unknown, each
            condition and each output. Or give the path of another fit's checkpoint.

    Returns:
        A `Fit`. Print it for a summary, and see its `theta`, `intervals` and `predict`.

    Raises:
        ValueError: The data do not suit the model's output, or hold a value that cannot be used, or
            two options conflict. The message names the cause and a remedy.
        TypeError: An argument is of the wrong type.
        RuntimeError: Your simulator raised at the start that you gave, or in too many draws. Its
            own error is the `__cause__`.

    Warns:
        CalibrationWarning: There is a reason to doubt the fit or its set. Each is also kept in
            `fit.warnings`. A fit that does not converge warns, and does not raise.

    Example:
        >>> import kose_ext as kose
        >>> from kose_ext.models import Exponential, Queue
        >>> waits = Queue(Exponential(1), Exponential(1.5)).sample(500, seed=0)
        >>> model = Queue(Exponential(1), Exponential(kose.Parameter()))
        >>> fit = kose.calibrate(model, waits, seed=0)
        >>> round(fit.theta["service.rate"], 1)
        1.5
        >>> {"service.rate": 1.5} in fit.confidence_set(0.99)
        True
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
    reduction = Reduction(model.quantities, fix)
    fisher = kernel if isinstance(kernel, Fisher) else None
    free = reduced(model, reduction)
    options = {"groups": groups, "lags": lags, "conditions": conditions, "scale": scale}
    options |= {"transform": transform, "window": window, "weights": weights}
    options |= {"censored": censored, "trajectory": trajectory}
    if are_targets(data):
        check_model(free)
        options |= {"kernel": kernel, "optimizer": optimizer}
        read = read_targets(data, len(free.unknowns), free.needs, **options)
        target: Target = Published(read, checked_device(device or "cpu"))
    else:
        own = Riesz() if kernel is None or isinstance(kernel, Fisher) else kernel
        target = make_target(free, data, own, device, missing=missing, **options)
    if fisher:
        _check_fisher(fisher, free, target, optimizer)
    given = read_runs(runs, model, target)
    call = kernel, optimizer, fix, transform and transform.__class__, [len(a.draws) for a in given]
    with (
        _opened(checkpoint, model, target, seed, repr(call), executor) as file,
        simulating(model, target, executor, progress, file, max_failures) as budget,
    ):
        own_seed = seed_or_fresh(file.seed if file else seed)
        earlier = from_calls(file.earlier, model, target) if file else []
        budget.used = file.spent if file else 0
        table = as_table(given + earlier, model, reduction, target)
        if table is None and (runs is not None or not budget.limit):
            raise ValueError(
                "There is no run to use. Pass runs= some that are finite, within the bounds, at "
                "any fixed values, and under the conditions of some row of the data."
            )
        with budget.keeping(kept_for_refits(reduction, budget)):
            problem = posed(free, target, budget, own_seed, table)
            record, solution = fit(problem, fisher or optimizer, own_seed, kernel is None)

        def refit(other: Reduction) -> list[Minimum]:
            how = record.kernel if isinstance(record.kernel, Fisher) else optimizer
            own = posed(reduced(model, other), target.under(target.kernel), budget, own_seed)
            return solve(own, how).minima

        record = with_all_quantities(record, reduction, budget, refit)
    code = Code(model, transform, target.device, executor, max_failures)
    return Fit(replace(record, draws=budget.used), solution, code)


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


@contextlib.contextmanager
def _opened(
    path: Any,
    model: Simulator,
    target: Target,
    seed: int | None,
    call: str,
    executor: Executor | None,
) -> Iterator[Checkpoint | None]:
    if path is None:
        yield None
        return
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be a file's path, not {path!r}.")
    if not isinstance(model, BlackBox):
        raise ValueError(
            f"checkpoint keeps the draws of a BlackBox, and this is a {type(model).__name__}. "
            "Leave it out, or wrap a slow simulator in kose.BlackBox."
        )
    fresh, raw, rows = seed_or_fresh(seed), target.observations.raw, target.all_rows.conditions
    data = (raw, rows.values, *rows.labels.values()) if rows else raw
    data = (raw, target.data) if isinstance(target, Published) else data
    identity = model.identity(data, None if seed is None else fresh)
    with Checkpoint(path, identity, fresh, f"{call} {model.budget}") as file:
        model.resume(file, executor)
        yield file
