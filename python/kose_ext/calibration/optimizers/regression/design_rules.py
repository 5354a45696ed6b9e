"""How wide a regression's design should be, and on which scale.

A wide design measures slopes well, and a narrow one keeps the polynomial true. Both depend on how
far the model's output moves, so widths are in the standard deviations of an estimate from one draw.
"""

import math

import numpy as np

from ...._checks import TINY, Floats
from ...objective.link import Link
from ...objective.objective import Objective
from ...objective.surface import Surface, principal
from ...objective.target import Target
from .design import Design
from .stage import Stage

# The radius for one unknown and `_ROWS` rows. With more rows a bias matters more. A cubic's falls
# as the radius to the fourth, so this power shrinks it faster than the standard error.
_RADIUS, _ROWS, _ROWS_POWER = 1.4, 100, -1 / 6
_UNKNOWNS_POWER = 0.25  # less than keeps each coordinate's spread
# The squared MMD of a move of one such deviation, over the output's variance in the feature space,
# is a quarter for a normal location. It is taken to lie between these.
_MOVES = 0.01, 0.35
_DIRECT_MOVE = 0.06  # where the losses themselves are regressed, and so must be nearly cubic
_WIDEST, _WIDEST_LINEAR, _FIRST_RADII = 2.5, 1.25, (0.05, 1.5)  # in the link's units
# In place of the second, under conditions: each row needs its own slopes, from few draws.
_WIDEST_WITH_ROWS = 6
_FIRST_SPREADS = 3  # the search crowds its best points more closely than a design should
_FIRST_VALUES = 3  # the least radius for a relaxed integer, in whole steps
_UNIT_MOVE = 0.16  # that squared MMD for a linear coordinate's unit: a shift of the output's spread
_UNIT_CHANGE, _LARGEST_UNIT = (
    2.5,
    100,
)  # in a stage; and times the start, unless the data are larger
# A coordinate is made linear if going all the way to its bound would move the output by less than
# this squared MMD. It then stays so until the bound is this many times as far.
_VISIBLE, _CLEAR_OF_BOUND = 0.015, 1.5
# Otherwise, where a design reaches this share of the way to a bound, the straighter scale is taken.
# What it explains must be more by the second times the noise in a mean.
_WIDE, _CLEARLY = 0.8, 10
_ERRORS = 2  # of a squared slope, to be sure of it
_RIDGE = 1e-9


def first_design(link: Link, theta: Floats, spreads: Floats, free: np.ndarray) -> Design:
    """From the `spreads` of good points near θ, in the link's coordinates."""
    sizes = np.where(
        spreads > 0,
        _FIRST_SPREADS * spreads * link.units,
        np.maximum(np.abs(theta), 1) * _FIRST_RADII[0],
    )
    units = np.minimum(sizes, (link.upper - link.lower) / 2)
    link = link.with_linear(link.linear, units)
    radii = np.where(link.linear, 1.0, (_FIRST_SPREADS * spreads).clip(*_FIRST_RADII))
    radii = np.maximum(
        radii, link.integer * np.minimum(_WIDEST, _FIRST_VALUES / link.slope(link.locate(theta)))
    )
    return Design(link.only(free), link.locate(theta)[free], np.diag(radii[free]))


def spreads_of(design: Design, link: Link, free: np.ndarray) -> Floats:
    """The reverse of `first_design`, in `link`. They are infinite where the design has none."""
    spreads, stretch = np.full(len(free), math.inf), design.conversion(link.only(free))[1]
    spreads[free] = np.linalg.norm(design.shape, axis=1) * np.abs(stretch) / _FIRST_SPREADS
    return spreads


def widest(link: Link, target: Target) -> Floats:
    """The metric, in w, of the widest design."""
    linear = _WIDEST_WITH_ROWS if target.conditional else _WIDEST_LINEAR
    return np.diag(np.where(link.linear, linear, _WIDEST) ** -2.0)


def _scale(surface: Surface) -> float:
    """The data's variance in the feature space, or the model's if that is larger."""
    return max(surface.runs.scale, surface.runs.spread)


def natural_metric(surface: Surface, u: Floats) -> Floats:
    """In the surface's coordinates."""
    values, errors, axes = principal(surface.information(u))
    if (values < _ERRORS * errors).any():
        surface = surface.secant
        values, errors, axes = principal(surface.information(u))
    residuals = surface.residual_gradients(u)
    values = np.maximum(values, errors * (not surface.direct)) + _RIDGE * _scale(surface)
    root = axes * np.sqrt(values / (2 * _scale(surface)))  # root · rootᵀ gives the squared MMD
    whitened = np.einsum("gp,pk->gk", residuals, axes / np.sqrt(2 * values * _scale(surface)))
    moves, turn = np.linalg.eigh(np.einsum("gp,gq->pq", whitened, whitened) / len(whitened))
    moves = moves.clip(*_MOVES) if not surface.direct else np.full(len(u), _DIRECT_MOVE)
    rows = max(1, surface.runs.target.m / _ROWS)
    radius = _RADIUS * len(u) ** _UNKNOWNS_POWER * rows**_ROWS_POWER
    return (root @ turn / moves) @ (root @ turn).T / radius**2


def _squared_slopes(surface: Surface, design: Design, u: Floats) -> Floats:
    """The squared MMD for a unit of each coordinate, and by how much that may be off."""
    each = np.einsum("kp,rkl,lp->rp", design.rate, surface.information(u), design.rate)
    errors = each.std(0, ddof=1) / math.sqrt(len(each))
    return np.array([each.mean(0), _ERRORS * errors]) / (2 * _scale(surface))


def _straighter(surface: Surface, design: Design, k: int) -> bool:
    """Whether the model is clearly nearer to linear with coordinate k on its other scale."""
    runs, link = surface.runs, design.link
    other = link.with_linear(link.linear != (np.arange(len(link.linear)) == k), link.units)
    explained = []
    for each in link, other:
        w = each.locate(runs.points)
        offsets = (w - w.mean(0)) / (w.std(0) + TINY)
        explained.append(Surface(runs, offsets, surface.closeness, 1).explained)
    return explained[1] - explained[0] > _CLEARLY * _scale(surface) / surface.weights.sum()


def suitable_link(objective: Objective, free: np.ndarray, stage: Stage, first: Floats) -> Link:
    """The log scale suits a bound where the model breaks down, such as a rate of zero. Where the
    output hardly changes on the way to the bound, it would stretch a short interval without end.
    `first` is where the track started."""
    design, surface, u = stage.design, stage.surface, stage.u
    link, w, plain = design.link, stage.w, objective.link.only(free)
    theta, slope = link.theta(w), np.abs(link.slope(w))
    own, secant = (
        _squared_slopes(each, design, u) / slope**2 for each in (surface, surface.secant)
    )
    move, error = np.where(own[0] > own[1], own, secant)
    room = np.minimum(theta - link.lower, link.upper - theta)
    near = _VISIBLE / room**2
    linear = np.where(
        link.linear, move - error <= _CLEAR_OF_BOUND**2 * near, move.clip(0) + error < near
    )
    wide = np.linalg.norm(design.shape, axis=1) * slope > _WIDE * room
    for k in np.flatnonzero(wide & ~plain.linear & (move > near)):
        linear[k] = link.linear[k] != _straighter(surface, design, int(k))
    units = np.sqrt(_UNIT_MOVE / (np.maximum(move, error) + TINY))
    units = units.clip(slope / _UNIT_CHANGE, slope * _UNIT_CHANGE)
    sizes = np.abs([objective.starting_points[0], first]).max(0, initial=1)[free]
    sizes = np.maximum(sizes, np.abs(objective.target.bulk).max() / _LARGEST_UNIT)
    largest = np.minimum((link.upper - link.lower) / 2, _LARGEST_UNIT * sizes)
    return link.with_linear(linear | plain.linear, np.minimum(units, largest))
