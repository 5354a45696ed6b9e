"""What a fit knows of one minimum: enough for its standard errors and its confidence sets."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._checks import Floats
from ..data.dependence import Dependence
from .design import Design
from .moments import Moments, Wave, whitening
from .scores import Sample, Target
from .space import Link, involved

_ON_BOUND = 1e-4  # a distance in w from the box's edge


@dataclass(frozen=True)
class Ties:
    """How the parameters are bound to each other, and to numbers that the fit was given."""

    fixed: np.ndarray  # (p,)
    shares: np.ndarray  # (groups, p): those that have a constant sum
    effects: Floats  # (p, inputs): the change in w for a standard error of each estimated input


@dataclass(frozen=True)
class Evidence:
    """What the solver measured, in its own coordinates. No file keeps it."""

    wave: Wave
    moments: Moments
    dependence: Dependence  # as these moments show it
    influence: Floats  # (m, p): the estimate's error is about the mean of these
    level_noise: float  # from `Moments.errors`, over the standard error
    common_noise: float  # from `Moments.common`
    slope_error: float  # the worst, relative
    sample: Sample | None = None
    ahead: Design | None = None  # for the next wave, if the budget allowed no fresh draws
    converged: bool = True
    blocked: bool = False  # whether invalid simulations stood in the way
    open_ended: bool = False  # whether the data allow points far beyond the set's longest axis

    @property
    def noise(self) -> float:
        return math.hypot(self.level_noise, self.common_noise)


@dataclass(frozen=True, eq=False)
class Minimum:
    """Matrices are in the link's coordinates."""

    link: Link
    w: Floats
    hessian: Floats
    sigma: Floats
    data_covariance: Floats  # H⁻¹ Σ̂ H⁻¹ / m
    noise_covariance: Floats  # what simulation and optimisation leave
    flat: Floats  # (p, k), orthonormal: the directions that the covariances say nothing about
    dof: float  # of the two covariances together
    loss: float = math.nan
    ends: Floats | None = None  # (2, p): of the 95% set's longest axis, from w, if it is bent
    p_value: float = 1.0  # of "no worse than the best minimum"
    ties: Ties | None = None  # only once it is restated
    tangents: Floats | None = None  # (p, k): the flat directions at w, if `flat` had to be more
    found: Evidence | None = None

    @property
    def evidence(self) -> Evidence:
        assert self.found is not None
        return self.found

    @property
    def design(self) -> Design:
        """That of the last wave."""
        return self.evidence.wave.design

    @property
    def sample(self) -> Sample:
        assert self.evidence.sample is not None
        return self.evidence.sample

    def having(self, **changes: Any) -> "Minimum":
        """With these changes to its evidence."""
        return replace(self, found=replace(self.evidence, **changes))

    @property
    def settled(self) -> bool:
        """Whether it is neither on a slope nor on a ridge."""
        return self.evidence.converged and not self.evidence.wave.on_a_ridge

    @property
    def starved(self) -> bool:
        """Whether more draws might have shown a slope that it lacks."""
        wave = self.evidence.wave
        return bool(self.unbounded.any()) and wave.size < wave.enough

    @property
    def theta(self) -> Floats:
        return self.link.rounded(self.link.theta(self.w))

    @property
    def covariance(self) -> Floats:
        return self.data_covariance + self.noise_covariance

    @property
    def unbounded(self) -> np.ndarray:
        return involved(self.flat)

    @property
    def held(self) -> np.ndarray:
        """The parameters that have one value in this part of the set."""
        whole = self.link.integer & (self.covariance.diagonal() == 0) & ~self.unbounded
        return whole | self.fixed

    @property
    def fixed(self) -> np.ndarray:
        return self.ties.fixed if self.ties else np.zeros(len(self.w), bool)

    @property
    def shares(self) -> np.ndarray:
        return self.ties.shares if self.ties else np.zeros((0, len(self.w)), bool)

    @property
    def on_bound(self) -> np.ndarray:
        low, high = self.link.box
        room = np.minimum(self.theta - self.link.lower, self.link.upper - self.theta)
        near = np.minimum(self.w - low, high - self.w) <= _ON_BOUND
        return np.where(self.link.integer, room < 1, near)

    def distance(self, theta: Floats) -> float:
        """The root mean square of the standard errors to θ, apart from parameters that have none.
        It is infinite at other whole values."""
        if (theta != self.theta)[self.held].any():
            return math.inf
        known = ~(self.held | self.unbounded)
        offset = (self.link.locate(theta) - self.w)[known]
        lengths = whitening(self.covariance[known][:, known]) @ offset
        return math.sqrt(np.square(lengths).sum() / max(1, known.sum()))

    def freeing(self, chosen: np.ndarray) -> "Minimum":
        """With no limits on these parameters."""
        if not (chosen & ~self.unbounded).any():
            return self
        flat = np.eye(len(chosen))[:, chosen | self.unbounded]
        return replace(self, flat=flat, ends=None, tangents=None)

    def competes(self, level: float) -> bool:
        """Whether a set of this level takes it in."""
        return self.p_value > (1 - level) / 2

    def natural(self, matrix: Floats, power: int) -> Floats:
        """A covariance (power 1) or a Hessian or Σ̂ (power −1) in the parameters' own units."""
        slope = self.link.slope(self.w) ** power
        return matrix * slope * slope[:, None]

    def natural_covariance(self) -> Floats:
        covariance, unbounded = self.natural(self.covariance, 1), self.unbounded
        covariance[unbounded] = covariance[:, unbounded] = np.nan
        covariance[unbounded, unbounded] = np.inf
        return covariance


def held_minimum(target: Target, design: Design, sample: Sample) -> Minimum:
    """Where every parameter is a whole number that is held, so that there are no moments."""
    p, none, wave = len(design.centre), np.zeros((0, 0)), Wave(design)
    rows, zeros = np.zeros((target.m, 0)), np.zeros((p, p))
    moments = Moments(rows[0], rows[0], none, none, none, none, rows, none, none, True)
    evidence = Evidence(wave, moments, target.dependence, np.zeros((target.m, p)), 0, 0, 0, sample)
    matrices = zeros, zeros, zeros, zeros, zeros[:, :0]
    return Minimum(design.link, design.centre, *matrices, max(1, target.m - 1), found=evidence)
