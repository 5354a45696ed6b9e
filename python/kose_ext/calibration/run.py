"""`calibrate`: output data in; parameters and a confidence set out."""

import functools
import math
import warnings
from concurrent.futures import Executor
from importlib import metadata
from typing import Any

import numpy as np
import torch

from .._checks import seed_or_fresh, subseed
from .._losses.arguments import check_kernel
from .._parallel import check_executor, no_progress, progress_bar
from ..kernels import Kernel, Riesz
from ..models.base import Simulator, to_numpy
from ..models.torch_model import Model
from . import diagnostics
from .dependence import Dependence
from .differences import Differences
from .fit import Evidence, Fit
from .gradient_check import biased_gradients
from .objective import Ledger, Objective
from .observations import as_observations, check_model, check_width, quantiles
from .optimizers import FixedSample, Optimizer
from .pathwise import Pathwise
from .record import Record
from .scoring import Target, resolved
from .search import starting_points
from .site import InvalidSimulation, Outcome

_QUANTILES, _PLOTTED_COLUMNS = 200, 4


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
    fit = quiet_fit(
        model,
        data,
        kernel,
        seed=seed,
        optimizer=optimizer,
        groups=groups,
        lags=lags,
        device=device,
        executor=executor,
        progress=progress,
    )
    for each in fit.warnings:
        warnings.warn(each, stacklevel=2)
    return fit


def quiet_fit(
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
    """`calibrate`, without issuing the fit's warnings."""
    if optimizer is not None and not isinstance(optimizer, Optimizer):
        raise TypeError(
            f"optimizer must be kose.Adam(), kose.FixedSample(n) or None, not {optimizer!r}."
        )
    check_executor(executor)
    target, seed = make_target(model, data, kernel, device), seed_or_fresh(seed)
    dependence = Dependence(target.m, len(model._unknowns), groups, lags)
    # The search tries absurd values, and deals with the overflow that follows.
    with (
        progress_bar(progress, "Calibrating", " draws", model._budget) as advance,
        np.errstate(all="ignore"),
        torch.inference_mode(False),
    ):
        ledger = Ledger(model._budget or math.inf, executor, advance)
        try:
            objective, outcomes, biased = _minimise(
                model, target, ledger, dependence, optimizer or Optimizer(), seed
            )
        except InvalidSimulation:
            raise ValueError(
                "The simulator's output is invalid (NaN or infinite) at or next to every good "
                "point found. Mend it, or give starts and bounds within which it works."
            ) from None
    ledger.advance, best = no_progress, outcomes[0]
    found = diagnostics.diagnose(outcomes, model.parameter_names, dependence, optimizer is None)
    record = Record(
        names=model.parameter_names,
        minima=tuple(each.minimum for each in outcomes),
        converged=best.converged,
        warnings=(*([diagnostics.biased_gradient(biased)] if biased else []), *found),
        model=repr(model),
        kernel=target.scorer.kernel,
        optimizer="default" if optimizer is None else repr(optimizer),
        gradients=objective.method,
        seed=seed,
        observations=target.m,
        dependence=dependence.description,
        draws=ledger.draws,
        optimal_share=optimizer._optimal_share(best, target.m)
        if isinstance(optimizer, FixedSample)
        else None,
        paths=tuple(each.path for each in outcomes),
        data_quantiles=quantiles(target.data[:, :_PLOTTED_COLUMNS], min(_QUANTILES, target.m)),
        model_quantiles=quantiles(
            to_numpy(best.survey.sample[:32_768, :_PLOTTED_COLUMNS]), min(_QUANTILES, target.m)
        ),
        versions=_versions(),
    )
    return Fit(record, Evidence(objective, dependence, outcomes))


def _checked_device(device: torch.device | str) -> torch.device:
    kind = str(device).partition(":")[0]
    if kind != "cpu" and not (kind == "cuda" and torch.cuda.is_available()):
        raise ValueError(
            f'Cannot calibrate on {device} here. Use device="cpu", or a CUDA GPU that torch sees.'
        )
    return torch.device(device)


def make_target(
    model: Simulator, data: Any, kernel: Kernel, device: torch.device | str | None
) -> Target:
    check_model(model)
    check_kernel(kernel)
    device = _checked_device(device or (data.device if isinstance(data, torch.Tensor) else "cpu"))
    observations = as_observations(data, len(model._unknowns))
    return Target(observations, resolved(kernel, observations), device)


def make_objective(
    model: Simulator, target: Target, ledger: Ledger, seed: int
) -> tuple[Objective, list[str]]:
    """Tries the model at its start. Also gives the parameters whose gradients are biased there."""
    objective: Objective = Pathwise(model, target, ledger)
    start, seed = starting_points(objective)[0], subseed(seed, "trial")
    check_width(target.data, objective.draw(start[None], 4, seed).shape[-1])
    usable, biased = model._pathwise, []
    if isinstance(model, Model):
        usable = model._has_jacobian(objective.request(start[None], 64, seed))
        biased = biased_gradients(objective, start, seed) if usable else []
    return objective if usable and not biased else Differences(model, target, ledger), biased


def _minimise(
    model: Simulator,
    target: Target,
    ledger: Ledger,
    dependence: Dependence,
    optimizer: Optimizer,
    seed: int,
) -> tuple[Objective, list[Outcome], list[str]]:
    objective, biased = make_objective(model, target, ledger, seed)
    outcomes = optimizer._minimise(objective, dependence, seed)
    # A branch that the start never takes may matter at the estimate.
    if isinstance(model, Model) and isinstance(objective, Pathwise):
        biased = biased_gradients(objective, outcomes[0].minimum.theta, subseed(seed, "recheck"))
        if biased:
            objective = Differences(model, target, ledger)
            outcomes = optimizer._minimise(objective, dependence, seed)
    return objective, outcomes, biased


@functools.cache
def _versions() -> dict[str, str]:
    return {name: metadata.version(name) for name in ("kose-ext", "torch", "numpy", "scipy")}
