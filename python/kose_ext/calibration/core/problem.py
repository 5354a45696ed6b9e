"""A model beside its data. All of a fit's draws are made here, within its budget."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._checks import Floats, subseed
from ..._ops.uploads import uploaded
from ...models.checkpoint import Checkpoint
from ...models.columns import Names
from ...models.failures import MAX_FAILURES, Tally
from ...models.parallel import NO_PROGRESS, Progress
from ...models.protocol import Request, Simulator, to_numpy
from .design import Design
from .runs import Runs, tamed
from .scores import Sample, Target
from .space import Link
from .sums import Rows

_MOST_POINTS, RUNS_AT_A_POINT = 256, 8  # in a wave: each point is a call to the simulator


class InvalidSimulation(Exception):
    """Nothing near a point could be simulated."""


@dataclass
class Budget:
    """Counts a fit's draws, and knows where they are made."""

    limit: float = math.inf
    executor: Executor | None = None
    progress: Progress = NO_PROGRESS
    checkpoint: Checkpoint | None = None
    max_failures: float = MAX_FAILURES
    used: int = 0
    tallies: list[Tally] = field(default_factory=list)

    @property
    def remaining(self) -> float:
        return max(0, self.limit - self.used)

    @property
    def exhausted(self) -> bool:
        """Whether too few are left to add to a wave."""
        return self.remaining < 8

    @contextlib.contextmanager
    def keeping(self, draws: float) -> Iterator[None]:
        """Reserves `draws` of the budget while the block runs."""
        limit = self.limit
        self.limit -= math.floor(draws) if limit < math.inf else 0
        try:
            yield
        finally:
            self.limit = limit


def usual_draws(rows: int, unknowns: int, conditional: bool) -> int:
    """A first guess at those of a fit without gradients."""
    return (150 if conditional else 16) * rows + 3000 * unknowns


class Problem:
    """`model` gives draws as they are scored. `runs` is the table of those that were scattered."""

    def __init__(
        self, model: Simulator, target: Target, budget: Budget, seed: int, runs: Runs | None = None
    ) -> None:
        self.model, self.target, self.budget, self.seed = model, target, budget, seed
        self.p, self.link = len(model.unknowns), Link.of(model.unknowns)
        self.runs = Runs.none(self.p, target.d) if runs is None else runs
        # No seed repeats those of a fit that made the runs which were given.
        self._given, self._requests = len(self.runs), itertools.count()

    def next_seed(self) -> int:
        return subseed(self.seed, "request", self._given, next(self._requests))

    def apart(self, purpose: str) -> "Problem":
        """The same, with no runs, and outside the budget."""
        return Problem(self.model, self.target, Budget(), subseed(self.seed, purpose))

    @cached_property
    def starting_points(self) -> tuple[Floats, Floats]:
        """The user's start and the model's guess, each filled in from the other, in the bounds."""
        link, guess = self.link, self.model.guess(self.target.bulk, self.target.all_rows.conditions)
        given = np.array([each.start for each in self.model.unknowns])
        guess = np.where((guess > link.lower) & (guess < link.upper), guess, np.nan)
        neutral = link.theta(np.zeros(self.p))
        start = np.where(np.isnan(given), np.where(np.isnan(guess), neutral, guess), given)
        inside = np.nan_to_num(link.coordinates(start), posinf=3, neginf=-3)  # if it is on a bound
        start = np.where((start > link.lower) & (start < link.upper), start, link.theta(inside))
        return link.rounded(start), link.rounded(np.where(np.isnan(guess), start, guess))

    @property
    def column_names(self) -> Names | None:
        """Of what is scored: the data's, or else the model's."""
        features = self.target.observations.features
        return features.names or (None if features.transform else self.model.output_names)

    def widest(self, design: Design, curved: float) -> Floats:
        """The most for its widths: `curved` on a log or logit scale, and otherwise well beyond any
        size that the problem shows."""
        link, sizes = design.link, np.abs([self.starting_points[0], design.theta]).max(0, initial=1)
        sizes = np.maximum(50 * curved * sizes, np.abs(self.target.bulk).max())
        sizes = np.minimum(sizes, (link.upper - link.lower) / 4) / link.units
        return np.where(link.linear, sizes, curved)

    def affordable(self, n: float, rows: Rows | None = None, points: int = 1) -> int:
        """About n draws at each point, in two whole rounds or more. Fewer if the budget is short,
        and 0 if it allows too few."""
        size, fewest = (rows or self.target.all_rows).round, self.target.fewest_draws
        n = int(min(max(n, 2 * size, fewest), self.budget.remaining / points)) // size * size
        return n if n >= max(2 * size, fewest // 2) else 0

    def request(
        self, points: Floats, n: int, seed: int, exploring: bool = False, rows: Rows | None = None
    ) -> Request:
        """Books the draws, which are for these rows, or else for all."""
        budget, target, features = self.budget, self.target, self.target.observations.features
        usual = usual_draws(target.m, self.p, target.conditional) - budget.used
        budget.progress.expect(min(max(len(points) * n, usual), budget.remaining))
        budget.used += len(points) * n
        if self.model.budget is None:  # a budgeted simulator is slow, and reports for itself
            budget.progress.advance(len(points) * n)
        return Request(
            points,
            n,
            seed,
            target.device,
            budget.executor,
            budget.progress,
            exploring,
            columns=features.columns,
            shape=features.shape,
            label=features.label,
            conditions=(target.all_rows if rows is None else rows).conditions,
            tallies=budget.tallies,
            checkpoint=budget.checkpoint,
        )

    def _drawn(self, request: Request, apart: bool) -> Tensor:
        try:
            return (self.model.draw_apart if apart else self.model.draw)(request)
        except FloatingPointError:
            shape = len(request.points), request.n, self.target.d
            return self.target.all_rows.points.new_full(shape, math.nan)

    def draw(
        self,
        points: Floats,
        n: int,
        exploring: bool = False,
        rows: Rows | None = None,
        apart: bool = False,
        seed: int | None = None,
    ) -> Tensor:
        """(points, n, d), on common random numbers unless `apart`. NaN marks an invalid point."""
        seed = self.next_seed() if seed is None else seed
        return self._drawn(self.request(points, n, seed, exploring, rows), apart)

    def gather(
        self, design: Design, size: float, fewest: int, at_a_point: int = RUNS_AT_A_POINT
    ) -> Runs | None:
        """About so many runs on a design, or None if it is mostly invalid. A third of them are new.
        If there are plenty, a few are, since old ones cannot show that it is valid. A small budget
        is spread over many waves."""
        known, left = self.runs.near(design).worth(design), self.budget.remaining
        new = max(size - known, size / 3) if known < 3 * size else fewest / 2
        if self._scatter(design, min(new, max(fewest / 2, left / 3), left), at_a_point) <= 0.5:
            self.check_alive()
            return None
        # If the budget is short of that size, runs from further out must make up some of it.
        return self.runs.near(design, int(max(fewest, 0.7 * min(size, len(self.runs)))))

    def _scatter(self, design: Design, size: float, at_a_point: int) -> float:
        """Adds about so many runs to the table, and gives the share that were valid. The rows take
        turns, at random, for two runs each."""
        if not (pairs := int(np.clip(size / at_a_point, min(size, 64) / 2, _MOST_POINTS) / 2)):
            return 1.0
        rng, n = np.random.default_rng(seed := self.next_seed()), int(size / pairs / 4) * 2 or 1
        theta, rows = design.points(pairs, rng), self.target.all_rows
        turns = (
            [rng.permutation(rows.round) for _ in range(pairs * n // rows.round + 1)]
            if rows.conditions
            else [[0]]
        )
        chosen = np.resize(np.concatenate(turns), pairs * n).repeat(2)
        own = rows._replace(conditions=rows.conditions and rows.conditions.of_draws(chosen))
        request = self.request(theta, n, subseed(seed, "draws"), True, own)
        draws = self._drawn(request._replace(stride=n if rows.conditions else 0), apart=True)
        return self.keep(theta.repeat(n, 0), chosen, to_numpy(draws.flatten(0, 1))) / len(chosen)

    def keep(self, theta: Floats, rows: np.ndarray, draws: Floats) -> int:
        """Adds runs to the table, and gives the number that were valid."""
        self.runs += (new := Runs.of(theta, rows, tamed(draws, self.target.data)))
        return len(new)

    def check_alive(self) -> None:
        """After failures. It raises if a point that was valid now fails too, as in an outage."""
        rows, runs, n = self.target.all_rows, self.runs, self.target.fewest_draws
        if len(runs) and self.budget.remaining >= n:
            own = rows._replace(
                conditions=rows.conditions and rows.conditions.of_draws(runs.rows[:1])
            )
            if not self.draw(runs.theta[:1], n, True, own).isfinite().any():
                raise InvalidSimulation

    def sample(self, design: Design, n: float) -> Sample | None:
        """About n fresh draws at the design's centre, or None if that is invalid. If the budget has
        too few, each row gets its nearest runs instead."""
        if n := self.affordable(n):
            draws = self.draw(design.theta[None], n, exploring=True)[0]
            return self.target.sample(draws, design.theta) if draws.isfinite().all() else None
        runs, target = self.runs, self.target
        if not len(runs):
            return None
        order = np.argsort(runs.distances(design), kind="stable")
        rounds = max(2, len(runs.near(design)) // 2 // target.all_rows.round)
        labels = target.groups[runs.rows[order]]
        chosen = np.empty((rounds, target.all_rows.round), int)
        for label in range(target.groups.max() + 1):
            places = (target.groups == label)[: chosen.shape[1]]
            own = order[labels == label] if label in labels else order
            chosen[:, places] = np.resize(own, (rounds, places.sum()))
        return target.sample(uploaded(runs.draws[chosen.ravel()], target.device), None)

    def relinked(self, design: Design, chosen: np.ndarray | bool = True) -> Design:
        """The log scale suits a bound where the model breaks down, such as a rate of zero. Where
        the output hardly changes on the way there, it would stretch an interval without end."""
        link, theta = design.link, design.theta
        if not (near := self._near_bounds(theta, chosen & ~(link.linear | link.integer))).any():
            return design
        units = np.abs(link.slope(design.centre))
        found = design.under(link.with_linear(link.linear | near, units))
        wider = np.maximum(1, near * np.abs(self.starting_points[0] - theta) / 10 / units)
        return replace(found, shape=found.shape * wider[:, None], ceiling=0.0)

    def _near_bounds(self, theta: Floats, chosen: np.ndarray) -> np.ndarray:
        """Those of the chosen parameters that could go to their nearer bound, and hardly move the
        output's quantiles. Under conditions those are taken within each of a few rows."""
        link, rows, found = self.link, self.target.rows(16), np.zeros_like(chosen)
        points = chosen.sum() + 1
        most = 2 * self.target.rough_size
        n = self.affordable(min(most, self.budget.remaining / 10 / points), rows, points)
        if not chosen.any() or n < most / 4:
            return found
        nearest = np.where(theta - link.lower < link.upper - theta, link.lower, link.upper)
        moves = np.diag(np.where(chosen, 0.999 * (nearest - theta), 0))[chosen]
        draws = self.draw(np.vstack([theta, theta + moves]), n, True, rows).unflatten(
            1, (-1, rows.round)
        )
        # The sums and differences of neighbouring columns show their dependence. The outer 2% at
        # each end are left out, so that a rare event's chance counts as near its bound.
        both = draws[..., 1:] + draws[..., :-1], draws.diff(dim=-1)
        ordered, rare = np.sort(to_numpy(torch.cat([draws, *both], -1)), 1), draws.shape[1] // 50
        base, *moved = ordered[:, rare : draws.shape[1] - rare]
        spread = np.abs(base - np.median(base, 0)).mean((0, 1))
        scatter = self.target.scatter
        spread[: self.target.d] = np.fmax(spread[: self.target.d], scatter.std(0))
        found[chosen] = (np.abs(moved - base).mean((1, 2)) <= 0.3 * spread).all(1)
        return found
