"""Moments by derivatives through the simulator's paths.

Gradients are exact for the sample. Hessians are central differences of those, on common random
numbers: autograd would drop the curvature that sits at the kinks of |y − x| and of max(0, ·).
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..._checks import TINY, Floats
from ...kernels import Riesz
from ...models.protocol import Request, Score, pull_back, to_numpy
from ..core.design import Design
from ..core.moments import ROUNDING, Fresh, Moments, Wave, shares_of, whitening
from ..core.problem import Problem
from ..core.sandwich import SIGNIFICANT
from ..core.space import complement, orthonormal
from ..core.starts import screen
from ..core.sums import Rows
from ..data.dependence import products
from .descent import descend, natural_units, pathwise

REPLICATES = 16  # independent shares of a simulation, whose spread measures its noise within 20%
PROBES = 128  # rows that show the simulation noise in a function of one row
_HELD_AT_ONCE = 2**22  # simulated numbers, which bounds the memory
# A step is so many standard errors. With more rows than this, those are too short to rise above
# the noise. It is at most so long on a log or logit scale.
_STEP, _MANY_ROWS, _LONGEST_STEP = 1.5, 2000, 0.4
_HESSIAN_ROWS = 16_384  # quantiles of scalar data, which stand for any more


def split_jacobian(jacobian: Tensor, count: int) -> Tensor:
    """(p, n, d) as (count, p, n / count, d)."""
    return jacobian.unflatten(1, (count, -1)).transpose(0, 1)


def noise_over_rows(by_probe: Floats) -> Floats:
    """What simulation noise adds to the covariance over the rows, from some rows' values in each
    replicate (replicates, probes, p)."""
    shares = shares_of(by_probe - by_probe.mean(1, keepdims=True)).reshape(-1, by_probe.shape[2])
    return products(shares, shares) / by_probe.shape[1]


def _hessians(gradients: Floats, lengths: Floats) -> Floats:
    """Each replicate's, from its gradients (points, replicates, k) at the centre, a step along each
    axis, and a step back. The steps have these `lengths` in the link's units."""
    centre, (above, below) = gradients[0], np.split(gradients[1:], 2)
    hessians = ((above - below) / 2).transpose(1, 0, 2)
    hessians = (hessians + hessians.transpose(0, 2, 1)) / 2

    # A straight step along a curved valley climbs its wall, which would pass for curvature and
    # shrink the standard error. If e is the even part of the change in the gradient across the
    # valley, g the gradient there and h the curvature, the climb adds 2 e (e + g) / h.
    stiffness = hessians.mean(0).diagonal()
    across = (lengths < lengths[:, None] / 2) & (stiffness > 0)
    even = ((above + below) / 2 - centre).transpose(1, 0, 2)
    others = (even.sum(0) - even) / (len(centre) - 1)  # independent of the replicate's own
    off_floor = centre * np.minimum(1, 1.5 * stiffness / (np.abs(centre.mean(0)) + TINY))
    climbs = 2 * others * (even + off_floor[:, None]) / np.where(across, stiffness, np.inf)
    return hessians - climbs.sum(-1)[..., None] * np.eye(len(lengths))


def _identified(rows: Floats, noise: Floats, ratio: float) -> Floats:
    """The projection onto the directions in which the rows' gradients vary by more than `ratio`
    times their noise. Elsewhere, whatever curvature a Hessian showed would give a tiny error."""
    centred = rows - rows.mean(0)
    white = whitening(noise + np.diag(10 * ROUNDING**2 * np.square(rows).mean(0)))
    ratios, axes = np.linalg.eigh(white @ products(centred, centred) @ white.T / len(rows))
    seen = complement(orthonormal(white.T @ axes[:, ratios < ratio]))
    return seen @ seen.T


class Stencil(Wave):
    """Gradients at a design's centre, and one width to each side along its axes. It raises
    FloatingPointError if a simulation is invalid."""

    reach = 6  # its first steps are short

    def __init__(self, problem: Problem, design: Design) -> None:
        target, link = problem.target, design.link
        turn = np.linalg.svd(design.shape)[2].T
        steps, (low, high) = design.shape @ turn, link.box
        steps *= np.minimum(1, (high - low) / (4 * np.abs(steps).max(1)))[:, None]
        reach = np.abs(steps).max(1)
        centre = np.minimum(np.maximum(design.centre, low + reach), high - reach)
        super().__init__(replace(design, centre=centre, shape=steps))
        self.problem = problem
        first = 32_768 if target.conditional else 8192 if target.sortable else 4096
        self.enough = target.all_rows.whole(first, 2 * REPLICATES)
        self.size = self.worth = design.size or self.enough
        self.most = max(32 * min(first, 8192) // max(1, design.k // 4), 8 * self.enough)
        self.wanted = _STEP**2 / min(target.m, _MANY_ROWS)
        self.widest = problem.widest(design, _LONGEST_STEP)
        offsets = np.vstack([np.zeros(design.k), np.eye(design.k), -np.eye(design.k)])
        self._moments = self._measured(offsets, int(self.size))

    def _batches(self, n: int, width: int, rows: Rows) -> Iterator[tuple[int, int]]:
        """Cuts about n draws into an even number of replicates of one even size. Yields (count,
        size) for groups of them that fit in memory, at `width` numbers a coordinate."""
        # Each replicate sorts the rows again, so large ones are cheap; or pairs its own draws, so
        # small ones are.
        target, m = self.problem.target, len(rows.points)
        largest = 32 * m if target.conditional else max(16_384, 2 * m) if target.sortable else 1024
        count = max(REPLICATES, 2 * math.ceil(n / largest / 2))
        size = rows.whole(n // count) if target.conditional else 2 * max(1, n // count // 2)
        together = 2 * max(1, _HELD_AT_ONCE // (2 * (size * width + m) * target.d))
        for first in range(0, count, together):
            yield min(together, count - first), size

    def _asked(self, w: Floats, count: int, size: int, rows: Rows) -> tuple[Request, Score]:
        """Each half of a replicate is stratified, if the model can do that."""
        problem, sums = self.problem, self.problem.target.sums
        request = problem.request(self.design.link.theta(w), count * size, problem.next_seed())
        if problem.model.stratifies:
            return request._replace(strata=size // 2), functools.partial(
                sums.score_of_halves, x=rows
            )
        return request, functools.partial(sums.score, x=rows, gradient=True)

    def _in_offsets(self, gradients: Floats, w: Floats) -> Floats:
        return np.einsum("...p,pk->...k", gradients * self.design.link.slope(w), self.design.shape)

    def _measured(self, offsets: Floats, n: int) -> Moments:
        """At the first offset. Any others are a stencil around it, which gives the slope."""
        problem, target, w = self.problem, self.problem.target, self.design.at(offsets)
        rows = (
            target.rows(_HESSIAN_ROWS)
            if target.sortable and not target.conditional
            else target.all_rows
        )
        probes = rows if target.conditional else target.rows(PROBES)
        gradients, by_probe, parts = [], [], list[tuple[Tensor, Tensor]]()
        for count, size in self._batches(n, len(w) * (problem.p + 1), rows):
            request, score = self._asked(w, count, size, rows)
            # The centre needs its Jacobian. Where those are cheap, the other points share its call.
            cheap = problem.model.cheap_jacobian or len(w) == 1
            first = request if cheap else request._replace(points=request.points[:1])
            draws, jacobian = problem.model.draw_with_jacobian(first)
            shares, by_share = draws.unflatten(1, (count, size)), split_jacobian(jacobian[0], count)
            if cheap:
                gradients.append(pull_back(score(shares)[1], jacobian, count))
            else:
                gradients.append(problem.model.gradients(request, count, score)[1])
            by_probe.append(target.sums.row_gradients(shares[0], by_share, probes))
            parts += (
                [] if target.conditional and parts else [(draws[0].clone(), jacobian[0].clone())]
            )
        draws, jacobian = (torch.cat(each, -2) for each in zip(*parts, strict=True))
        # No step should move the draws much further than the data are spread.
        moves = to_numpy(jacobian[:, :1024].norm(dim=2).mean(1)) * np.abs(
            self.design.link.slope(w[0])
        )
        self.widest = np.fmin(self.widest, np.linalg.norm(target.scatter.std(0)) / (moves + TINY))
        each = self._in_offsets(np.concatenate(gradients, 1), w[:, None])
        probed = self._in_offsets(np.concatenate(by_probe), w[0])
        # Some of the model's own draws stand in for rows. The rest give their gradients.
        if target.conditional:
            by_row, stand_ins = probed.mean(0), rows._replace(points=draws[: target.m])
            own = target.sums.row_gradients(draws[target.m :], jacobian[:, target.m :], stand_ins)
            own = self._in_offsets(own, w[0])
        else:
            some = draws[:: max(1, len(draws) // 512) | 1].to(rows.points)
            both = Rows(torch.cat([target.all_rows.points, some]))
            found = self._in_offsets(target.sums.row_gradients(draws, jacobian, both), w[0])
            by_row, own = found[: target.m], found[target.m :]
        if not all(np.isfinite(array**4).all() for array in (moves, each, probed, by_row, own)):
            raise FloatingPointError
        noise, own = noise_over_rows(probed), own - own.mean(0)
        if len(w) == 1:
            slope, slope_errors = self._moments.slope, self._moments.slope_errors
        else:
            # Noise takes about one shape over rows that share draws, so its measure varies widely.
            ratio = 2.5 if target.conditional or target.d > 1 else 4
            seen = self._seen = _identified(by_row, noise, ratio)
            hessians = seen @ _hessians(each, np.linalg.norm(self.design.shape, axis=0)) @ seen
            slope, slope_errors = hessians.mean(0), shares_of(hessians)
        return Moments(
            u=offsets[0],
            mean=each[0].mean(0) @ self._seen,
            slope=slope,
            errors=shares_of(each[0]),
            common=each[0, :0],
            slope_errors=slope_errors,
            rows=by_row,
            row_noise=noise,
            spread=products(own, own) / len(own),
            is_gradient=True,
        )

    def at(self, u: Floats) -> Moments:
        return self._moments.carried(u) if u.any() else self._moments

    @property
    def on_a_ridge(self) -> bool:
        return bool(self._moments.slopes.sizes.min() < -SIGNIFICANT)

    def beyond(self, u: Floats) -> Moments | None:
        """From new draws, at an offset where they may have changed much. None if it is invalid."""
        try:
            return self._measured(u[None], int(min(self.size, 2 * self.enough)))
        except FloatingPointError:
            return None

    def fresh(self, u: Floats, n: int) -> Fresh | None:
        problem, target = self.problem, self.problem.target
        w, rows, parts = self.design.link.clip(self.design.at(u))[None], target.all_rows, []
        try:
            for count, size in self._batches(n, problem.p + 1, rows):
                request, score = self._asked(w, count, size, rows)
                parts.append(problem.model.gradients(request, count, score))
        except FloatingPointError:
            return None
        losses, gradients = (np.concatenate(each, 1)[0] for each in zip(*parts, strict=True))
        kept = max(target.sample_size, self.enough * (1 if problem.model.stratifies else 2))
        sample = problem.sample(self.design.moved(w[0]), kept)
        if sample is None or not np.isfinite(losses + gradients.sum(1)).all():
            return None
        if n > len(sample.draws) or problem.model.stratifies:
            sample.measured = float(losses.mean()), float(np.linalg.norm(shares_of(losses)))
        gradients = self._in_offsets(gradients, w[0])
        return Fresh(sample, gradients.mean(0) @ self._seen, shares_of(gradients))


@dataclass(frozen=True)
class Gradients:
    """The source of such moments. It explores by quasi-Newton steps on one fixed sample."""

    problem: Problem

    def starts(self) -> list[Design]:
        """A bounded kernel is flat far from the data, where the energy score still points the way.
        So that score's minimum is a start too."""
        problem, target = self.problem, self.problem.target
        draws = 512 if target.sortable or target.conditional else 256
        starts = screen(problem, target, draws, min(1 + 2 * problem.p, 8))
        if isinstance(target.kernel, Riesz):
            return starts
        guide = Gradients(
            Problem(problem.model, target.under(Riesz()), problem.budget, problem.next_seed())
        )
        found = guide.explore(guide.starts()[0], ())
        return [*filter(None, [found]), *starts]

    def explore(self, design: Design, known: Sequence[Design]) -> Design | None:
        problem, target = self.problem, self.problem.target
        rows, link = target.search_rows, design.link
        n = rows.whole(
            2048 if target.sortable and problem.p > 1 else 1024 if target.sortable else 512, 8
        )
        evaluate = functools.partial(pathwise, problem, rows=rows, n=n, seed=problem.seed)
        visited = link.locate(
            np.array([each for other in known for each in (*other.path, other.theta)]).reshape(
                -1, problem.p
            )
        )
        w, path, settled = design.centre, [design.theta], np.full(problem.p, np.inf)
        for _ in range(12):  # a long way from its start, the units are out of date
            if (units := natural_units(problem, link, w)) is None:
                return None
            if (3 * units > settled).all():
                break
            tolerance = 3e-4 if problem.p > 1 else 0.03
            if (found := descend(evaluate, link, w, units, target, tolerance, visited)) is None:
                return None
            far = (np.abs(found[-1] - w) / units).max() > 1.5
            w, settled = found[-1], np.where(far, np.inf, units)
            path += list(link.theta(found[1:]))
        assert units is not None
        widths = units * _STEP / math.sqrt(min(target.m, _MANY_ROWS))
        own = Design(
            link, w, np.diag(np.minimum(widths, _LONGEST_STEP * units)), 0, tuple(path[:-1])
        )
        return own.under(link.with_linear(link.linear, link.units * units))

    def wave(self, design: Design) -> Wave | None:
        try:
            return Stencil(self.problem, design)
        except FloatingPointError:
            self.problem.check_alive()
            return None
