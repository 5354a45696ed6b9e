"""The data together with the kernel, and the score of some draws against them."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._checks import TINY, Floats
from ..._ops.uploads import uploaded
from ...kernels import Kernel
from ...models.protocol import to_numpy
from ..data.neighbours import near_differences
from ..data.observations import Observations
from ..data.thinning import thin, without_outliers
from .sums import KernelSums, Rows, RowSums

_SEARCH_ROWS = 1024  # which stand for all, where a rough score will do
_PAIRED = 8192  # draws; more are paired only within blocks of so many, which keeps the time linear
_KEPT = 65_536  # draws of a sample: its noise is then under 2% of a squared MMD of 1 / 500


class Target:
    """The rows, under a resolved kernel. Under conditions each is scored against its own draws."""

    fewest_draws = 8  # at one point, for them to say anything
    rough_size = 64  # draws at one point, for a rough score

    def __init__(self, observations: Observations, kernel: Kernel, device: torch.device) -> None:
        self.observations, self.kernel, self.device = observations, kernel, device
        self.data, self.dependence = observations.rows, observations.dependence
        (self.m, self.d), self.conditional = self.data.shape, observations.conditions is not None
        self.sums = (RowSums if self.conditional else KernelSums)(kernel, self.data, device)
        self.sortable, self.all_rows = self.sums.sortable, self.rows(self.m)
        self.search_rows = self.rows(_SEARCH_ROWS // (1 if self.sortable else 2))
        # The draws that usually stand for the model at one point, and the most to make there.
        self.sample_size = self.all_rows.whole(int(np.clip(4 * self.m, 1024, _PAIRED)), 16)
        self.most_fresh = max(2**21 if self.sortable else 2**18, 256 * self.m)

    def under(self, kernel: Kernel) -> "Target":
        return type(self)(self.observations, kernel, self.device)

    def losses(self, draws: Tensor, rows: Rows) -> Floats:
        """Of the draws (points, n, d) at each point."""
        return to_numpy(self.sums.score(draws, rows)[0])

    def sample(self, draws: Tensor, theta: Floats | None) -> "Sample":
        return Sample(self, draws, theta)

    @property
    def series_shape(self) -> tuple[int, int]:
        """Of one trajectory: steps and columns. What a transform gives counts as the columns of one
        step, unless it has a value for each step."""
        steps = self.observations.window or 1
        return (steps, self.d // steps) if self.d % steps == 0 else (1, self.d)

    def chosen(self, size: int) -> np.ndarray:
        """The indices of a fixed subsample."""
        return np.random.default_rng(0).choice(self.m, min(size, self.m), replace=False)

    def rows(self, size: int) -> Rows:
        """At most so many, which stand for all."""
        if not self.conditional:
            return Rows(uploaded(thin(self.data, size), self.device))
        own = self.observations if size >= self.m else self.observations.only(self.chosen(size))
        return Rows(uploaded(own.rows, self.device), conditions=own.conditions)

    @cached_property
    def groups(self) -> np.ndarray:
        """For each row, a number that those with equal conditions share."""
        labels, conditions = np.zeros(self.m, int), self.observations.conditions
        for label, rows in enumerate(conditions.groups(self.m) if conditions else ()):
            labels[rows] = label
        return labels

    @cached_property
    def bulk(self) -> Floats:
        """A few hundred typical rows as the model would give them, for guessing at sizes."""
        return _typical(self.observations.raw)

    @cached_property
    def scatter(self) -> Floats:
        """Typical rows as they are scored, which vary as the data do by chance. Under conditions
        they are differences between neighbours, scaled to the variance of one row."""
        if self.m > 1 and (conditions := self.observations.conditions):
            found = near_differences(self.data, conditions) / math.sqrt(2)
            return _typical(found if np.ptp(found, axis=0).any() else self.data)
        return _typical(self.data)

    @cached_property
    def scale(self) -> float:
        """The data's variance in the kernel's feature space. Scores of samples of size m from one
        distribution differ by about scale / m."""
        if len(self.scatter) < 2:
            return 1.0
        return float(self.sums.at_zero - self.sums.within(uploaded(self.scatter, self.device))) or 1

    @cached_property
    def least_loss(self) -> float:
        """About that of a perfect model."""
        if self.conditional or self.m == 1:
            return -self.sums.at_zero
        return -float(self.sums.within(self.search_rows.points))

    def believable(self, losses: Floats, n: int) -> Floats:
        """The losses of samples of n, with NaN for any far below the least possible. An enormous
        draw cancels between the score's two terms, and leaves only rounding error."""
        error = 0.3 + 8 / min(n, self.m)  # for rows left out, and for sampling
        return np.where(losses > self.least_loss - self.scale * error, losses, np.nan)


def _typical(data: Floats) -> Floats:
    """Some of the rows that are not outliers, with one more if they are all equal."""
    rows = thin(data, _SEARCH_ROWS)
    if (rows == rows[0]).all():
        rows = np.concatenate([rows, data[(data != rows[0]).any(1)][:1]])
    return without_outliers(rows) if len(rows) > 1 else rows


class Sample:
    """Draws (n, d) in whole rounds, which stand for the model at one point. If the budget allowed
    none there, they are the nearest runs, and it has no `theta`."""

    def __init__(self, target: Target, draws: Tensor, theta: Floats | None) -> None:
        self.target, self.theta = target, theta
        self.draws = draws[: target.all_rows.whole(_KEPT, 32)].double().clone()
        self.measured: tuple[float, float] | None = None  # its loss and error, by more draws

    @cached_property
    def row_scores(self) -> Floats:
        """Each observation's score, but for any term common to all."""
        return self.target.sums.row_scores(self.draws, self.target.all_rows)

    @cached_property
    def own_term(self) -> float:
        """The mean kernel between two draws."""
        target = self.target
        count = 1 if target.sortable or target.conditional else -(-len(self.draws) // _PAIRED)
        blocks = self.draws[: len(self.draws) // count * count].unflatten(0, (count, -1))
        return float(target.sums.within(blocks, None, target.all_rows).mean())

    @property
    def loss(self) -> float:
        """Infinite if it is lost in rounding."""
        if self.measured:
            return self.measured[0]
        loss = self.row_scores.mean() + (0 if self.target.conditional else self.own_term)
        return math.inf if np.isnan(self.target.believable(loss, 1)) else float(loss)

    @cached_property
    def error(self) -> float:
        """Of the loss, from simulation."""
        rows = self.target.all_rows
        rounds = len(self.draws) // rows.round
        if self.measured or (count := min(8, rounds // 2)) < 2:
            return self.measured[1] if self.measured else self.target.scale / math.sqrt(rows.round)
        blocks = self.draws[: rounds // count * count * rows.round].unflatten(0, (count, -1))
        return float(to_numpy(self.target.sums.score(blocks, rows)[0]).std(ddof=1) / count**0.5)

    def excess(self, other: "Sample", slack: float = 0) -> float:
        """By a paired test, the standard errors that its loss less `slack` is above another's."""
        target = self.target
        if target.m > 1:
            differences = (self.row_scores - other.row_scores)[:, None]
            variance = target.dependence.covariance(differences)[0, 0] / target.m
        else:  # if this is the truth, its own draws are what the data might have been
            rows = Rows(self.draws[:128])
            own, others = (target.sums.row_scores(a.draws, rows) for a in (self, other))
            variance = (own - others).var()
        # Draws so wild that their own error is huge are no match for the data either.
        errors = np.minimum([self.error, other.error], target.scale if target.m > 1 else np.inf)
        return (self.loss - slack - other.loss) / (
            math.sqrt(variance + np.square(errors).sum()) + TINY
        )

    def is_like(self, other: "Sample") -> bool:
        """Whether two points give one distribution, as σ and −σ do: their squared MMD is less than
        the data could see, but for the samples' noise."""
        target, n = self.target, min(len(self.draws), len(other.draws))
        between = target.sums.between(self.draws, target.all_rows._replace(points=other.draws))
        pools = sum(map(len, target.sums.pools(target.all_rows)))
        allowed = 0.1 / target.m + 4 * math.sqrt(pools) / n
        return self.own_term + other.own_term - 2 * float(between) < target.scale * allowed
