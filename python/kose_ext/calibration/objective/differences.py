"""Derivatives by differences, for `Adam`, `FixedSample` and the posterior bootstrap, which need a
gradient even from a simulator that has none.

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

from ..._checks import Floats
from ...models.protocol import Simulator
from .kernel_sums import Rows
from .link import Link, Stencil
from .objective import NOT_ASKED, REPLICATES, Budget, Derivatives, Objective, Replicates
from .target import Sample, Target

# Steps are in units of the output's spread. To rise above the noise in n draws or rows, one is
# `_CLEAR_OF_NOISE` / √n long, within limits that keep it local.
_CLEAR_OF_NOISE = 4
_SEARCH_STEPS = 0.12, 0.6
# The third is how far a step may grow. A row's own output spreads less than the rows' errors do.
_STENCIL_STEPS, _ROW_STEPS = (0.05, 0.25, 0.45), (0.05, 0.08, 0.12)


class _Products:
    """F over the stencil, for each pair of independent simulations.

    The stencil's points are the centre, + each step, − each step, and then any more.
    """

    def __init__(self, objective: Objective, draws: Tensor, rows: Rows) -> None:
        """`draws` is (points, 2, pairs, size, d)."""
        self._sums, self._draws, self._p, self._rows = objective.sums, draws, objective.p, rows
        self._with_data = np.stack([self._sums.between(each, rows) for each in draws])

    def __call__(self, a: int, others: range) -> Floats:
        """F(a, b) averaged over both orders, of shape (others, pairs)."""
        first, second = self._draws[others.start : others.stop], self._draws[a].flip(0)
        between = self._sums.between(first, self._rows._replace(points=second, weights=None))
        return (between - self._with_data[others] - self._with_data[a, ::-1]).mean(1)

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


def _corners(stencil: Stencil) -> list[Floats]:
    sums = [a + b for a, b in itertools.combinations(stencil.steps.T, 2)]
    return [stencil.centre + sign * each for sign in (1, -1) for each in sums]


class Differences(Objective):
    method = "differences"

    def __init__(self, model: Simulator, target: Target, budget: Budget) -> None:
        super().__init__(model, target, budget)
        self.gradient_cost = 2 * self.p + 1
        self.hessian_cost = self.gradient_cost + self.p * (self.p - 1)
        spread = math.sqrt(target.m)  # in standard errors
        *steps, longest = _ROW_STEPS if target.conditional else _STENCIL_STEPS
        self.step_length = spread * float(np.clip(_CLEAR_OF_NOISE / spread, steps[0], steps[1]))
        self.longest_step = spread * longest
        # Without common random numbers, the rows' short steps leave the curvature in the noise.
        self.stretch = _STENCIL_STEPS[2] / longest

    def _paired(
        self, points: Floats, count: int, size: int, seed: int, searching: Rows | None = None
    ) -> Tensor:
        # Differences of differences need more digits than float32 has.
        draws = self.draw(points, count * size, seed, searching is not None, rows=searching)
        return draws.double().unflatten(1, (2, -1, size))

    def gradients(
        self, link: Link, points: Floats, units: Floats, n: int, seed: int, rows: Rows
    ) -> tuple[Floats, Floats]:
        step = np.clip(_CLEAR_OF_NOISE / math.sqrt(n), *_SEARCH_STEPS)
        stencils = [
            link.stencil(w, np.diag(step * unit), room=1)
            for w, unit in zip(points, units, strict=True)
        ]
        theta = link.theta(np.concatenate([each.points() for each in stencils]))
        draws = self._paired(theta, 2, rows.whole(n // 2, 1), seed, rows)
        losses, gradients = [], []
        for own, stencil in zip(draws.split(self.gradient_cost), stencils, strict=True):
            products = _Products(self, own, rows)
            from_centre = products(0, range(self.gradient_cost))
            losses.append(from_centre[0, 0])
            gradients.append(products.slopes(from_centre)[0] / stencil.steps.diagonal())
        return np.array(losses), np.array(gradients)

    def replicates(
        self, stencil: Stencil, n: int, seed: int, independent: int | None = None
    ) -> Replicates:
        theta, rows = stencil.link.theta(stencil.points()), self.target.all_rows
        losses, slopes = [], []
        for batch in self._batches(n, seed, len(theta), rows, independent or REPLICATES):
            products = _Products(self, self._paired(theta, *batch), rows)
            from_centre = products(0, range(len(theta)))
            losses.append(from_centre[0])
            slopes.append(products.slopes(from_centre))
        gradients = np.concatenate(slopes) @ np.linalg.inv(stencil.steps)
        return Replicates(np.concatenate(losses), gradients)

    def _derivatives(self, stencil: Stencil, n: int, seed: int, hessian: bool) -> Derivatives:
        p, target, inverse = self.p, self.target, np.linalg.inv(stencil.steps)
        corners = _corners(stencil) if hessian else []
        theta = stencil.link.theta(np.array([*stencil.points(), *corners]))

        def row_gradients(ends: Tensor, rows: Rows) -> Floats:
            """(..., m, p) from draws (2p, ..., n, d) at the ends of the steps."""
            each = np.array([self.sums.row_scores(end, rows) for end in ends])
            return np.einsum("k...,kq->...q", (each[:p] - each[p:]) / 2, inverse)

        losses, slopes, hessians, probes, axis_draws = [], [], [], [], []
        for batch in self._batches(n, seed, len(theta), target.hessian_rows):
            draws = self._paired(theta, *batch)
            products = _Products(self, draws, target.hessian_rows)
            from_centre = products(0, range(len(theta)))
            losses.append(from_centre[0])
            slopes.append(products.slopes(from_centre))
            if hessian:
                hessians.append(products.hessians(from_centre))
            if hessian or target.conditional:
                probes.append(row_gradients(draws[1 : 2 * p + 1].flatten(1, 2), target.probes))
            axis_draws.append(draws[: 1 if target.conditional else 2 * p + 1].flatten(1, 3).clone())
        pooled = torch.cat(axis_draws, 1)
        return Derivatives(
            Replicates(np.concatenate(losses), np.concatenate(slopes) @ inverse),
            inverse.T @ np.concatenate(hessians) @ inverse if hessian else NOT_ASKED,
            NOT_ASKED if target.conditional else row_gradients(pooled[1:], target.both_rows),
            np.concatenate(probes) if probes else NOT_ASKED,
            Sample(target, pooled[0]),
        )
