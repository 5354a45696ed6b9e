"""The kernel score of a model against data, as the optimisers see it."""

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._checks import Floats, subseed
from .._parallel import Advance, no_progress
from ..models.base import Request, Simulator, to_numpy
from .chart import Chart
from .dependence import Dependence, products
from .scoring import Data, Target

# Independent shares of a simulation, whose spread measures its noise.
REPLICATES = 16
_ELEMENTS = 2**23  # the most simulated numbers to hold at once


@dataclass
class Ledger:
    """Counts a fit's simulated draws, and knows where they are made."""

    budget: float = math.inf
    executor: Executor | None = None
    advance: Advance = field(default=no_progress, repr=False)
    draws: int = 0

    @property
    def remaining(self) -> float:
        return self.budget - self.draws


class Replicates(NamedTuple):
    """Independent estimates at one point, in the chart's coordinates."""

    losses: Floats  # (replicates,)
    gradients: Floats  # (replicates, p)


class Survey(NamedTuple):
    """All that the sandwich needs at one point, in the chart's coordinates."""

    replicates: Replicates  # against the coarse data
    hessians: Floats  # (replicates, p, p)
    influence: Floats  # (m, p): each observation's gradient, but for a term common to all
    probed: Floats  # (replicates, probes, p): `influence` at a few observations, to show its noise
    sample: Tensor  # (n, d): draws at the point

    def score(
        self, dependence: Dependence, replicates: Replicates | None = None
    ) -> tuple[Floats, Floats]:
        """The gradient, and its covariance from the data and the simulation together."""
        gradients = (replicates or self.replicates).gradients
        errors, count = gradients - gradients.mean(0), len(gradients)
        covariance = dependence.covariance(self.influence) / dependence.m
        covariance += products(errors, errors) / (count * (count - 1))
        return gradients.mean(0), covariance + np.diag(1e-10 * covariance.diagonal() + 1e-300)

    @property
    def finite(self) -> bool:
        return all(np.isfinite(each).all() for each in (*self.replicates, *self[1:4]))


def replicate_errors(influences: Floats) -> Floats:
    errors = influences - influences.mean(0)
    return errors - errors.mean(1, keepdims=True)


def noise_of_mean(influences: Floats) -> Floats:
    """What simulation noise adds to the covariance, over observations, of the mean of replicates
    (replicates, observations, p)."""
    count, probes, p = influences.shape
    errors = replicate_errors(influences).reshape(-1, p)
    return products(errors, errors) / (count * (count - 1) * probes)


class Objective:
    """Subclasses differ in how they get derivatives. `steps` is a (p, p) matrix whose columns are
    the steps of central differences, and a stencil's centre must leave room for twice each."""

    method: str

    def __init__(self, model: Simulator, target: Target, ledger: Ledger) -> None:
        self.model, self.target, self.ledger = model, target, ledger
        self.scorer, self.p = target.scorer, len(model._unknowns)

    def request(self, points: Floats, n: int, seed: int, exploring: bool = False) -> Request:
        """Books the draws."""
        ledger, draws = self.ledger, len(points) * n
        ledger.draws += draws
        if self.model._budget is None:  # a budgeted simulator is slow, and reports for itself
            ledger.advance(draws)
        return Request(
            points, n, seed, self.target.device, ledger.executor, ledger.advance, exploring
        )

    def draw(self, points: Floats, n: int, seed: int, exploring: bool = False) -> Tensor:
        try:
            return self.model._draw(self.request(points, n, seed, exploring))
        except FloatingPointError:
            return self.target.full.new_full((len(points), n, self.target.d), math.nan)

    def losses(self, points: Floats, n: int, seed: int) -> Floats:
        """The score at each point against the search's data, or NaN."""
        draws = self.draw(points, n, seed, exploring=True)
        return self.target.believable(to_numpy(self.scorer.score(draws, self.target.small)[0]), n)

    def batches(
        self, n: int, seed: int, width: int, least: int = REPLICATES
    ) -> Iterator[tuple[int, int, int]]:
        """Cuts about n draws into an even number of equal replicates, and yields (replicates, their
        size, seed) for groups of them that fit in memory at `width` numbers for each coordinate."""
        # On the line each replicate sorts the data again, so large ones are cheap. Above, each
        # pairs its own draws, so small ones are.
        largest = max(16_384, 2 * self.target.m) if self.target.sortable else 1024
        count = max(least, 2 * math.ceil(n / largest / 2))
        size = max(2, n // count)
        together = 2 * max(1, _ELEMENTS // (2 * size * self.target.d * width))
        for first in range(0, count, together):
            yield min(together, count - first), size, subseed(seed, "batch", first)

    def slopes(
        self, chart: Chart, points: Floats, units: Floats, n: int, seed: int, data: Data
    ) -> tuple[Floats, Floats]:
        """Losses (points,) and gradients (points, p), from one sample of n at each point. `units`
        holds each point's natural step in each coordinate."""
        raise NotImplementedError

    def replicates(
        self, chart: Chart, w: Floats, steps: Floats, n: int, seed: int, least: int = REPLICATES
    ) -> Replicates:
        """Against all the data."""
        raise NotImplementedError

    def survey(
        self, chart: Chart, w: Floats, steps: Floats, n: int, seed: int, curvature: bool = True
    ) -> Survey:
        """Without `curvature` the Hessians are zero, and it costs `slope_cost`."""
        raise NotImplementedError

    def step_size(self) -> float:
        """The length of a stencil's steps, in standard errors."""
        raise NotImplementedError

    def longest_step(self) -> float:
        raise NotImplementedError

    # Draws per unit of n.
    slope_cost: int
    survey_cost: int
