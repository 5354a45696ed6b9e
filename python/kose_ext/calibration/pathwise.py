"""Derivatives through the simulator's paths.

Gradients are exact for the sample. Hessians are central differences of those gradients on common
random numbers: autograd would drop the curvature that sits at the kinks of |y − x| and of max(0,
·).
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from .._checks import Floats
from ..models.base import Simulator, pull_back, to_numpy
from .chart import Chart
from .objective import REPLICATES, Ledger, Objective, Replicates, Survey
from .scoring import Data, Target


def split_jacobian(jacobian: Tensor, count: int) -> Tensor:
    """(p, n, d) as (count, p, n / count, d)."""
    return jacobian.unflatten(1, (count, -1)).transpose(0, 1)


def _hessians(centre: Floats, above: Floats, below: Floats, steps: Floats) -> Floats:
    """Each replicate's Hessian, from its gradients at the centre (replicates, p) and at the ends of
    the steps (p, replicates, p). The work is done in the steps' basis, where errors are even."""
    centre, above, below = centre @ steps, above @ steps, below @ steps
    hessians = ((above - below) / 2).transpose(1, 0, 2)
    hessians = (hessians + hessians.transpose(0, 2, 1)) / 2

    # A straight step along a curved valley climbs its wall, which would pass for curvature and
    # shrink the standard error. If e is the even part of the change in the gradient across the
    # valley, g the gradient there and h the curvature, the climb adds 2 e (e + g) / h.
    count, lengths = len(centre), np.linalg.norm(steps, axis=0)
    stiffness = hessians.mean(0).diagonal()
    across = (lengths < lengths[:, None] / 2) & (stiffness > 0)
    even = ((above + below) / 2 - centre).transpose(1, 0, 2)
    others = (even.sum(0) - even) / (count - 1)  # independent of the replicate's own
    off_floor = centre * np.minimum(1, 1.5 * stiffness / (np.abs(centre.mean(0)) + 1e-300))
    climbs = 2 * others * (even + off_floor[:, None]) / np.where(across, stiffness, np.inf)
    hessians -= climbs.sum(-1)[..., None] * np.eye(len(steps))
    inverse = np.linalg.inv(steps)
    return inverse.T @ hessians @ inverse


class Pathwise(Objective):
    method = "pathwise"

    def __init__(self, model: Simulator, target: Target, ledger: Ledger) -> None:
        super().__init__(model, target, ledger)
        self.slope_cost, self.survey_cost = 1, 2 * self.p + 1

    def step_size(self) -> float:
        # With very many data a standard error is too short a step to rise above the noise.
        return math.sqrt(max(1, self.target.m / 2000))

    def longest_step(self) -> float:
        return 3 * self.step_size()

    def _gradients(
        self,
        chart: Chart,
        w: Floats,
        count: int,
        size: int,
        seed: int,
        data: Data,
        exploring: bool = False,
    ) -> tuple[Floats, Floats]:
        request = self.request(chart.theta(w), count * size, seed, exploring)
        score = functools.partial(self.scorer.score, x=data, gradient=True)
        try:
            losses, gradients = self.model._gradients(request, count, score)
        except FloatingPointError:
            return np.full((len(w), count), np.nan), np.full((len(w), count, self.p), np.nan)
        return losses, gradients * chart.slope(w)[:, None]

    def slopes(
        self, chart: Chart, points: Floats, units: Floats, n: int, seed: int, data: Data
    ) -> tuple[Floats, Floats]:
        losses, gradients = self._gradients(chart, points, 1, n, seed, data, exploring=True)
        return losses[:, 0], gradients[:, 0]

    def replicates(
        self, chart: Chart, w: Floats, steps: Floats, n: int, seed: int, least: int = REPLICATES
    ) -> Replicates:
        parts = [
            self._gradients(chart, w[None], *batch, self.target.full)
            for batch in self.batches(n, seed, self.p + 1, least)
        ]
        return Replicates(*(np.concatenate(each, 1)[0] for each in zip(*parts, strict=True)))

    def survey(
        self, chart: Chart, w: Floats, steps: Floats, n: int, seed: int, curvature: bool = True
    ) -> Survey:
        target, slope = self.target, chart.slope(w)
        stencil = w + np.array([0 * w, *steps.T, *-steps.T] if curvature else [0 * w])
        # The centre needs its Jacobian. Where those are cheap, the other points share its call.
        together = len(stencil) if self.model._cheap_jacobian else 1
        losses, gradients, probes, samples, jacobians = [], [], [], [], []
        for count, size, own_seed in self.batches(n, seed, self.survey_cost * (self.p + 1)):
            request = self.request(chart.theta(stencil[:together]), count * size, own_seed)
            draws, jacobian = self.model._draw_with_jacobian(request)
            shares = draws.unflatten(1, (count, size))
            loss, upstream = self.scorer.score(shares, target.coarse, gradient=True)
            found = pull_back(upstream, jacobian, count) * chart.slope(stencil[:together])[:, None]
            if together < len(stencil):
                # The centre again too: this call may use other random numbers than the last.
                found = self._gradients(chart, stencil, count, size, own_seed, target.coarse)[1]
            losses.append(to_numpy(loss[0]))
            gradients.append(found)
            own = split_jacobian(jacobian[0], count)
            probes.append(self.scorer.influence(shares[0], own, target.probes))
            samples.append(draws[0].clone())
            jacobians.append(jacobian[0].clone())
        centre, above, below = np.split(np.concatenate(gradients, 1), [1, 1 + self.p])
        hessians = (
            _hessians(centre[0], above, below, steps)
            if curvature
            else np.zeros((1, self.p, self.p))
        )
        sample = torch.cat(samples)
        return Survey(
            Replicates(np.concatenate(losses), centre[0]),
            hessians,
            self.scorer.influence(sample, torch.cat(jacobians, 1), target.full) * slope,
            np.concatenate(probes) * slope,
            sample,
        )
