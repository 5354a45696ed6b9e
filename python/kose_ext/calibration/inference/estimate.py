"""What a fit keeps of a minimum: enough for its standard errors and its confidence sets."""

from dataclasses import dataclass, replace

import numpy as np

from ..._checks import TINY, Floats
from ..data.dependence import Dependence
from ..objective.link import Link
from .minimum import Minimum
from .sandwich import involved

_ON_BOUND, _ROUNDING = 1e-7, 1e-14  # a distance in w from the box's edge, and a share of |w|


def _skewness_cost(influence: Floats) -> float:
    """What the rows' skewness γ adds to one over the degrees of freedom. By Edgeworth's expansion,
    it costs a 95% t interval about as much coverage as adding γ² / m would."""
    standard = influence / (influence.std(0) + TINY)
    return float(np.square((standard**3).mean(0)).mean() / len(influence))


@dataclass(frozen=True)
class Ties:
    """How the parameters are bound to each other, and to numbers that the fit was given."""

    fixed: np.ndarray  # (p,)
    shares: np.ndarray  # (groups, p): those that have a constant sum
    effects: Floats  # (p, inputs): the change in w for a standard error of each estimated input


@dataclass(frozen=True)
class Estimate:
    """Matrices are in the link's coordinates."""

    link: Link
    w: Floats
    hessian: Floats
    sigma: Floats
    data_covariance: Floats  # H⁻¹ Σ̂ H⁻¹ / m
    noise_covariance: Floats  # what simulation and optimisation leave
    flat: Floats  # (p, k), orthonormal: the directions that the covariances say nothing about
    dof: float  # of the two covariances together
    loss: float
    ends: Floats | None  # (2, p): of the 95% set's longest axis, from w, if not the plain ones
    p_value: float  # of "no worse than the best minimum"
    ties: Ties | None = None  # only once it is reported
    tangents: Floats | None = None  # (p, k): the flat directions at w, if `flat` had to be more

    @classmethod
    def of(cls, minimum: Minimum, dependence: Dependence, p_value: float) -> "Estimate":
        sandwich, noise = minimum.sandwich, minimum.noise
        total = (sandwich.covariance + noise).diagonal()
        share = float(np.max(noise.diagonal() / np.maximum(total, TINY)))
        # Satterthwaite's rule, over the data, the simulation noise and the Hessian's own error.
        of_data = 1 / dependence.dof + _skewness_cost(minimum.influence)
        parts = (1 - share) ** 2 * of_data + share**2 / minimum.noise_dof
        dof = 1 / max(of_data, parts + 2 * sandwich.inverse_error**2)
        stuck = minimum.met_invalid and not minimum.converged
        flat = np.eye(len(noise)) if stuck else sandwich.flat
        matrices = sandwich.hessian, sandwich.sigma, sandwich.covariance, noise, flat
        return cls(minimum.link, minimum.w, *matrices, dof, minimum.loss, None, p_value)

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
        return whole | self.ties.fixed if self.ties else whole

    @property
    def shares(self) -> np.ndarray:
        return self.ties.shares if self.ties else np.zeros((0, len(self.w)), bool)

    @property
    def on_bound(self) -> np.ndarray:
        low, high = self.link.box
        room = np.minimum(self.theta - self.link.lower, self.link.upper - self.theta)
        near = np.minimum(self.w - low, high - self.w) <= _ON_BOUND + _ROUNDING * np.abs(self.w)
        return np.where(self.link.integer, room < 1, near)

    def freeing(self, chosen: np.ndarray) -> "Estimate":
        """With no limits on these parameters."""
        if not chosen.any():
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
