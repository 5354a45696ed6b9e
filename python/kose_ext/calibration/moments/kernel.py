"""The gradient of a fixed kernel's score, from the table alone.

With μ(θ) the model's mean in the kernel's feature space and ν the data's, the gradient is
2⟨∇μ, μ − ν⟩. That is the gap in the statistics 2⟨∇μ, φ(y)⟩. They change with θ, which adds
2⟨∇²μ, μ − ν⟩ to the slope: the curvature of the mean of the witness function 2⟨μ − ν, φ(y)⟩.
"""

import functools
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from torch import Tensor

from ..._checks import TINY, Floats
from ..._ops.uploads import uploaded
from ..core.blas import one_thread
from ..core.design import Design
from ..core.minimum import Minimum
from ..core.moments import Moments
from ..core.problem import Problem
from ..core.runs import Runs
from ..core.sandwich import SIGNIFICANT, VISIBLE
from ..core.scores import Target
from ..core.surface import Fitted, Surface
from .fisher import Learned
from .tabled import Crossed, Statistic, TableWave

# A sum of kernel functions at many points in several dimensions is interpolated at this many of
# them, which keeps the time linear in the runs.
_LANDMARKS = 384
_CAUTION = (
    4  # times its noise: the witness is all noise where the model fits, so less counts as none
)
_BY_ROW = 8  # times the usual runs for each row, where each needs a slope of its own


def _kernel_sums(target: Target, points: Floats, weights: Floats, at: Floats) -> Floats:
    """Σⱼ weightⱼ k(pointⱼ, ·) in each group: (groups, size of `at`, columns of weights)."""

    def tensor(array: Floats) -> Tensor:
        return uploaded(np.ascontiguousarray(array), target.device)

    def sums(y: Tensor, each: Floats, x: Tensor) -> Floats:
        return np.stack(
            [target.sums.potentials(y, x, tensor(row)) for row in each.transpose(2, 0, 1)], -1
        )

    y = tensor(points)
    if not target.sortable and points.shape[1] > 2 * _LANDMARKS:
        # The last weights are the witness's, whose mean is the only one that need not be zero.
        marks = y[:, :: points.shape[1] // _LANDMARKS].contiguous()
        count, totals = marks.shape[1], weights.sum(1, keepdims=True)
        gram = target.sums.potentials(marks[:, :, None], marks[:, None])
        values = sums(y, weights, marks) - gram.mean(2, keepdims=True) * totals
        gram -= gram.mean(1, keepdims=True)
        gram -= gram.mean(2, keepdims=True)
        ridge = 1e-8 * (gram.trace(0, 1, 2)[:, None, None] + target.scale) * np.eye(count)
        weights = np.linalg.solve(gram + ridge, values - values.mean(1, keepdims=True))
        y, weights = marks, weights - weights.mean(1, keepdims=True) + totals / count
    return sums(y, weights, tensor(at))


def _padded(labels: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices that have each of these labels, as (groups, most), and which of them are real."""
    order = np.argsort(labels, kind="stable")
    counts = np.bincount(labels, minlength=groups.max() + 1)
    places = np.arange(counts[groups].max())
    chosen = (counts.cumsum() - counts)[groups, None] + places % counts[groups, None]
    return order[chosen], places < counts[groups, None]


def _batches(own: np.ndarray, other: np.ndarray) -> Iterator[np.ndarray]:
    """The labels that both have, in sets of about one size, so that little is padding."""
    size = max(own.max(), other.max()) + 1
    first, second = np.bincount(own, minlength=size), np.bincount(other, minlength=size)
    kinds = np.where((first > 0) & (second > 0), np.log2(first + second + 1).astype(int), -1)
    return (np.flatnonzero(kinds == each) for each in np.unique(kinds[kinds >= 0]))


def _embedded(
    target: Target,
    labels: np.ndarray,
    points: Floats,
    weights: Floats,
    draws: Floats,
    rows: np.ndarray,
) -> Floats:
    """The weighted sums of the kernel at each draw, over the points of its own group of rows."""
    found, others = np.zeros((len(draws), weights.shape[1])), target.groups[rows]
    for groups in _batches(labels, others):
        (own, real), (at, wanted) = _padded(labels, groups), _padded(others, groups)
        sums = _kernel_sums(target, points[own], weights[own] * real[..., None], draws[at])
        found[at[wanted]] = sums[wanted]
    return found


def _group_means(values: Floats, labels: np.ndarray, count: int) -> Floats:
    sums = np.column_stack([np.bincount(labels, each, count) for each in values.T])
    return sums / np.bincount(labels, minlength=count).clip(1)[:, None]


class KernelWave(TableWave):
    def __init__(self, problem: Problem, design: Design, runs: Runs, given: Learned | None) -> None:
        super().__init__(problem, design, runs, given)
        groups = problem.target.groups.max() + 1
        self.most = max(self.most, 15 * _BY_ROW * groups)
        self.wanted *= min(groups, _BY_ROW) ** (1 / 3)

    def _statistic(self, half: int, witness: bool) -> Statistic:
        """Of one half's runs, centred within each group of rows."""
        target, chosen = self.problem.target, self.runs.halves == half
        own, u, count = self.runs.only(chosen), self.offsets[chosen], target.groups.max() + 1
        labels, points = target.groups[own.rows], own.draws
        shares = 1 / np.bincount(labels)[labels, None]
        if not witness:  # the slope of a plane through the runs
            centred = u - _group_means(u, labels, count)[labels]
            weights = centred @ np.linalg.pinv(centred.T @ centred / len(u)) * shares
        else:  # the model at the centre, less the data. A model without noise has a constant term.
            surface = Surface(u, own.firsts, np.ones(len(u)))
            level = surface.of_runs(surface.level(0 * u[0]) / surface.sizes)[:, None] * len(u)
            weights = (1 + level - _group_means(level, labels, count)[labels]) * shares
            of_data = -1 / np.bincount(target.groups)[target.groups, None]
            weights = np.vstack([weights * (self.lacking is None), of_data])
            labels, points = np.append(labels, target.groups), np.vstack([points, target.data])
        function = functools.partial(_embedded, target, labels, points, 2 * weights)
        if not target.conditional:
            return function
        levels = _group_means(function(own.draws, own.rows), labels[: len(own)], count)
        return lambda draws, rows: function(draws, rows) - levels[target.groups[rows]]

    @cached_property
    def statistics(self) -> Crossed:
        return Crossed(self, [self._statistic(half, False) for half in (0, 1)], self.runs)

    @cached_property
    def _witness(self) -> Fitted:
        """At the minimum it has no slope. Any that it has at the centre would pass for curvature
        along a bent valley, so the statistics' share of it is taken out."""
        found = Crossed(self, [self._statistic(half, True) for half in (0, 1)], self.runs)
        if self.lacking is not None:
            return found.fitted
        first = self._symmetric(self.gaps(self.statistics, zero := np.zeros(self.design.k)))
        seen = first.slopes.only(first.slopes.sizes > VISIBLE)
        shares = found.fitted.value(self.surface.slope(zero)) @ seen.axes @ seen.gain
        return self.surface.fit(found.values - self.statistics.values @ shares.T)

    @cached_property
    def _bend(self) -> tuple[Floats, Floats]:
        """The witness's curvature, and the shares of its error. Its noise would hide a weak slope,
        so along the slope's own axes it counts only as far as it stands above that noise."""
        slope = self.statistics.fitted.value(self.surface.slope(np.zeros(self.design.k)))
        axes, weights = np.linalg.eigh(slope + slope.T)[1], self.surface.curvature
        bend = axes.T @ self._witness.value(weights)[0] @ axes
        shares = axes.T @ self._witness.errors(weights)[:, 0] @ axes
        real = (1 - _CAUTION * np.square(shares).sum(0) / (np.square(bend) + TINY)).clip(0)
        real = real if self.lacking is None else 1
        return axes @ (real * bend) @ axes.T, axes @ (real * shares) @ axes.T

    def _symmetric(self, found: Moments) -> Moments:
        errors = (found.slope_errors + found.slope_errors.swapaxes(1, 2)) / 2
        slope = (found.slope + found.slope.T) / 2
        return replace(found, slope=slope, slope_errors=errors, is_gradient=True)

    def _shift(self, u: Floats) -> Floats:
        """What the change in the statistics, from the middle of the runs to u, adds to the gaps."""
        return self._bend[0] @ (u - self.offsets.mean(0))

    def at(self, u: Floats) -> Moments:
        gaps, (bend, bend_errors) = super().at(u), self._bend
        weights = self.surface.slope(u)
        common = self._witness.errors(weights)[:, 0]
        if self.lacking is None:
            mean, slope = gaps.mean + self._shift(u), gaps.slope + bend
            errors, slope_errors = gaps.errors, gaps.slope_errors + bend_errors
        else:  # its μ is too sharp for a quadratic, but its loss is the witness's mean
            mean, slope = self._witness.value(weights)[0], bend
            errors, slope_errors = 0 * common, bend_errors
        found = replace(
            gaps, mean=mean, slope=slope, errors=errors, common=common, slope_errors=slope_errors
        )
        return self._symmetric(found)

    def level(self, u: Floats, draws: Floats, rows: np.ndarray) -> Floats | None:
        if self.lacking is not None:
            return None
        return self.statistics(draws, rows) - self.statistics.data.mean(0) + self._shift(u)

    @cached_property
    def _rough(self) -> bool:
        """Over too wide a design, the quadratic misses the model's mean at the centre. The witness
        then bends the score down, even at a minimum."""
        return super()._rough or self.at(np.zeros(self.design.k)).slopes.sizes.min() < -SIGNIFICANT

    def waste(self, moments: Moments) -> float:
        return 0.0  # it is among the common errors


def score_moments(minimum: Minimum) -> Moments:
    """The score's gradient at an estimate, even if that matched other statistics."""
    wave, moments = minimum.evidence.wave, minimum.evidence.moments
    if moments.is_gradient or not isinstance(wave, TableWave):
        return moments
    with one_thread():
        return KernelWave(wave.problem, wave.design, wave.runs, None).at(moments.u)
