"""Draws that an earlier solver left in a checkpoint. This one would not ask for the same calls, so
it takes them as points of its own designs."""

import itertools
from collections import defaultdict

import numpy as np
import torch

from ...._checks import TINY, Floats
from ...._columns import order_of
from ....models.checkpoint import Call, Outcome
from ....models.failures import stand_ins
from ...objective.objective import Objective
from .design import Design
from .pool import Batch, Pool, batch_of

_ELSEWHERE = 9  # times the usual squared distance from the centre: the draws of another minimum


def _scored(objective: Objective, outcome: Outcome) -> Floats:
    features, draws = objective.target.observations.features, outcome.draws
    assert draws is not None
    if outcome.names and (wanted := features.columns or objective.model.output_names):
        draws = draws[:, order_of(outcome.names, wanted)]
    with torch.no_grad():
        found = features(torch.from_numpy(draws)).numpy()
    return np.where(np.isfinite(draws).all(1, keepdims=True), found, np.nan)


def _at_one_point(
    objective: Objective, calls: list[tuple[Call, Outcome]], rows: dict[tuple, list[int]]
) -> tuple[Floats, np.ndarray] | None:
    """Its draws and their rows, in an even number of rounds of the rows that it has."""
    parts: dict[tuple, list[Floats]] = defaultdict(list)
    for call, outcome in calls:
        if outcome.draws is not None:
            parts[call.conditions].append(_scored(objective, outcome))
    if not parts:
        return None
    groups = {key: np.concatenate(each) for key, each in parts.items()}
    for key, draws in groups.items():
        if (good := stand_ins(np.isfinite(draws.sum(1)))) is None:
            return None
        groups[key] = draws[good]
    # Where equal conditions have too few draws for all their rows, the first rows get them.
    members = {key: rows[key][: max(1, len(each) // 2)] for key, each in groups.items()}
    rounds = min(len(groups[key]) // len(members[key]) for key in groups) // 2 * 2
    if not rounds:
        return None
    order = np.argsort(chosen := np.concatenate(list(members.values())))
    blocks = [
        groups[key][: rounds * len(own)].reshape(rounds, len(own), -1)
        for key, own in members.items()
    ]
    return np.hstack(blocks)[:, order].reshape(rounds * len(order), -1), np.tile(
        chosen[order], rounds
    )


def inherited(objective: Objective) -> list[Batch]:
    """Oldest first. They count as this fit's draws."""
    checkpoint, target = objective.budget.checkpoint, objective.target
    if checkpoint is None or not checkpoint.earlier:
        return []
    if target.observations.limits is not None or len(checkpoint.earlier[0][0].point) != objective.p:
        return []  # that solver's fit had no such options, so it was another
    rows: dict[tuple, list[int]] = defaultdict(list)
    for k in range(target.all_rows.round):
        row = target.all_rows.conditions.row(k) if target.all_rows.conditions else {}
        rows[tuple(row[each.column] for each in objective.model.needs)].append(k)
    points = []
    for theta, calls in itertools.groupby(checkpoint.earlier, lambda each: tuple(each[0].point)):
        if found := _at_one_point(objective, list(calls), rows):
            points.append((np.array(theta), *found))
    count = sum(call.n for call, _ in checkpoint.earlier)
    objective.budget.used += count
    objective.budget.progress.skip(count)
    runs = (
        zip(*run, strict=True)
        for _, run in itertools.groupby(points, lambda each: each[2].tobytes())
    )
    return [batch_of(np.array(at), np.array(y), np.array(own), target) for at, y, own in runs]


def last_design(objective: Objective, pool: Pool, free: np.ndarray) -> tuple[Floats, Design | None]:
    """Where the later half of the draws were made, which is where that solver had got to. The
    design is None if they do not show one."""
    later = pool.sizes.cumsum() > pool.size / 2
    link, theta = objective.link, pool.theta[later].repeat(pool.sizes[later], 0)
    values, counts = np.unique(theta[:, ~free], axis=0, return_counts=True)
    w = link.locate(theta[(theta[:, ~free] == values[counts.argmax()]).all(1)])
    centre = np.median(w, 0)
    offsets = (w - centre)[:, free]
    lengths = np.square(offsets / (np.median(np.abs(offsets), 0) + TINY)).sum(1)
    offsets = offsets[lengths <= _ELSEWHERE * np.median(lengths)]
    theta = link.rounded(link.theta(centre))
    try:
        return theta, Design(
            link.only(free), centre[free], np.linalg.cholesky(offsets.T @ offsets / len(offsets))
        )
    except np.linalg.LinAlgError:
        return theta, None
