"""The moments: k means over the rows that are zero at a minimum.

They are the gradient of the score, or the gaps between the model's statistics and the data's. All
is in a design's offsets u. Simulation noise is kept as independent shares, whose products sum to
its covariance.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._checks import TINY, Floats
from ..data.dependence import Dependence, products
from .design import Design
from .scores import Sample

ROUNDING = 1e-6  # of a moment's spread: the least error that its slope is taken to have


def whitening(covariance: Floats) -> Floats:
    """A matrix that makes it the identity, as far as rounding allows."""
    sizes = np.sqrt(np.where(covariance.diagonal() > TINY, covariance.diagonal(), 1))
    values, axes = np.linalg.eigh(covariance / sizes / sizes[:, None])
    return (axes / np.sqrt(values.clip(ROUNDING**2))).T / sizes


def excess(first: Floats, second: Floats) -> Floats:
    """What one covariance has beyond another, in the directions where it is the larger."""
    white = whitening(first + second)
    values, axes = np.linalg.eigh(white @ (first - second) @ white.T)
    root = np.linalg.solve(white, axes * np.sqrt(values.clip(0)))
    return root @ root.T


def shares_of(replicates: Floats) -> Floats:
    """Of the error in the mean of independent replicates."""
    count = len(replicates)
    return (replicates - replicates.mean(0)) / math.sqrt(count * (count - 1))


class Slopes(NamedTuple):
    """The moments' slope, made diagonal: a unit step along `axes[:, j]` moves the combination
    `left[j]` of the moments by `sizes[j]`, which is in standard errors of its own measurement.
    A size is negative where the score curves down."""

    left: Floats
    sizes: Floats
    axes: Floats

    def only(self, chosen: np.ndarray) -> "Slopes":
        return Slopes(self.left[chosen], self.sizes[chosen], self.axes[:, chosen])

    @property
    def gain(self) -> Floats:
        """From moments to distances along the axes."""
        return self.left / self.sizes[:, None]


@dataclass(frozen=True, eq=False)
class Moments:
    u: Floats  # where they hold
    mean: Floats  # (k,)
    slope: Floats  # (k, k)
    errors: Floats  # (shares, k): of the mean, which more draws at u would remove
    common: Floats  # (shares, k): those that they would not
    slope_errors: Floats  # (shares, k, k)
    rows: Floats  # (m, k): each row's moments, but for any term common to all
    row_noise: Floats  # (k, k): what simulation adds to their covariance
    spread: Floats  # (k, k): the covariance of the model's own draws' moments, at one point and row
    is_gradient: bool  # of the score, so that the slope is its Hessian

    @cached_property
    def slopes(self) -> Slopes:
        errors, k = self.slope_errors, len(self.u)
        scales = np.sqrt(self.spread.diagonal() + self.rows.var(0))
        least = ROUNDING * np.where(scales > TINY, scales, 1)
        if self.is_gradient:
            sizes, axes = np.linalg.eigh(self.slope)
            left = axes.T
        else:
            white = whitening(np.einsum("gsp,gtp->st", errors, errors) + k * np.diag(least**2))
            turn, sizes, right = np.linalg.svd(white @ self.slope)
            left, axes = turn.T @ white, right.T
        shares = np.vstack([np.einsum("gjp,pj->gj", left @ errors, axes), (left * least).T])
        noise = np.linalg.norm(shares, axis=0)
        return Slopes(left / noise[:, None], sizes / noise, axes)

    @property
    def noise(self) -> Floats:
        """The covariance of the mean, from simulation."""
        return products(self.errors, self.errors) + products(self.common, self.common)

    def covariance(self, dependence: Dependence) -> Floats:
        """Of the mean, from the data and the simulation together."""
        return dependence.covariance(self.rows) / len(self.rows) + self.noise

    def carried(self, u: Floats) -> "Moments":
        """To another offset along their slope, whose error is then one in their mean."""
        step = u - self.u
        errors = np.vstack([self.errors, self.slope_errors @ step])
        return replace(self, u=u, mean=self.mean + self.slope @ step, errors=errors)

    def pooled(self, mean: Floats, errors: Floats) -> tuple["Moments", float]:
        """With a fresh measure of their mean, and the χ² per moment of its difference from theirs.
        Each counts by its precision, but theirs counts less where the two clearly disagree."""
        fresh = products(errors, errors)
        rounding = np.diag(ROUNDING**2 * self.rows.var(0))
        white = whitening(fresh + products(self.errors, self.errors) + rounding)
        discord = float(np.square(white @ (self.mean - mean)).mean())
        share = fresh @ white.T @ white / max(1, discord / 3)
        errors = np.vstack([errors - errors @ share.T, self.errors @ share.T])
        return replace(self, mean=mean + share @ (self.mean - mean), errors=errors), discord


class Fresh(NamedTuple):
    """What new draws at one point show."""

    sample: Sample
    mean: Floats | None  # of the moments, unless one point cannot show it
    errors: Floats


class Wave:
    """What the draws of one design say about the moments near it. Each source has a subclass."""

    size: float = 0  # the draws behind it, in the units of `Design.size`
    enough: float = 0  # the size below which its errors do not tell all
    most: float  # the size at which to give up on what is still lost in noise
    worth: float  # the draws at one point that would measure the mean as well
    wanted: float  # the information that one draw should carry along a width of the next design
    reach: float = 2  # the factor on its width along a direction in which no slope is seen
    loss = np.array([-math.inf, math.inf])  # limits on the lowest score in it, if it knows that
    widest: Floats  # (p,): the most for that design's widths

    def __init__(self, design: Design) -> None:
        self.design = design

    def at(self, u: Floats) -> Moments:
        """By its own draws."""
        raise NotImplementedError

    def fresh(self, u: Floats, n: int) -> Fresh | None:
        """From n new draws. None if the point is invalid."""
        raise NotImplementedError

    @property
    def guide(self) -> Moments:
        """The moments by which to shape the next design."""
        return self.at(np.zeros(self.design.k))

    @property
    def limits(self) -> list[Floats]:
        """Metrics within whose unit balls the next design must lie, besides `widest`."""
        return []

    def holds_at(self, u: Floats) -> bool:
        """Whether its moments can be trusted at an offset: its draws were made on all sides, and
        they follow its model."""
        return True

    def surrounds(self, offsets: Floats, u: Floats) -> bool:
        """Whether runs at these offsets lie on all sides of u."""
        centred = offsets - offsets.mean(0)
        white = whitening(products(centred, centred) / len(centred))
        return bool(np.linalg.norm(white @ (u - offsets.mean(0))) < self.design.radius)

    def variance_slopes(self, combinations: Floats) -> Floats:
        """How the variance of each row's combination of one draw's moments changes with u."""
        return np.zeros((len(combinations), self.design.k))

    def apparent(self, moments: Moments, sample: Sample) -> Floats | None:
        """The offset at which its moments would place a sample from anywhere, if they are the gaps
        in fixed statistics, and so zero wherever the model is right."""
        return None

    def implied(self, u: Floats) -> Sample | None:
        """What can stand for fresh draws there, if anything."""
        return None

    @property
    def on_a_ridge(self) -> bool:
        """Whether the score surely curves down here, as it does between two minima."""
        return False

    def waste(self, moments: Moments) -> float:
        """The share of the estimate's variance that better statistics would remove."""
        return 0.0

    def learned(self) -> Any:
        """Any statistics for the fit to keep."""
        return None
