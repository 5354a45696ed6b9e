"""Restates a solver's result in the parameters that a fit reports.

That puts back fixed values and the last of any shares, and adds the error of each `Estimate`.
"""

from dataclasses import replace

import numpy as np

from ..._checks import Floats
from ...models.reduction import Reduction
from ..core.minimum import Minimum, Ties
from ..core.space import Link, orthonormal


def _link(own: Link, reduction: Reduction, fixed: np.ndarray, shares: np.ndarray) -> Link:
    """A share is on the logit scale, unless its group is too near a bound for that."""
    link, moving = Link.of(reduction.quantities.unknowns), reduction.moving
    linear, units = np.ones_like(link.linear), np.ones_like(link.units)
    linear[moving], units[moving] = own.linear, own.units
    for group in shares:
        linear[group] = own.linear[group[moving]].any() or not group[moving].any()
    return link.with_linear(linear | fixed, np.where(shares.any(0), 1, units))


def reported(own: Minimum, reduction: Reduction, moves: Floats) -> Minimum:
    """`moves` (uncertain quantities, quantities) is what a standard error of each does to all."""
    p, moving, uncertain = reduction.p, reduction.moving, np.flatnonzero(reduction.errors)
    if len(moving) == p and not uncertain.size:
        return own
    theta, slopes = reduction.full(own.link.theta(own.w))[:p], reduction.slopes(own.theta)[:, :p]
    shares = reduction.quantities.shares
    given = ~np.isnan(reduction.values[:p]) & (reduction.errors[:p] == 0)
    shares = shares & ~given
    fixed = given | shares[shares.sum(1) == 1].any(0)
    shares = shares[shares.sum(1) > 1]
    link = _link(own.link, reduction, fixed, shares)
    w = np.where(fixed, theta, link.locate(theta))
    plain = ~shares.any(0)[moving]
    w[moving[plain]] = own.w[plain]
    onto = (slopes * own.link.slope(own.w)[:, None] / link.slope(w)).T
    back, effects = np.linalg.pinv(onto), (moves[:, :p] * ~fixed / link.slope(w)).T
    keeps_ends = own.ends is not None and not (shares.size or uncertain.size)
    return replace(
        own,
        link=link,
        w=w,
        hessian=back.T @ own.hessian @ back,
        sigma=back.T @ own.sigma @ back,
        data_covariance=onto @ own.data_covariance @ onto.T + effects @ effects.T,
        noise_covariance=onto @ own.noise_covariance @ onto.T,
        flat=orthonormal(onto @ own.flat),
        ends=own.ends @ onto.T if keeps_ends and own.ends is not None else None,
        tangents=None if own.tangents is None else orthonormal(onto @ own.tangents),
        ties=Ties(fixed, shares, effects[:, uncertain >= p]),
    )


def with_inputs(
    own: Minimum, link: Link, values: Floats, errors: Floats, known: list[int | None]
) -> Minimum:
    """Jointly with some estimated inputs. Each is one that the fit knew, by its index, or else is
    independent of the fit."""
    p, count, exact = len(own.w), len(known), errors == 0
    link = link.with_linear(np.ones(count, bool), np.where(exact, 1, errors))
    ties = own.ties or Ties(np.zeros(p, bool), np.zeros((0, p), bool), np.zeros((p, 0)))
    effects = np.array([0 * own.w if k is None else ties.effects[:, k] for k in known])

    def padded(matrix: Floats) -> Floats:
        return np.pad(matrix, (0, count))

    return replace(
        own,
        link=own.link.joined(link),
        w=np.append(own.w, link.coordinates(values)),
        hessian=padded(own.hessian),
        sigma=padded(own.sigma),
        data_covariance=np.block(
            [[own.data_covariance, effects.T], [effects, np.diag(1.0 * ~exact)]]
        ),
        noise_covariance=padded(own.noise_covariance),
        flat=np.pad(own.flat, ((0, count), (0, 0))),
        ends=None,
        tangents=None if own.tangents is None else np.pad(own.tangents, ((0, count), (0, 0))),
        ties=Ties(
            np.append(ties.fixed, exact), np.pad(ties.shares, ((0, 0), (0, count))), ties.effects
        ),
    )
