"""Independent draws at many points, and all that the score needs to know of them.

With μ(θ) the model's mean in the kernel's feature space and ν the data's, that is
⟨μ(a) − ν, μ(b) − ν⟩ for every two points a and b, which their draws estimate without bias.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._checks import Floats
from .target import Target

# Where two batches have more pairs of draws than this, each draw meets only a slice of the other
# points' draws. Every draw still counts equally, and the time is linear in their number.
_PAIRS = 2**24
_HELD_AT_ONCE = 2**20  # numbers
_LARGEST_SLICE = 256  # of one point's draws, paired with each other
# Of the data's range. A draw further out acts as this one does, but its rounding swamps the rest.
_FARTHEST = 1e8
_GOOD = 0.25  # the share of the points that count as such


def _between(target: Target, many: Tensor, few: Tensor) -> Floats:
    """The mean kernel between every two points of two batches, (points, n, d) with n a power of
    two rounds."""
    sums, rows = target.sums, target.all_rows
    if many.shape[1] < few.shape[1]:
        return _between(target, few, many).T
    if target.conditional:
        return np.array([sums.between(many, rows._replace(points=each)) for each in few]).T
    slices, pairs = 1, many.shape[:2].numel() * few.shape[:2].numel()
    while slices < few.shape[1] and pairs > _PAIRS * slices:
        slices *= 2
    others = few.unflatten(1, (slices, -1)).transpose(0, 1).flatten(1, 2)
    together = max(1, _HELD_AT_ONCE // few.numel())
    parts = [
        sums.potentials(each.unflatten(1, (slices, -1)), others) for each in many.split(together)
    ]
    return np.concatenate([each.mean(1).reshape(len(each), len(few), -1).mean(2) for each in parts])


@dataclass(frozen=True)
class Runs:
    target: Target
    points: Floats  # (points, p), in the parameters' own units
    batches: tuple[Tensor, ...]  # their draws, each (points, n, d)
    gram: Floats  # the mean kernel between two points' draws, or between two draws of one
    with_data: Floats  # the same, against all the rows
    labels: np.ndarray  # the same for points that were placed together, and else different
    invalid: Floats  # the points that could not be simulated

    @classmethod
    def none(cls, target: Target, p: int) -> "Runs":
        points = np.empty((0, p))
        return cls(target, points, (), np.empty((0, 0)), np.empty(0), np.empty(0, int), points)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of draws at each point."""
        return np.array([each.shape[1] for each in self.batches for _ in range(len(each))], int)

    @cached_property
    def draws(self) -> Tensor:
        return torch.cat([each.flatten(0, 1) for each in self.batches])

    @cached_property
    def products(self) -> Floats:
        """⟨μ(a) − ν, μ(b) − ν⟩ less ‖ν‖², so that the diagonal is the loss."""
        return self.gram - self.with_data - self.with_data[:, None]

    @cached_property
    def spread(self) -> float:
        """The model's usual variance in the feature space."""
        return (
            self.target.sums.at_zero - float(np.median(self.gram.diagonal()))
            if self.gram.size
            else 0
        )

    @cached_property
    def scale(self) -> float:
        """The data's. Under conditions that is only known from above, and good points may show that
        it is less."""
        target = self.target
        if not (target.conditional and self.gram.size):
            return target.scale
        left = float(np.quantile(self.products.diagonal(), _GOOD)) - target.least_loss
        return min(target.scale, left) if left > 0 else target.scale

    def for_draws(self, weights: Floats) -> Tensor:
        """Weights (..., points) as weights of the draws."""
        each = np.repeat(weights / self.sizes, self.sizes, -1)
        return torch.from_numpy(each).to(self.target.device)

    def plus(self, points: Floats, draws: Tensor) -> "Runs":
        """With draws (points, n, d), where n is a power of two rounds. The points come in pairs."""
        target, sums = self.target, self.target.sums
        valid = draws.isfinite().flatten(1).all(1).cpu().numpy()
        invalid = np.concatenate([self.invalid, points[~valid]])
        if not valid.any():
            return replace(self, invalid=invalid)
        rows = target.all_rows.points
        reach = _FARTHEST * float(rows.max() - rows.min())
        draws = draws[valid].double().clamp(float(rows.min()) - reach, float(rows.max()) + reach)
        n, at = draws.shape[1], target.all_rows
        blocks = [_between(target, draws, each) for each in (*self.batches, draws)]
        within = sums.within(draws.unflatten(1, (-1, min(n, _LARGEST_SLICE * at.round))), at=at)
        np.fill_diagonal(blocks[-1], within.mean(1))
        new = np.hstack(blocks)
        if target.conditional:
            with_data = sums.between(draws, at)
        else:
            with_data = sums.potentials(rows, draws.flatten(0, 1)).reshape(-1, n).mean(1)
        return Runs(
            target,
            np.concatenate([self.points, points[valid]]),
            (*self.batches, draws),
            np.vstack([np.hstack([self.gram, new[:, : len(self.gram)].T]), new]),
            np.concatenate([self.with_data, with_data]),
            np.concatenate(
                [self.labels, self.labels.max(initial=-1) + 1 + valid.nonzero()[0] // 2]
            ),
            invalid,
        )

    def only(self, chosen: np.ndarray) -> "Runs":
        if chosen.all():
            return self
        parts = np.split(chosen, np.cumsum([len(each) for each in self.batches])[:-1])
        batches = (each[part] for each, part in zip(self.batches, parts, strict=True) if part.any())
        arrays = self.gram[chosen][:, chosen], self.with_data[chosen]
        return Runs(
            self.target,
            self.points[chosen],
            tuple(batches),
            *arrays,
            self.labels[chosen],
            self.invalid,
        )
