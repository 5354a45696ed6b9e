"""A fitted model's score on other data."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..._checks import subseed
from ..._columns import order_of
from ...models.failures import refusal
from ...models.protocol import Simulator, to_numpy
from ..data.dependence import Dependence
from ..data.features import Transform
from ..data.observations import Observations, read_table
from ..inference.diagnostics import CalibrationWarning, about_failures
from ..objective.choice import target_of
from ..objective.differences import Differences
from ..objective.objective import Budget
from ..objective.observed import Observed
from .record import Record

# For each row, and the fewest in all. Simulation noise is then about a tenth of the score's own
# sampling error, or for a costly simulator a quarter.
_DRAWS, _COSTLY_DRAWS = (128, 2**16), (16, 2048)


def _observations(
    record: Record, model: Simulator, transform: Transform | None, data: Any, conditions: Any
) -> Observations:
    form = record.form
    raw, features, rows, _ = read_table(data, model.needs, conditions, form.window)
    if form.columns and features.columns:
        if set(form.columns) != set(features.columns):
            raise ValueError(
                f"data has the columns {list(features.columns)}, and the fit's had "
                f"{list(form.columns)}. Give the same."
            )
        raw = raw[:, order_of(features.columns, form.columns)]
    if form.shape is not None:
        if math.prod(form.shape) != raw.shape[1]:
            raise ValueError(
                f"A row of data has shape {features.shape}, and the fit's had {form.shape}. Give "
                "data of the same form."
            )
        features = replace(features, shape=form.shape, columns=form.columns or features.columns)
    features = replace(features.with_transform(transform, raw), divisors=form.divisors)
    return Observations(features.of_data(raw), raw, features, rows, Dependence(len(raw), 0))


def mean_score(
    record: Record,
    model: Simulator,
    transform: Transform | None,
    device: torch.device,
    data: Any,
    conditions: Any,
    seed: int,
) -> tuple[float, list[CalibrationWarning]]:
    observations = _observations(record, model, transform, data, conditions)
    target = target_of(observations, record.scoring_kernel, device)
    objective = Differences(Observed(model, observations.features), target, Budget())
    each, least = _DRAWS if model.budget is None else _COSTLY_DRAWS
    n, rows = max(least, each * target.m), target.all_rows
    size = rows.whole(min(n, target.sizes.replicate))
    point = np.array([[record.by_name(record.minima[0].theta)[k] for k in model.parameter_names]])
    losses = [
        to_numpy(target.sums.score(objective.draw(point, size, subseed(seed, "score", k)), rows)[0])
        for k in range(math.ceil(n / size))
    ]
    if not np.isfinite(losses).all():
        raise refusal(objective.budget.tallies, "at the estimate", "Check the conditions.")
    return float(np.mean(losses)), list(about_failures(objective.budget.tallies))
