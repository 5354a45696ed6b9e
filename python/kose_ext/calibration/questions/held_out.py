"""A fitted model's score on other data."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ...models.failures import refusal
from ...models.protocol import Simulator, to_numpy
from ..checks.warnings import CalibrationWarning, about_failures
from ..core.observed import Observed
from ..core.problem import Budget, Problem
from ..core.scores import Target
from ..data.dependence import Dependence
from ..data.features import Transform
from ..data.observations import Observations
from ..data.table import Reading, Recording, read_table
from ..report.record import Record

# For each row, and the fewest in all. Simulation noise is then about a tenth of the score's own
# sampling error, or for a costly simulator a quarter.
_DRAWS, _COSTLY_DRAWS = (128, 2**16), (16, 2048)


def reading_for(
    record: Record, conditions: Any, missing: str | None, weights: Any, censored: Any
) -> Reading:
    """With the fit's own options where none are given."""
    own = record.recording or Recording()
    if record.lone:
        raise ValueError(
            f"A fit to {record.lone} has no kernel to score by. Use kose.energy_score on the "
            "model's draws at fit.theta."
        )
    if censored is None and own.limits_vary:
        raise ValueError(
            "The fit's rows each had their own limits, so pass these data's as censored=, or "
            "(None, None) if they have none."
        )
    if censored is None and own.limits is not None:
        shape = (record.form.shape or ())[bool(record.form.window) :]
        names = None if record.form.window else record.form.columns
        censored = [
            dict(zip(names, each, strict=True)) if names else each.reshape(1, *shape)
            for each in own.limits
        ]
    missing = missing or ("mask" if own.missing else "raise")
    return Reading(conditions, None, record.form.window, missing, censored, weights)


def _observations(
    record: Record, model: Simulator, transform: Transform | None, data: Any, reading: Reading
) -> Observations:
    form = record.form
    table = read_table(data, model.needs, reading, form.columns)
    raw, features, rows = table[:3]
    if form.shape is not None:
        if math.prod(form.shape) != raw.shape[1]:
            raise ValueError(
                f"A row of data has shape {features.shape}, and the fit's had {form.shape}. Give "
                "data of the same form."
            )
        features = replace(features, shape=form.shape, columns=form.columns or features.columns)
    features = replace(features.with_transform(transform, raw), divisors=form.divisors)
    scored = features.of_data(raw, table.origins)
    return Observations(scored, raw, features, rows, Dependence(len(raw), 0))


def mean_score(
    record: Record,
    model: Simulator,
    transform: Transform | None,
    device: torch.device,
    data: Any,
    reading: Reading,
    seed: int,
) -> tuple[float, list[CalibrationWarning]]:
    observations = _observations(record, model, transform, data, reading)
    target = Target(observations, record.scoring_kernel, device)
    problem = Problem(Observed(model, observations.features), target, Budget(), seed)
    each, least = _DRAWS if model.budget is None else _COSTLY_DRAWS
    n, rows = max(least, each * target.m), target.all_rows
    size = rows.whole(min(n, 2**16 if target.sortable or target.conditional else 1024))
    theta = record.by_name(record.minima[0].theta)
    point = model.quantities.in_places(np.array([theta[k] for k in model.parameter_names]))[None]
    losses = [
        to_numpy(target.sums.score(problem.draw(point, size), rows)[0])
        for _ in range(math.ceil(n / size))
    ]
    if not np.isfinite(losses).all():
        raise refusal(problem.budget.tallies, "at the estimate", "Check the conditions.")
    return float(np.mean(losses)), list(about_failures(problem.budget.tallies))
