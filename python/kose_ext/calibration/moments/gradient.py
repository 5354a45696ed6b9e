"""Moments by derivatives through the simulator's paths, which are exact for the sample."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._checks import TINY, Floats
from ...kernels import Riesz
from ...models.protocol import Request, Score, pull_back, to_numpy
from ..core.design import Design
from ..core.moments import Fresh, Moments, Wave, shares_of, whitening
from ..core.problem import Problem
from ..core.sandwich import SIGNIFICANT
from ..core.starts import screen
from ..core.sums import Rows
from ..data.dependence import products
from . import hessian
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


class _Simulated(NamedTuple):
    """At some points, on common random numbers. Derivatives are along the design's axes."""

    losses: Floats  # (points, replicates)
    gradients: Floats  # (points, replicates, k)
    probed: Floats  # (replicates, probes, k): some rows' gradients, at the first point
    draws: Tensor  # (replicates, n, d): there too. Under conditions only the first few are kept.
    jacobian: Tensor  # (replicates, p, n, d)


class Stencil(Wave):
    """Gradients at a design's centre, and one width to each side along its axes. Next to a bound,
    all those points move inwards. It raises FloatingPointError if a simulation is invalid."""

    reach = 6  # its first steps are short

    def __init__(self, problem: Problem, design: Design) -> None:
        target, link = problem.target, design.link
        turn = np.linalg.svd(design.shape)[2].T
        steps, (low, high) = design.shape @ turn, link.box
        steps *= np.minimum(1, (high - low) / (4 * np.abs(steps).max(1)))[:, None]
        super().__init__(replace(design, shape=steps))
        self.problem = problem
        first = 32_768 if target.conditional else 8192 if target.sortable else 4096
        self.enough = target.all_rows.whole(first, 2 * REPLICATES)
        self.size = self.worth = design.size or self.enough
        self.most = max(32 * min(first, 8192) // max(1, design.k // 4), 8 * self.enough)
        self.wanted = _STEP**2 / min(target.m, _MANY_ROWS)
        reach, axes = np.abs(steps).max(1), np.eye(design.k)
        inwards = self.design.rate @ (design.centre.clip(low + reach, high - reach) - design.centre)
        found = self._simulated(inwards + np.vstack([0 * inwards, axes, -axes]), self.size)
        least = found.losses[found.losses.mean(1).argmin()]
        self.loss = least.mean() + np.linalg.norm(shares_of(least)) * np.array([-3, 3])
        # No step should move the draws much further than the data are spread.
        moves = to_numpy(found.jacobian[:2].norm(dim=3).mean((0, 2)))
        moves = moves * np.abs(link.slope(self.design.at(inwards))) + TINY
        spread = np.linalg.norm(target.scatter.std(0))
        self.widest = np.fmin(problem.widest(design, _LONGEST_STEP), spread / moves)
        self._moments = self._with_slope(self._moments_of(inwards, found), found)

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

    def _simulated(self, offsets: Floats, n: float) -> _Simulated:
        problem, target, w = self.problem, self.problem.target, self.design.at(offsets)
        thinned = target.sortable and not target.conditional
        rows = target.rows(_HESSIAN_ROWS) if thinned else target.all_rows
        probes = rows if target.conditional else target.rows(PROBES)
        scored, probed, parts = [], [], list[tuple[Tensor, Tensor]]()
        for count, size in self._batches(int(n), len(w) * (problem.p + 1), rows):
            request, score = self._asked(w, count, size, rows)
            # The centre needs its Jacobian. Where those are cheap, the other points share its call.
            cheap = problem.model.cheap_jacobian or len(w) == 1
            first = request if cheap else request._replace(points=request.points[:1])
            draws, jacobian = problem.model.draw_with_jacobian(first)
            shares, by_share = draws.unflatten(1, (count, size)), split_jacobian(jacobian[0], count)
            if cheap:
                losses, upstream = score(shares)
                scored.append((to_numpy(losses), pull_back(upstream, jacobian, count)))
            else:
                scored.append(problem.model.gradients(request, count, score))
            probed.append(target.sums.row_gradients(shares[0], by_share, probes))
            parts += [] if target.conditional and parts else [(shares[0].clone(), by_share.clone())]
        every, gradients = (np.concatenate(each, 1) for each in zip(*scored, strict=True))
        return _Simulated(
            every,
            self._in_offsets(gradients, w[:, None]),
            self._in_offsets(np.concatenate(probed), w[0]),
            *(torch.cat(each) for each in zip(*parts, strict=True)),
        )

    def _moments_of(self, u: Floats, found: _Simulated) -> Moments:
        """At its first point, and with no slope. Some of the model's own draws stand in for rows,
        and the rest give their gradients."""
        target, w, rows = self.problem.target, self.design.at(u), self.problem.target.all_rows
        draws, jacobian = found.draws.flatten(0, 1), found.jacobian.transpose(0, 1).flatten(1, 2)
        if target.conditional:
            by_row, stand_ins = found.probed.mean(0), rows._replace(points=draws[: target.m])
            own = target.sums.row_gradients(draws[target.m :], jacobian[:, target.m :], stand_ins)
            own = self._in_offsets(own, w)
        else:
            some = draws[:: max(1, len(draws) // 512) | 1].to(rows.points)
            both = target.sums.row_gradients(draws, jacobian, Rows(torch.cat([rows.points, some])))
            by_row, own = np.split(self._in_offsets(both, w), [target.m])
        arrays = found.gradients, found.probed, by_row, own, to_numpy(jacobian.abs().max())
        if not all(np.abs(each).max() < 1e75 for each in arrays):  # fourth powers will be taken
            raise FloatingPointError
        centre, own, none = found.gradients[0], own - own.mean(0), np.zeros((0, 0))
        return Moments(
            u=u,
            mean=centre.mean(0),
            slope=none,
            errors=shares_of(centre),
            common=centre[:0],
            slope_errors=none,
            rows=by_row,
            row_noise=noise_over_rows(found.probed),
            spread=products(own, own) / len(own),
            is_gradient=True,
        )

    def _with_slope(self, own: Moments, found: _Simulated) -> Moments:
        target, design = self.problem.target, self.design
        # Noise takes about one shape over rows that share draws, so its measure varies widely.
        ratio = 2.5 if target.conditional or target.d > 1 else 4
        seen = self._seen = hessian.identified(own.rows, own.row_noise, ratio)
        each = hessian.by_steps(found.gradients, np.linalg.norm(design.shape, axis=0))
        even = hessian.even_part(found.gradients).mean(0) @ seen
        white = whitening(own.spread + np.cov(own.rows.T) + own.row_noise)
        if np.square(even @ white.T).sum(1).max() > self.wanted / 2:  # they bend by a step's worth
            onto = found.jacobian.new_tensor(self._in_offsets(np.eye(design.k), design.at(own.u)))
            moves = (found.jacobian[:, :, None] * onto[..., None, None]).sum(1)
            exact = seen @ hessian.if_exact(target, found.draws, moves) @ seen
            each = hessian.blended(each, exact, even)
        each = seen @ each @ seen
        return replace(own, mean=own.mean @ seen, slope=each.mean(0), slope_errors=shares_of(each))

    def at(self, u: Floats) -> Moments:
        return self._moments.carried(u)

    @property
    def on_a_ridge(self) -> bool:
        return bool(self._moments.slopes.sizes.min() < -SIGNIFICANT)

    def beyond(self, u: Floats) -> Moments | None:
        """From new draws at an offset, with no slope. None if it is invalid."""
        try:
            return self._moments_of(u, self._simulated(u[None], min(self.size, 2 * self.enough)))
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
