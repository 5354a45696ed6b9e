"""`calibrate`: output data in; parameters and a confidence set out."""

import contextlib
import functools
import inspect
import numbers
import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, NamedTuple, ParamSpec

import numpy as np
import torch

from .._checks import seed_or_fresh, subseed
from .._parallel import NO_PROGRESS, check_executor, progress_bar
from ..kernels import Kernel, Riesz
from ..models.black_box import BlackBox
from ..models.checkpoint import Checkpoint
from ..models.failures import refusal
from ..models.protocol import Simulator
from .data.features import Transform
from .fisher.kernel import Fisher, learned_by
from .inference import steps
from .inference.confidence import LEVEL
from .inference.diagnostics import Findings, diagnose
from .inference.estimate import Estimate
from .inference.failures import check_failures
from .inference.minimum import Minimum
from .inference.ranking import rank
from .inference.valley import Checked, follow_valley
from .objective.choice import choose_objective, make_target, recheck
from .objective.objective import MAX_FAILURES, Budget, InvalidSimulation, Objective
from .objective.target import Sample, Target
from .optimizers import Optimizer, Solver, check_optimizer
from .results.fit import Code, Evidence, Fit
from .results.record import Record

_Arguments = ParamSpec("_Arguments")
_MOST_FAILURES = 0.5  # a point where so many fail is invalid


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
    """
    check_optimizer(optimizer)
    fisher = kernel if isinstance(kernel, Fisher) else None
    target = make_target(
        model,
        data,
        Riesz() if kernel is None or isinstance(kernel, Fisher) else kernel,
        device,
        groups=groups,
        lags=lags,
        conditions=conditions,
        scale=scale,
        transform=transform,
        window=window,
    )
    if fisher:
        _check_fisher(fisher, model, target, optimizer)
    default = optimizer is None
    file = _read_checkpoint(checkpoint, model, target, seed)
    seed = seed_or_fresh(file.seed if file else seed)
    with simulating(model, target, executor, progress, file, max_failures) as budget:
        with budget.keeping(steps.SHARE_OF_BUDGET * budget.limit * default):
            found = find_minima(model, target, budget, fisher or optimizer, seed)
            replaced = kernel is None and default and _under_fisher(found)
            solver, minima, estimates, biased = replaced or found
        objective = solver.objective
        failures = check_failures(objective, minima[0])
        # The paper's estimates are not where the score test is centred.
        checked = [
            follow_valley(minimum, estimate, target.dependence) if default else Checked(estimate)
            for minimum, estimate in zip(minima, estimates, strict=True)
        ]
        stepped = steps.stepped(
            objective, minima[0], estimates[0].unbounded, subseed(seed, "steps")
        )
        repeated = steps.ignores_its_seed(objective, minima[0], subseed(seed, "seeds"))
        minima[0] = _with_fresh_sample(objective, minima[0], subseed(seed, "sample"))
    findings = Findings(biased, failures, stepped, repeated, bool(replaced))
    doubts = diagnose(objective, minima[0], checked, findings, default)
    estimates = [each.estimate.freeing(stepped) for each in checked]
    record = Record.of(
        objective, optimizer, seed, minima, estimates, doubts, bool(fisher or replaced)
    )
    return Fit(record, Evidence(objective, minima), Code(model, transform, target.device))


def quiet_fit(*arguments: Any, **options: Any) -> Fit:
    """`calibrate`, without issuing the fit's warnings."""
    return inspect.unwrap(calibrate)(*arguments, **options)


def _with_fresh_sample(objective: Objective, minimum: Minimum, seed: int) -> Minimum:
    """A minimum's draws are from a little way off, which a row's own residual would show."""
    n = objective.target.sample_size
    if not objective.target.conditional or minimum.sample.weights is not None:
        return minimum
    if objective.budget.remaining < n:
        return minimum
    draws = objective.draw(minimum.theta[None], n, seed)[0]
    valid = draws.isfinite().all()
    scored = minimum.scored._replace(sample=Sample(objective.target, draws))
    return replace(minimum, scored=scored) if valid else minimum


def _check_fisher(
    fisher: Fisher, model: Simulator, target: Target, optimizer: Optimizer | None
) -> None:
    if optimizer is not None:
        raise ValueError(
            f"{optimizer} follows the gradient of a fixed kernel's score, and Fisher() has its own "
            "solver. Leave out the optimizer, or the kernel."
        )
    own = model.parameter_names, model.condition_names, target.d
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
    data = (raw, rows.values) if rows else raw
    return Checkpoint(path, model.identity(data, None if seed is None else fresh), fresh)


@contextlib.contextmanager
def simulating(
    model: Simulator,
    target: Target,
    executor: Executor | None,
    progress: bool | None,
    checkpoint: Checkpoint | None = None,
    max_failures: float = MAX_FAILURES,
) -> Iterator[Budget]:
    check_executor(executor)
    if not isinstance(max_failures, numbers.Real) or not 0 <= max_failures < _MOST_FAILURES:
        raise ValueError(
            f"max_failures must be a share from 0 to below {_MOST_FAILURES}, not {max_failures!r}."
        )
    if checkpoint and isinstance(model, BlackBox):
        model.check_resumes(checkpoint, executor)
    # The search tries absurd values, and deals with the overflow that follows.
    with (
        checkpoint.writing() if checkpoint else contextlib.nullcontext(),
        progress_bar(progress, "Calibrating", " draws", None) as bar,
        np.errstate(all="ignore"),
        torch.inference_mode(False),
    ):
        budget = Budget(
            model.most_draws(target.all_rows.round), executor, bar, checkpoint, max_failures
        )
        try:
            yield budget
        except InvalidSimulation:
            if any(each.failed for each in budget.tallies):
                error = refusal(budget.tallies, "at the points tried")
                raise error from error.__cause__
            raise ValueError(
                "The simulator's output is invalid (NaN or infinite) at or next to every good "
                "point found. Mend it, or give starts and bounds within which it works."
            ) from None
        budget.progress, budget.tallies = NO_PROGRESS, []


class Found(NamedTuple):
    solver: Solver
    minima: list[Minimum]  # best first
    estimates: list[Estimate]
    biased: list[str]  # the parameters whose pathwise gradients are, so that none were used


def _solved(solver: Solver, how: Optimizer | Fisher | None, biased: list[str]) -> Found:
    target = solver.objective.target
    ranked = rank(solver.minima(how), target, solver.objective.starting_points[0])
    estimates = [Estimate.of(each, target.dependence, p_value) for each, p_value in ranked]
    return Found(solver, [each for each, _ in ranked], estimates, biased)


def find_minima(
    model: Simulator, target: Target, budget: Budget, how: Optimizer | Fisher | None, seed: int
) -> Found:
    gradients = not isinstance(how, Fisher)
    objective, biased = choose_objective(model, target, budget, subseed(seed, "trial"), gradients)
    found = _solved(Solver(objective, seed), how, biased)
    # A branch that the start never takes may matter at the estimate.
    if switched := recheck(objective, found.minima[0].theta, subseed(seed, "recheck")):
        return _solved(Solver(switched[0], seed), how, switched[1])
    return found


def _undetermined(found: Found) -> np.ndarray:
    """Without gradients, a rival's flat direction may be noise, which the Fisher fit would remove.
    With them it is the score's own, and the best minimum's finite errors are the answer."""
    counted = found.estimates[: 1 if found.minima[0].method == "pathwise" else None]
    sets = np.any([each.unbounded for each in counted if each.competes(LEVEL)], 0)
    return sets | (not found.minima[0].converged)


def _under_fisher(found: Found) -> Found | None:
    """The Fisher fit, if it determines something that this one does not, and loses nothing."""
    if not (before := _undetermined(found)).any() or found.minima[0].met_invalid:
        return None
    try:
        other = _solved(found.solver, Fisher(), found.biased)
    except InvalidSimulation:
        return None
    after = _undetermined(other)
    return other if (before & ~after).any() and not (after & ~before).any() else None
