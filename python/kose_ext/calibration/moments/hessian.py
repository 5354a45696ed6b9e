"""The score's Hessian, from its gradients at a centre and one step to each side along some axes.

Autograd would drop the curvature that sits at the kinks of |y − x| and of max(0, ·). Gradients are
(points, replicates, k), and each replicate gives a Hessian of its own.
"""

import numpy as np
from torch import Tensor

from ..._checks import TINY, Floats
from ..core.moments import ROUNDING, whitening
from ..core.scores import Target
from ..core.space import complement, orthonormal
from ..data.dependence import products

_NUDGE = 0.3  # of a step


def even_part(gradients: Floats) -> Floats:
    """How far they depart from a straight line over each step: (replicates, axes, k)."""
    return (np.add(*np.split(gradients[1:], 2)) / 2 - gradients[0]).swapaxes(0, 1)


def by_steps(gradients: Floats, lengths: Floats) -> Floats:
    """Central differences, for steps that have these `lengths` in the link's units."""
    centre, even = gradients[0], even_part(gradients)
    hessians = np.subtract(*np.split(gradients[1:], 2)).swapaxes(0, 1) / 2
    hessians = (hessians + hessians.swapaxes(1, 2)) / 2

    # A straight step along a curved valley climbs its wall, which would pass for curvature and
    # shrink the standard error. If e is the even part of the change in the gradient across the
    # valley, g the gradient there and h the curvature, the climb adds 2 e (e + g) / h.
    stiffness = hessians.mean(0).diagonal()
    across = (lengths < lengths[:, None] / 2) & (stiffness > 0)
    others = (even.sum(0) - even) / (len(centre) - 1)  # independent of the replicate's own
    off_floor = centre * np.minimum(1, 1.5 * stiffness / (np.abs(centre.mean(0)) + TINY))
    climbs = 2 * others * (even + off_floor[:, None]) / np.where(across, stiffness, np.inf)
    return hessians - climbs.sum(-1)[..., None] * np.eye(len(lengths))


def if_exact(target: Target, draws: Tensor, moves: Tensor) -> Floats:
    """Gauss and Newton's, which a bend cannot spoil. It is how the gradient changes as the data
    move, with another replicate's draws for the data. `moves` (replicates, k, n, d) are the
    derivatives of the `draws` (replicates, n, d) along the axes."""
    rows = target.all_rows
    some = slice(rows.round) if rows.conditions else slice(None, None, 3)
    found = []
    for move in moves.unbind(1):
        ends = ((draws + each * move)[:, some].roll(1, 0) for each in (-_NUDGE, _NUDGE))
        sides = (target.sums.row_gradients(draws, moves, rows._replace(points=a)) for a in ends)
        found.append(np.subtract(*sides).mean(1) / (2 * _NUDGE))
    return (np.stack(found, 1) + np.stack(found, 2)) / 2


def blended(stepped: Floats, exact: Floats, even: Floats) -> Floats:
    """What the steps add to the `exact` Hessians is the model's misfit, and their own error. It
    counts only in the directions where their climb is small beside the curvature."""
    exact, curvature = np.resize(exact, stepped.shape), exact.mean(0)
    climbs = np.abs((even @ np.linalg.pinv(curvature, hermitian=True) * even).sum(1))
    trust = curvature @ np.linalg.pinv(curvature + np.diag(climbs), hermitian=True)
    return exact + trust @ (stepped - exact) @ trust.T


def identified(rows: Floats, noise: Floats, ratio: float) -> Floats:
    """The projection onto the directions in which the rows' gradients vary by more than `ratio`
    times their noise. Elsewhere, whatever curvature a Hessian showed would give a tiny error."""
    centred = rows - rows.mean(0)
    white = whitening(noise + np.diag(10 * ROUNDING**2 * np.square(rows).mean(0)))
    ratios, axes = np.linalg.eigh(white @ products(centred, centred) @ white.T / len(rows))
    seen = complement(orthonormal(white.T @ axes[:, ratios < ratio]))
    return seen @ seen.T
