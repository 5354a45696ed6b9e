"""`calibrate`: output data in; parameters and a confidence set out."""

import contextlib
import functools
import inspect
import math
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any, NamedTuple, ParamSpec

import numpy as np
import torch

from .._checks import seed_or_fresh, subseed
from .._parallel import check_executor, no_progress, progress_bar
from ..kernels import Kernel, Riesz
from ..models.protocol import Simulator
from .inference.diagnostics import diagnose
from .inference.estimate import Estimate
from .inference.minimum import Minimum
from .inference.ranking import rank
from .inference.valley import Checked, follow_valley
from .objective.choice import choose_objective, make_target, recheck
from .objective.objective import Budget, InvalidSimulation, Objective
from .objective.target import Target
from .optimizers import Optimizer, check_optimizer, minimise
from .results.fit import Evidence, Fit
from .results.record import Record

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
    kernel: Kernel = Riesz(),
    *,
    seed: int | None = None,
    optimizer: Optimizer | None = None,
    groups: Any = None,
    lags: int | None = None,
    device: torch.device | str | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fits the model's unknowns by minimising the kernel score of its output against the data.

    Args:
        data: (m,) or (m, d): a tensor, array, list, or pandas or Polars column or frame.
        seed: One seed gives one fit, whatever the number of threads or workers.
        optimizer: `Adam` or `FixedSample` for the paper's. The default searches globally, and runs
            until simulation noise is under a fifth of the standard error.
        groups: A label for each row, where rows in one group may depend on each other.
        lags: Or how many rows apart they may still be correlated.
        device: Where to simulate and score. By default, where the data are.
        executor: Spreads a `BlackBox`'s draws over workers.
        progress: Whether to show a bar. By default, for long fits in a terminal or notebook.
    """
    check_optimizer(optimizer)
    target, seed = make_target(model, data, kernel, device, groups, lags), seed_or_fresh(seed)
    default = optimizer is None
    with simulating(model, executor, progress) as budget:
        objective, minima, estimates, biased = find_minima(model, target, budget, optimizer, seed)
        # The paper's estimates are not where the score test is centred.
        checked = [
            follow_valley(objective, minimum, estimate, subseed(seed, "valley"))
            if default
            else Checked(estimate)
            for minimum, estimate in zip(minima, estimates, strict=True)
        ]
    doubts = diagnose(objective, minima[0], checked, biased, default)
    estimates = [each.estimate for each in checked]
    record = Record.of(objective, optimizer, seed, minima, estimates, doubts)
    return Fit(record, Evidence(objective, minima))


def quiet_fit(*arguments: Any, **options: Any) -> Fit:
    """`calibrate`, without issuing the fit's warnings."""
    return inspect.unwrap(calibrate)(*arguments, **options)


@contextlib.contextmanager
def simulating(
    model: Simulator, executor: Executor | None, progress: bool | None
) -> Iterator[Budget]:
    check_executor(executor)
    # The search tries absurd values, and deals with the overflow that follows.
    with (
        progress_bar(progress, "Calibrating", " draws", model.budget) as advance,
        np.errstate(all="ignore"),
        torch.inference_mode(False),
    ):
        budget = Budget(model.budget or math.inf, executor, advance)
        try:
            yield budget
        except InvalidSimulation:
            raise ValueError(
                "The simulator's output is invalid (NaN or infinite) at or next to every good "
                "point found. Mend it, or give starts and bounds within which it works."
            ) from None
        budget.advance = no_progress


class Found(NamedTuple):
    objective: Objective
    minima: list[Minimum]  # best first
    estimates: list[Estimate]
    biased: list[str]  # the parameters whose pathwise gradients are, so that none were used


def find_minima(
    model: Simulator, target: Target, budget: Budget, optimizer: Optimizer | None, seed: int
) -> Found:
    objective, biased = choose_objective(model, target, budget, subseed(seed, "trial"))
    start = objective.starting_points[0]
    ranked = rank(minimise(objective, optimizer, seed), target, start)
    # A branch that the start never takes may matter at the estimate.
    if switched := recheck(objective, ranked[0][0].theta, subseed(seed, "recheck")):
        objective, biased = switched
        ranked = rank(minimise(objective, optimizer, seed), target, start)
    estimates = [Estimate.of(each, target.dependence, p_value) for each, p_value in ranked]
    return Found(objective, [each for each, _ in ranked], estimates, biased)
