"""Derivatives by differences, for simulators without unbiased pathwise gradients.

With μ(θ) the model's mean in the kernel's feature space and ν the data's, the loss is
‖μ(θ) − ν‖² up to a constant. Two independent simulations A and B of a stencil of points give
F(a, b) = ⟨μ_A(a) − ν, μ_B(b) − ν⟩ without bias, and the loss's derivatives are those of F along
a = b. So only μ is differenced, never its square: the steps can be long enough to stand above the
noise, with or without common random numbers, and a curved valley adds no spurious curvature.
"""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from .._checks import Floats
from ..models.base import Simulator
from .chart import Chart
from .objective import REPLICATES, Ledger, Objective, Replicates, Survey
from .scoring import Data, Target

_SEARCH_STEP = 0.12  # in units


class _Products:
    """F over the stencil, for each pair of independent simulations.

    The stencil's points are the centre, + each step, − each step, and then any more.
    """

    def __init__(self, objective: Objective, draws: Tensor, data: Data) -> None:
        """`draws` is (points, 2, pairs, size, d)."""
        self._scorer, self._draws, self._p = objective.scorer, draws, objective.p
        self._with_data = np.stack([self._scorer.between(each, data) for each in draws])

    def __call__(self, a: int, others: range) -> Floats:
        """F(a, b) averaged over both orders, of shape (others, pairs)."""
        first, second = self._draws[others.start : others.stop], self._draws[a].flip(0)
        found = (
            self._scorer.between(first, second) - self._with_data[others] - self._with_data[a, ::-1]
        )
        return found.mean(1)

    def slopes(self, from_centre: Floats) -> Floats:
        """The loss's derivative along each step, (pairs, p)."""
        return (from_centre[1 : self._p + 1] - from_centre[self._p + 1 : 2 * self._p + 1]).T

    def hessians(self, from_centre: Floats) -> Floats:
        """In the steps' basis, (pairs, p, p). The last points are ± the sums of two steps."""
        p, axis_points = self._p, range(1, 2 * self._p + 1)
        among = np.stack([self(a, axis_points) for a in axis_points]).reshape(2, p, 2, p, -1)
        hessians = (among[0, :, 0] + among[1, :, 1] - among[0, :, 1] - among[1, :, 0]) / 2
        rises = from_centre - from_centre[0]
        bends = rises[1 : p + 1] + rises[p + 1 : 2 * p + 1]
        hessians[range(p), range(p)] += 2 * bends
        joint = rises[2 * p + 1 :].reshape(2, -1, rises.shape[-1]).sum(0)
        for (i, j), both in zip(itertools.combinations(range(p), 2), joint, strict=True):
            hessians[[i, j], [j, i]] += both - bends[i] - bends[j]
        return hessians.transpose(2, 0, 1)


def _stencil(w: Floats, steps: Floats, mixed: bool = False) -> Floats:
    sums = [a + b for a, b in itertools.combinations(steps.T, 2) if mixed]
    return w + np.array([0 * w, *steps.T, *-steps.T, *sums, *(-each for each in sums)])


class Differences(Objective):
    method = "differences"

    def __init__(self, model: Simulator, target: Target, ledger: Ledger) -> None:
        super().__init__(model, target, ledger)
        self.slope_cost = 2 * self.p + 1
        self.survey_cost = self.slope_cost + self.p * (self.p - 1)

    def step_size(self) -> float:
        # Steps that move the output by a twentieth to a quarter of its spread.
        root = math.sqrt(self.target.m)
        return root * min(0.25, max(0.05, 4 / root))

    def longest_step(self) -> float:
        return 0.45 * math.sqrt(self.target.m)

    def _paired(
        self, points: Floats, count: int, size: int, seed: int, exploring: bool = False
    ) -> Tensor:
        # Differences of differences need more digits than float32 has.
        return self.draw(points, count * size, seed, exploring).double().unflatten(1, (2, -1, size))

    def slopes(
        self, chart: Chart, points: Floats, units: Floats, n: int, seed: int, data: Data
    ) -> tuple[Floats, Floats]:
        step = min(0.6, max(_SEARCH_STEP, 4 / math.sqrt(n)))  # it must rise above the noise
        stencils = [
            chart.fit_stencil(w, np.diag(step * unit))
            for w, unit in zip(points, units, strict=True)
        ]
        theta = chart.theta(np.concatenate([_stencil(*each) for each in stencils]))
        draws = self._paired(theta, 2, max(1, n // 2), seed, exploring=True)
        losses, gradients = [], []
        for own, (_, steps) in zip(draws.split(self.slope_cost), stencils, strict=True):
            products = _Products(self, own, data)
            from_centre = products(0, range(self.slope_cost))
            losses.append(from_centre[0, 0])
            gradients.append(products.slopes(from_centre)[0] / steps.diagonal())
        return np.array(losses), np.array(gradients)

    def replicates(
        self, chart: Chart, w: Floats, steps: Floats, n: int, seed: int, least: int = REPLICATES
    ) -> Replicates:
        theta, losses, slopes = chart.theta(_stencil(w, steps)), [], []
        for batch in self.batches(n, seed, len(theta), least):
            products = _Products(self, self._paired(theta, *batch), self.target.full)
            from_centre = products(0, range(len(theta)))
            losses.append(from_centre[0])
            slopes.append(products.slopes(from_centre))
        return Replicates(np.concatenate(losses), np.concatenate(slopes) @ np.linalg.inv(steps))

    def survey(
        self, chart: Chart, w: Floats, steps: Floats, n: int, seed: int, curvature: bool = True
    ) -> Survey:
        p, theta, inverse = (
            self.p,
            chart.theta(_stencil(w, steps, mixed=curvature)),
            np.linalg.inv(steps),
        )

        def influence(ends: Tensor, x: Tensor) -> Floats:
            """(..., m, p) from draws (2p, ..., n, d) at the ends of the steps."""
            each = [
                self.scorer.potentials(ends[p + k], x) - self.scorer.potentials(ends[k], x)
                for k in range(p)
            ]
            return np.einsum("k...,kq->...q", np.array(each), inverse)

        losses, slopes, hessians, probes, axis_draws = [], [], [], [], []
        for batch in self.batches(n, seed, len(theta)):
            draws = self._paired(theta, *batch)
            products = _Products(self, draws, self.target.coarse)
            from_centre = products(0, range(len(theta)))
            losses.append(from_centre[0])
            slopes.append(products.slopes(from_centre))
            hessians.append(products.hessians(from_centre) if curvature else np.zeros((1, p, p)))
            probes.append(influence(draws[1 : 2 * p + 1].flatten(1, 2), self.target.probes))
            axis_draws.append(draws[: 2 * p + 1].flatten(1, 3).clone())
        pooled = torch.cat(axis_draws, 1)
        return Survey(
            Replicates(np.concatenate(losses), np.concatenate(slopes) @ inverse),
            inverse.T @ np.concatenate(hessians) @ inverse,
            influence(pooled[1:], self.target.full),
            np.concatenate(probes),
            pooled[0].clone(),
        )
