"""Tests a response surface against the draws that it was fitted to.

If the polynomial holds, the residuals of neighbouring points are uncorrelated. Whatever they share
is a part of the model that it misses: a bend too sharp for it, or a step.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._checks import TINY, Floats
from ..objective.surface import Surface

# Neighbours are within these shares of the points, in some order: one for steps, one for bends.
_WINDOWS = 1 / 40, 1 / 8
_SIGNIFICANT = 4.5  # a statistic with a long upper tail, tried in several orders at every stage
_RIDGE = 1e-12


class Misfit(NamedTuple):
    significance: Floats  # in each order
    size: float  # the root mean square of what is missed, in standard errors; 0 if not significant


def misfit(surface: Surface, u: Floats, orders: Floats) -> Misfit:
    """For a fit at u. Each column of `orders` (points, k) puts the points in one order."""
    residuals, sizes = surface.residual_gradients(u), surface.runs.sizes
    variances, axes = np.linalg.eigh(np.einsum("gp,gq->pq", residuals, residuals) / len(residuals))
    residuals = np.einsum(
        "gp,pq->gq", residuals, axes / np.sqrt(variances.clip(_RIDGE * variances.max()) + TINY)
    )
    # A missed part adds to a scaled residual as the root of the point's draws.
    gains = surface.weights / np.sqrt(sizes)
    terms = np.column_stack(
        [residuals * gains[:, None], np.square(residuals * gains[:, None]).sum(1), surface.weights]
    )
    significance, shared = np.zeros((2, len(_WINDOWS), orders.shape[1]))
    for k, column in enumerate(orders.T):
        ordered = terms[np.argsort(column, kind="stable")]
        running = np.vstack([0 * ordered[0], ordered.cumsum(0)])
        for j, share in enumerate(_WINDOWS):
            before = (
                running[:-1]
                - running[(np.arange(len(terms)) - math.ceil(share * len(terms))).clip(0)]
            )
            *products, squares, weight = (ordered * before).sum(0)
            significance[j, k] = sum(products) / math.sqrt(squares / len(u) + TINY)
            shared[j, k] = sum(products) / weight
    size = math.sqrt(surface.runs.target.m * shared[significance > _SIGNIFICANT].max(initial=0))
    return Misfit(significance.max(0), size)
