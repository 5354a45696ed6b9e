"""What optimisers and inference can ask about the score."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._checks import Floats, subseed
from ..._columns import Names
from ..._parallel import NO_PROGRESS, Progress
from ...models.checkpoint import Checkpoint
from ...models.failures import Tally
from ...models.protocol import Request, Simulator, to_numpy
from ..data.dependence import Dependence, less_noise, products
from .kernel_sums import Rows
from .link import Link, Stencil
from .target import Sample, Target

REPLICATES = 16  # independent shares of a simulation, whose spread measures its noise within 20%
_HELD_AT_ONCE = 2**22  # simulated numbers, which bounds the memory
_START_INSIDE = 3  # the w, either way, that stands for a start on a bound
MAX_FAILURES = 0.01
NOT_ASKED: Floats = np.empty(0)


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
    usual: int = 0  # about how many the fit will take, until its optimiser knows better
    tallies: list[Tally] = field(default_factory=list)

    @property
    def remaining(self) -> float:
        return self.limit - self.used

    @contextlib.contextmanager
    def keeping(self, draws: float) -> Iterator[None]:
        """So many are for later."""
        limit = self.limit
        self.limit -= math.floor(draws) if limit < math.inf else 0
        try:
            yield
        finally:
            self.limit = limit

    def expect(self, draws: float, planned: bool = False) -> None:
        """So many are coming: all that are left, if `planned`."""
        left = draws if planned else max(draws, self.usual - self.used)
        self.progress.expect(min(left, self.remaining))

    def require(self, draws: float, optimizer: object) -> None:
        if draws > self.remaining:
            raise ValueError(
                f"{optimizer} needs about {draws:,.0f} more draws, and the model's budget has "
                f"{self.remaining:,.0f} left. Raise the budget, or use the default optimizer."
            )


class Replicates(NamedTuple):
    """Independent estimates at one point."""

    losses: Floats  # (replicates,)
    gradients: Floats  # (replicates, p)

    @property
    def loss_error(self) -> float:
        return float(self.losses.std(ddof=1)) / math.sqrt(len(self.losses))


class Derivatives(NamedTuple):
    """All that the sandwich needs at one point."""

    replicates: Replicates
    hessians: Floats  # (replicates, p, p)
    row_gradients: Floats  # (m, p): each observation's, but for any term common to all
    probe_gradients: Floats  # (replicates, probes, p): those of a few, to show their noise
    sample: Sample
    row_noise: Floats | None = None  # (p, p): in each row's gradient, where it has its own draws

    def sigma(self, dependence: Dependence) -> tuple[Floats, float]:
        """Σ̂, less what simulation noise added to it; and that noise's largest share."""
        sigma = dependence.covariance(self.row_gradients)
        if self.row_noise is None:
            return sigma, 0.0
        return less_noise(sigma, self.row_noise)


def all_finite(*arrays: Floats) -> bool:
    return all(np.isfinite(each).all() for each in arrays)


def replicate_errors(by_probe: Floats) -> Floats:
    """Of values (replicates, probes, p), less any error common to the probes."""
    errors = by_probe - by_probe.mean(0)
    return errors - errors.mean(1, keepdims=True)


def noise_over_rows(by_probe: Floats) -> Floats:
    """What simulation noise adds to the covariance, over observations, of the replicates' mean."""
    count, probes, p = by_probe.shape
    errors = replicate_errors(by_probe).reshape(-1, p)
    return products(errors, errors) / (count * (count - 1) * probes)


class Objective(ABC):
    """Subclasses differ in how they get derivatives, which are all in a link's coordinates."""

    method: str
    gradient_cost: int  # draws for each of n
    hessian_cost: int
    step_length: float  # of a stencil's steps, in standard errors
    longest_step: float
    stretch = 1.0  # how many times longer still, where the most draws would not do

    def __init__(self, model: Simulator, target: Target, budget: Budget) -> None:
        self.model, self.target, self.budget = model, target, budget
        self.sums, self.p, self.link = target.sums, len(model.unknowns), Link.of(model.unknowns)

    @cached_property
    def starting_points(self) -> tuple[Floats, Floats]:
        """The user's start and the model's guess, each filled in from the other, in the bounds."""
        link, guess = self.link, self.model.guess(self.target.bulk, self.target.all_rows.conditions)
        given = np.array([each.start for each in self.model.unknowns])
        guess = np.where((guess > link.lower) & (guess < link.upper), guess, np.nan)
        neutral = link.theta(np.zeros(self.p))
        start = np.where(np.isnan(given), np.where(np.isnan(guess), neutral, guess), given)
        inside = np.nan_to_num(link.coordinates(start), posinf=_START_INSIDE, neginf=-_START_INSIDE)
        start = np.where((start > link.lower) & (start < link.upper), start, link.theta(inside))
        return link.rounded(start), link.rounded(np.where(np.isnan(guess), start, guess))

    @property
    def column_names(self) -> Names | None:
        """Of what is scored: the data's, or else the model's."""
        features = self.target.observations.features
        return features.names or (None if features.transform else self.model.output_names)

    def on(self, target: Target) -> "Objective":
        return self if target is self.target else type(self)(self.model, target, self.budget)

    def request(
        self, points: Floats, n: int, seed: int, exploring: bool = False, rows: Rows | None = None
    ) -> Request:
        """Books the draws, which are for these rows, or else for all."""
        budget, device, features = (
            self.budget,
            self.target.device,
            self.target.observations.features,
        )
        budget.used += len(points) * n
        if self.model.budget is None:  # a budgeted simulator is slow, and reports for itself
            budget.progress.advance(len(points) * n)
        return Request(
            points,
            n,
            seed,
            device,
            budget.executor,
            budget.progress,
            exploring,
            columns=features.columns,
            shape=features.shape,
            label=features.label,
            conditions=(self.target.all_rows if rows is None else rows).conditions,
            tallies=budget.tallies,
            checkpoint=budget.checkpoint,
        )

    def draw(
        self,
        points: Floats,
        n: int,
        seed: int,
        exploring: bool = False,
        rows: Rows | None = None,
        apart: bool = False,
        stride: int = 0,
    ) -> Tensor:
        """On common random numbers, unless `apart`."""
        draw = self.model.draw_apart if apart else self.model.draw
        try:
            return draw(self.request(points, n, seed, exploring, rows)._replace(stride=stride))
        except FloatingPointError:
            return self.target.probes.points.new_full((len(points), n, self.target.d), math.nan)

    def losses(self, points: Floats, n: int, seed: int) -> Floats:
        """The score at each θ against the search's rows, or NaN."""
        rows = self.target.search_rows
        draws = self.draw(points, rows.whole(n), seed, exploring=True, rows=rows)
        return self.target.believable(to_numpy(self.sums.score(draws, rows)[0]), n)

    def _batches(
        self, n: int, seed: int, width: int, rows: Rows, least: int = REPLICATES
    ) -> Iterator[tuple[int, int, int]]:
        """Cuts about n draws into an even number of replicates of one even size. Yields (count,
        size, seed) for groups of them that fit in memory, at `width` numbers a coordinate."""
        # Each replicate sorts the rows again, so large ones are cheap; or pairs its own draws, so
        # small ones are.
        target, m = self.target, len(rows.points)
        largest = max(target.sizes.replicate, 2 * m * target.sortable)
        count = max(least, 2 * math.ceil(n / largest / 2))
        size = rows.whole(n // count) if target.conditional else 2 * max(1, n // count // 2)
        together = 2 * max(1, _HELD_AT_ONCE // (2 * (size * width + m) * target.d))
        for first in range(0, count, together):
            yield min(together, count - first), size, subseed(seed, "batch", first)

    @abstractmethod
    def gradients(
        self, link: Link, points: Floats, units: Floats, n: int, seed: int, rows: Rows
    ) -> tuple[Floats, Floats]:
        """Losses (points,) and gradients (points, p), from n independent draws at each point.
        `units` holds each point's natural step in each coordinate."""

    @abstractmethod
    def replicates(
        self, stencil: Stencil, n: int, seed: int, independent: int | None = None
    ) -> Replicates:
        """At the centre, against all the rows. `independent` asks for that many replicates, of
        draws that are not stratified."""

    @abstractmethod
    def _derivatives(self, stencil: Stencil, n: int, seed: int, hessian: bool) -> Derivatives:
        """Replicates against `Target.hessian_rows`, and row gradients at `Target.both_rows`. Under
        conditions every row is a probe, and its gradient is left to come from those."""

    def derivatives(
        self, stencil: Stencil, n: int, seed: int, hessian: bool = True
    ) -> Derivatives | None:
        """At the centre, or None if a simulation is invalid. Without `hessian` the Hessians and
        the probes' gradients are `NOT_ASKED`, and the cost is `gradient_cost`."""
        try:
            found = self._derivatives(stencil, n, seed, hessian)
        except FloatingPointError:
            return None
        if self.target.conditional:
            each = found.probe_gradients
            found = found._replace(row_gradients=each.mean(0), row_noise=noise_over_rows(each))
        if self.target.thinned:
            found = self._on_all_rows(found)
        arrays = *found.replicates, found.hessians, found.row_gradients, found.probe_gradients
        return found if all_finite(*arrays) else None

    def _on_all_rows(self, found: Derivatives) -> Derivatives:
        """The loss and gradient are means over the rows, so those left out shift each replicate."""
        m, (losses, gradients), rows = self.target.m, found.replicates, found.row_gradients
        scores = self.sums.row_scores(found.sample.draws.double(), self.target.both_rows)
        loss, gradient = (each[:m].mean(0) - each[m:].mean(0) for each in (scores, rows))
        shifted = Replicates(losses + loss, gradients + gradient)
        return found._replace(replicates=shifted, row_gradients=rows[:m])
