"""Derivatives through the simulator's paths.

Gradients are exact for the sample. Hessians are central differences of those, on common random
numbers: autograd would drop the curvature that sits at the kinks of |y − x| and of max(0, ·).
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from ..._checks import TINY, Floats
from ...models.protocol import Request, Score, Simulator, pull_back, to_numpy
from .kernel_sums import Rows
from .link import Link, Stencil
from .objective import NOT_ASKED, REPLICATES, Budget, Derivatives, Objective, Replicates
from .target import Sample, Target

# With more rows than this, a standard error is too short a step to rise above the noise.
MANY_ROWS = 2000
_STEP_LENGTH, _LENGTHENING = 1, 3  # standard errors, and times that; more would blur the Hessian
_ACROSS = 2  # a step runs across a valley if another is this many times as long
_OFF_FLOOR = 1.5  # steps up a valley's wall, beyond which the centre is not in the valley at all


def split_jacobian(jacobian: Tensor, count: int) -> Tensor:
    """(p, n, d) as (count, p, n / count, d)."""
    return jacobian.unflatten(1, (count, -1)).transpose(0, 1)


def _hessians(gradients: Floats, steps: Floats) -> Floats:
    """Each replicate's Hessian, from its gradients (points, replicates, p) over a stencil. The
    work is done in the steps' basis, where errors are even."""
    along, p = gradients @ steps, len(steps)
    centre, above, below = along[0], along[1 : 1 + p], along[1 + p :]
    hessians = ((above - below) / 2).transpose(1, 0, 2)
    hessians = (hessians + hessians.transpose(0, 2, 1)) / 2

    # A straight step along a curved valley climbs its wall, which would pass for curvature and
    # shrink the standard error. If e is the even part of the change in the gradient across the
    # valley, g the gradient there and h the curvature, the climb adds 2 e (e + g) / h.
    lengths, stiffness = np.linalg.norm(steps, axis=0), hessians.mean(0).diagonal()
    across = (lengths < lengths[:, None] / _ACROSS) & (stiffness > 0)
    if across.any():
        even = ((above + below) / 2 - centre).transpose(1, 0, 2)
        others = (even.sum(0) - even) / (len(centre) - 1)  # independent of the replicate's own
        off_floor = centre * np.minimum(1, _OFF_FLOOR * stiffness / (np.abs(centre.mean(0)) + TINY))
        climbs = 2 * others * (even + off_floor[:, None]) / np.where(across, stiffness, np.inf)
        hessians -= climbs.sum(-1)[..., None] * np.eye(p)
    inverse = np.linalg.inv(steps)
    return inverse.T @ hessians @ inverse


class Pathwise(Objective):
    method = "pathwise"

    def __init__(self, model: Simulator, target: Target, budget: Budget) -> None:
        super().__init__(model, target, budget)
        self.gradient_cost, self.hessian_cost = 1, 2 * self.p + 1 + (not model.cheap_jacobian)
        self.step_length = _STEP_LENGTH * math.sqrt(max(1, target.m / MANY_ROWS))
        self.longest_step = _LENGTHENING * self.step_length

    def _scored(self, request: Request, rows: Rows, size: int = 0) -> tuple[Request, Score]:
        """With the `size` of a replicate, each of its halves is stratified if the model can."""
        if size and self.model.stratifies:
            score = functools.partial(self.sums.score_of_halves, x=rows)
            return request._replace(strata=size // 2), score
        return request, functools.partial(self.sums.score, x=rows, gradient=True)

    def _gradients(
        self, link: Link, w: Floats, count: int, request: Request, score: Score
    ) -> tuple[Floats, Floats]:
        try:
            losses, gradients = self.model.gradients(request, count, score)
        except FloatingPointError:
            return np.full((len(w), count), np.nan), np.full((len(w), count, self.p), np.nan)
        return losses, gradients * link.slope(w)[:, None]

    def gradients(
        self, link: Link, points: Floats, units: Floats, n: int, seed: int, rows: Rows
    ) -> tuple[Floats, Floats]:
        request = self.request(link.theta(points), rows.whole(n), seed, exploring=True, rows=rows)
        losses, gradients = self._gradients(link, points, 1, *self._scored(request, rows))
        return losses[:, 0], gradients[:, 0]

    def replicates(
        self, stencil: Stencil, n: int, seed: int, independent: int | None = None
    ) -> Replicates:
        link, w, rows, parts = stencil.link, stencil.centre[None], self.target.all_rows, []
        for count, size, own in self._batches(n, seed, self.p + 1, rows, independent or REPLICATES):
            request = self.request(link.theta(w), count * size, own)
            scored = self._scored(request, rows, 0 if independent else size)
            parts.append(self._gradients(link, w, count, *scored))
        return Replicates(*(np.concatenate(each, 1)[0] for each in zip(*parts, strict=True)))

    def _derivatives(self, stencil: Stencil, n: int, seed: int, hessian: bool) -> Derivatives:
        target, link, rows = self.target, stencil.link, self.target.hessian_rows
        points = stencil.points()[: None if hessian else 1]
        # The centre needs its Jacobian. Where those are cheap, the other points share its call.
        first = points[: None if self.model.cheap_jacobian else 1]
        losses, gradients, probes, samples, jacobians = [], [], [], [], []
        for count, size, own in self._batches(n, seed, len(points) * (self.p + 1), rows):
            request = self.request(link.theta(first), count * size, own)
            request, score = self._scored(request, rows, size)
            draws, jacobian = self.model.draw_with_jacobian(request)
            shares = draws.unflatten(1, (count, size))
            loss, upstream = score(shares)
            found = pull_back(upstream, jacobian, count) * link.slope(first)[:, None]
            if len(first) < len(points):
                # The centre again too: this call may use other random numbers than the last.
                request = self.request(link.theta(points), count * size, own)
                found = self._gradients(link, points, count, *self._scored(request, rows, size))[1]
            losses.append(to_numpy(loss[0]))
            gradients.append(found)
            if hessian or target.conditional:
                by_share = split_jacobian(jacobian[0], count)
                probes.append(self.sums.row_gradients(shares[0], by_share, target.probes))
            samples.append(draws[0].clone())
            if not target.conditional:
                jacobians.append(jacobian[0].clone())
        each, sample, slope = np.concatenate(gradients, 1), torch.cat(samples), link.slope(first[0])
        by_row = NOT_ASKED
        if jacobians:
            by_row = (
                self.sums.row_gradients(sample, torch.cat(jacobians, 1), target.both_rows) * slope
            )
        return Derivatives(
            Replicates(np.concatenate(losses), each[0]),
            _hessians(each, stencil.steps) if hessian else NOT_ASKED,
            by_row,
            np.concatenate(probes) * slope if probes else NOT_ASKED,
            Sample(target, sample),
        )
