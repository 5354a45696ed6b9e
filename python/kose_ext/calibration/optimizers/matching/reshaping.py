"""How wide the next design is in each direction. This one rule is the solver's scaling and its
trust region: a step of one standard deviation should move the statistics by a set share of theirs.
"""

from dataclasses import replace

import numpy as np

from ...._checks import TINY, Floats
from ...objective.objective import Objective
from .design import Design
from .equations import Equations

_CHANGES = 0.2, 2.5  # the least and the greatest factor on a width in one stage
# The design widens until the distance between two draws is this share of that from a draw to the
# data.
_LEAST_REACH = 0.45
# It narrows if the statistics' second derivative is over this many times the slope that is wanted.
_MOST_BEND = 2
# The greatest width on a log or logit scale, for one unknown. With more, it is less.
_WIDEST = 0.8
_WIDEST_LINEAR = 100  # times a parameter's size, unless the data are larger


def widest(objective: Objective, design: Design, free: np.ndarray) -> Floats:
    """Where a parameter has no effect, this ends the design's growth."""
    link, theta = design.link, design.link.theta(design.centre)
    sizes = np.abs([objective.starting_points[0][free], theta]).max(0, initial=1)
    sizes = np.maximum(_WIDEST_LINEAR * sizes, np.abs(objective.target.bulk).max())
    return np.where(
        link.linear,
        np.minimum(sizes, (link.upper - link.lower) / 4) / link.units,
        _WIDEST / len(theta) ** 0.25,
    )


def reshaped(
    fisher: Equations, u: Floats, reach: float, wanted: float, limits: Floats, stride: Floats | None
) -> Design:
    """At the offset u, and no wider than the `limits`. A `stride` is a direction in which the
    minimum is still far off, so that the design and the steps should double along it."""
    design, surface, measured = fisher.design, fisher.surface, fisher.measured
    combinations, sizes, errors, axes = fisher.slopes(0 * u)
    own = np.einsum("ks,st,kt->k", combinations, measured.within, combinations)
    # With little noise, the draws spread only as the design does, and it must reach the data.
    reaching = _LEAST_REACH / (reach + TINY) * np.minimum(sizes, 1) * (1 - own).clip(0) / wanted
    spreads = np.maximum(np.sqrt(own.clip(TINY)), reaching.clip(max=_CHANGES[1] / wanted))
    factors = (wanted * spreads / np.maximum(sizes, errors)).clip(*_CHANGES)
    basis = axes * factors
    if stride is not None:
        along = np.linalg.solve(basis, stride / np.linalg.norm(stride))
        basis = basis + np.outer(basis @ along, along) / (along @ along) * max(
            0, 2 * np.linalg.norm(along) - 1
        )

    standard = combinations / spreads[:, None]
    bends = np.einsum("ks,spq->kpq", standard, surface.curvature)
    weights, noise = surface.polynomial.curvature, np.square(surface.residuals @ standard.T).sum(1)
    squares = np.einsum("kpq,kqr->pr", bends, bends) - 2 * np.einsum(
        "pqg,rqg->pr", weights * noise, weights
    )
    values, turn = np.linalg.eigh(squares)
    bending = np.minimum(np.sqrt(values.clip(0)) / (_MOST_BEND * wanted), 1 / _CHANGES[0])

    rate, scaled = np.linalg.inv(basis), design.shape / limits[:, None]
    moved = replace(design, centre=design.link.clip(design.at(u)))
    return moved.fitted_to(rate.T @ rate, (turn * bending) @ turn.T, scaled.T @ scaled)
