"""Checks what a fit is given, and opens its budget."""

import contextlib
import math
import numbers
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any

import numpy as np
import torch

from .._losses.arguments import check_kernel
from ..kernels import Custom, Kernel
from ..models.checkpoint import Checkpoint
from ..models.failures import refusal, usual_failures
from ..models.parallel import NO_PROGRESS, check_executor, progress_bar
from ..models.protocol import Simulator, to_numpy
from .core.observed import observed
from .core.problem import Budget, InvalidSimulation, Problem
from .core.runs import Runs
from .core.scores import Target
from .core.sums import resolved
from .data.observations import far_value, prepare


def check_model(model: Any) -> None:
    if not isinstance(model, Simulator):
        raise TypeError(
            f"model must come from kose_ext.models, not {model!r}. Wrap your own simulator in "
            "kose.Model (torch) or kose.BlackBox (any Python)."
        )
    if not model.parameter_names:
        raise ValueError(f"{model!r} has no unknown to calibrate. Mark one with kose.Parameter().")
    if repeated := model.quantities.repeated:
        raise ValueError(
            f"{' and '.join(repeated)} have the same Parameter object, which could mean one "
            'unknown or several. For one, give it a name, as in Parameter(name="rate"). For '
            "several, give each its own Parameter()."
        )


def make_target(
    model: Simulator, data: Any, kernel: Kernel, device: torch.device | str | None, **options: Any
) -> Target:
    """With `calibrate`'s options for the data."""
    check_model(model)
    check_kernel(kernel)
    if isinstance(kernel, Custom):
        raise TypeError(
            f"calibrate cannot use {kernel!r}, which serves only the losses. Use a built-in "
            "kernel, with transform= to change the features, or kose.Fisher()."
        )
    device = device or (data.device if isinstance(data, torch.Tensor) else "cpu")
    own = checked_device(device)
    observations = prepare(data, len(model.unknowns), model.needs, **options)
    return Target(observations, resolved(kernel, observations.rows), own)


def checked_device(device: torch.device | str) -> torch.device:
    kind = str(device).partition(":")[0]
    if kind != "cpu" and not (kind == "cuda" and torch.cuda.is_available()):
        raise ValueError(
            f'Cannot calibrate on {device} here. Use device="cpu", or a CUDA GPU that torch sees.'
        )
    return torch.device(device)


def posed(
    model: Simulator, target: Target, budget: Budget, seed: int, runs: Runs | None = None
) -> Problem:
    """The problem, once a few draws at its start are seen to suit the data."""
    problem = Problem(observed(model, target.observations), target, budget, seed, runs)
    start, n = problem.starting_points[0][None], int(min(4, budget.remaining))
    if not n:
        return problem
    with contextlib.suppress(FloatingPointError):
        draws = to_numpy(problem.model.draw(problem.request(start, n, problem.next_seed()))[0])
        if problem.model is model:
            target.observations.features.check_width(target.m, draws.shape[-1])
        problem.keep(start.repeat(n, 0), np.arange(n) % target.all_rows.round, draws)
    # A start of our own making may break a constraint, and the search may find better.
    raised = [each for each in budget.tallies if each.cause and each.failed == each.draws]
    if raised and all(math.isfinite(each.start) for each in model.unknowns):
        raise refusal(raised, "at the start")
    return problem


def _why_invalid(model: Simulator, target: Target, budget: Budget) -> Exception:
    if far := far_value(target.observations):
        return far
    if model.why_invalid:
        return ValueError(model.why_invalid)
    if any(each.failed for each in budget.tallies):
        return refusal(budget.tallies, "at the points tried")
    return ValueError(
        "The simulator's output is invalid (NaN or infinite) at or next to every good point found. "
        "Mend it, or give starts and bounds within which it works."
    )


@contextlib.contextmanager
def simulating(
    model: Simulator,
    target: Target,
    executor: Executor | None,
    progress: bool | None,
    checkpoint: Checkpoint | None = None,
    max_failures: float | None = None,
) -> Iterator[Budget]:
    check_executor(executor)
    allowed = usual_failures(target.m) if max_failures is None else max_failures
    if not isinstance(allowed, numbers.Real) or not 0 <= allowed < 0.5:
        raise ValueError(f"max_failures must be a share from 0 to below 0.5, not {allowed!r}.")
    # The search tries absurd values, and deals with the overflow that follows.
    with (
        progress_bar(progress, "Calibrating", " draws", None) as bar,
        np.errstate(all="ignore"),
        torch.inference_mode(False),
    ):
        budget = Budget(model.most_draws(target.all_rows.round), executor, bar, checkpoint, allowed)
        try:
            yield budget
        except InvalidSimulation:
            error = _why_invalid(model, target, budget)
            raise error from error.__cause__
        budget.progress, budget.tallies, budget.checkpoint = NO_PROGRESS, [], None
