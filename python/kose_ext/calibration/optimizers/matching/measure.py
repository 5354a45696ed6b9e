"""The estimate's sandwich covariance, simulation noise and score, from a stage's equations."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...._checks import TINY, Floats
from ...data.dependence import less_noise
from ...inference.minimum import Moments
from ...inference.sandwich import Sandwich, complement, ellipsoid_axes, orthonormal
from ...objective.target import Target
from .equations import Equations, Slopes
from .surface import Surface, whitening

# A slope counts if it is this many times its own standard error. That is strict, because it is
# tested many times.
_SIGNIFICANT = 4
# A slope across the whole design that is this many standard errors should also show at the
# estimate.
_PLAIN = 6
# The design's outer points are too noisy if they have this many times the variance of the inner
# ones. Halving the width would cost a factor of four.
_RIM = 6
_ROUNDING, _TURN_ROUNDING = 1e-9, 1e-7  # of a variance, and of a direction
# An estimate is on a bound if the solution lies beyond it by this many times the noise.
_PINNED = 2
_LEAST_PART = 0.05  # of a flat direction, for a parameter that has a real part in it
# A parameter acts in steps if the residuals of neighbours along it agree beyond chance, by more
# than the set could absorb, and by a share of the slope's square that no smooth bend leaves.
_BEYOND_CHANCE, _ROUGH_ERRORS, _ROUGH_SHARE = 4, 1.5, 0.03


@dataclass(frozen=True)
class Measure:
    """At the offset u. Matrices are in the design's link."""

    equations: Equations
    u: Floats
    target: Target

    @cached_property
    def _slopes(self) -> tuple[Slopes, Slopes]:
        """Those that are measured, and those that are lost in noise."""
        slopes = self.equations.slopes(self.u)
        real = slopes.sizes > _SIGNIFICANT * slopes.errors
        return slopes.only(real), slopes.only(~real)

    @cached_property
    def _gain(self) -> Floats:
        """From gaps in the statistics to errors in the estimate."""
        return self.equations.design.shape @ self._slopes[0].inverse()

    @cached_property
    def _statistics_errors(self) -> Floats:
        """The errors in the data's statistics, less any that merely recombine them."""
        measured = self.equations.measured
        data, errors = (each - each.mean(0) for each in (measured.data, measured.disagreement))
        basis = np.linalg.qr(data)[0]
        return errors - basis @ (basis.T @ errors)

    @cached_property
    def _sigma(self) -> Floats:
        """Of a row's statistics. Under conditions, each row has its own error in a fixed kernel's,
        which counts as simulation noise and so is taken out. Otherwise all share one error, which
        is too poorly known for that."""
        m, errors = self.target.m, self._statistics_errors
        sigma = self.target.dependence.covariance(self.equations.measured.data)
        if not self.target.conditional:
            return sigma
        sigma *= (m - 1) / (m - len(self.u))  # as in any regression, fitting shrinks the residuals
        return (
            sigma if self.equations.witness is None else less_noise(sigma, errors.T @ errors / m)[0]
        )

    @cached_property
    def covariance(self) -> Floats:
        return self._gain @ self._sigma @ self._gain.T / self.target.m

    def _unpinned(self, shares: Floats) -> Floats:
        """These errors in the gaps, less what would only press a parameter harder on its bound."""
        design, (gaps, slope) = self.equations.design, self.equations.at(self.u)
        wanted = design.at(self.u) - self._gain @ gaps
        errors = shares @ self._gain.T
        pinned = np.abs(wanted - design.link.clip(wanted)) > _PINNED * np.linalg.norm(
            errors, axis=0
        )
        if not pinned.any():
            return shares
        along = np.linalg.pinv(self.covariance[pinned][:, pinned]) @ self.covariance[pinned]
        return shares - errors[:, pinned] @ along @ (slope @ design.rate).T

    @cached_property
    def _shares(self) -> Floats:
        """Each point's, of the simulation noise in the estimate."""
        return self._unpinned(self.equations.errors(self.u)[0]) @ self._gain.T

    @property
    def noise(self) -> Floats:
        return self._shares.T @ self._shares

    @property
    def noise_dof(self) -> float:
        """Satterthwaite's, if the points' draws vary alike."""
        own = self.equations.surface.polynomial
        variances = own.by_pair(np.square(own.level(self.u)) / own.sizes)
        return float(variances.sum() ** 2 / np.square(variances).sum())

    def _ratio(self, shares: Floats) -> float:
        """Of this noise to the standard error: the worst parameter's, or the axes' if larger."""
        seen = self._slopes[0].combinations
        if not seen.size:
            return 0.0
        shares = self._unpinned(shares)
        white = whitening(seen @ self._sigma @ seen.T / self.target.m) @ seen
        each = np.square(shares @ self._gain.T).sum(0) / (self.covariance.diagonal() + TINY)
        return math.sqrt(max(np.square(shares @ white.T).sum() / len(seen), each.max()))

    @cached_property
    def noise_ratio(self) -> float:
        return self._ratio(self.equations.errors(self.u)[0])

    @property
    def level_ratio(self) -> float:
        """The part of that which draws at the centre would remove."""
        return self._ratio(self.equations.surface.errors(self.u)[0])

    @property
    def slope_error(self) -> float:
        """The worst, relative."""
        slopes = self.equations.slopes(self.u)
        return float((slopes.errors / np.maximum(slopes.sizes, slopes.errors)).max())

    @property
    def waste(self) -> float:
        """The share of the variance that is owed to errors in the statistics themselves."""
        data, seen = self.equations.measured.data, self._slopes[0].combinations
        root = np.linalg.qr((data - data.mean(0)) @ seen.T)[1]
        errors = self._statistics_errors @ seen.T @ np.linalg.pinv(root)
        return float(np.square(errors).sum() / max(1, len(seen)))

    @property
    def unsolved(self) -> bool:
        """Whether the data differ from the model in a statistic whose slope is lost in noise."""
        lost, gaps = self._slopes[1].combinations, self.equations.at(self.u)[0]
        variances = np.einsum("ks,st,kt->k", lost, self.gap_covariance, lost)
        return bool((np.square(lost @ gaps) > _SIGNIFICANT**2 * variances).any())

    @property
    def gap_covariance(self) -> Floats:
        shares = self.equations.errors(self.u)[0]
        return self._sigma / self.target.m + shares.T @ shares

    @property
    def loses_a_slope(self) -> bool:
        """Whether the draws show a slope across the design that its bend hides at the solution."""
        if not self.flat.size:
            return False
        surface = self.equations.surface
        plain = replace(
            self.equations, surface=Surface(surface.polynomial, surface.means, 1 / TINY)
        )
        across = plain.slopes(0 * self.u)
        return bool((across.sizes > _PLAIN * across.errors).sum() > len(self._slopes[0].sizes))

    @property
    def noisy_rim(self) -> bool:
        """Whether a design of half the width would measure slopes better, since the output's tails
        grow towards the rim."""
        radii, variances = (
            np.linalg.norm(self.equations.surface.polynomial.offsets, axis=1),
            self.equations.measured.variances,
        )
        inner = radii < self.equations.design.radius / 2
        return bool(
            0 < inner.sum() < len(inner)
            and (
                variances[~inner].mean(0)
                > _RIM * variances[inner].mean(0)
                + _ROUNDING * self.equations.measured.total.diagonal()
            ).any()
        )

    @cached_property
    def flat(self) -> Floats:
        """The directions without a measured slope. Each has a part only in the parameters that it
        must: noise turns it towards the measured ones."""
        lost = self._slopes[1]
        directions = self.equations.design.shape @ lost.axes
        shares = self._gain @ self.equations.errors(self.u)[1] @ lost.axes
        turns = np.sqrt(np.square(shares).sum((0, 2))) + _TURN_ROUNDING * np.abs(directions).max(
            initial=0
        )
        real = np.linalg.norm(directions, axis=1) > _SIGNIFICANT * turns
        if real.sum() <= lost.sizes.size:
            shares = np.linalg.norm(directions, axis=1) / (turns + TINY)
            return np.eye(len(real))[:, np.argsort(-shares)[: lost.sizes.size]]
        directions = orthonormal(directions * real[:, None])
        parts = np.linalg.norm(directions, axis=1, keepdims=True) + TINY
        return orthonormal(directions * np.maximum(1, _LEAST_PART / parts))

    @cached_property
    def _curvatures(self) -> tuple[Floats, Floats]:
        """Of the function whose minimum this is, along the measured directions of u."""
        seen = self._slopes[0]
        if not self.equations.is_gradient:
            return seen.sizes**2, seen.axes
        slope = self.equations.at(self.u)[1]
        values, turn = np.linalg.eigh(seen.axes.T @ (slope + slope.T) @ seen.axes)
        return values, seen.axes @ turn

    @cached_property
    def hessian(self) -> Floats:
        values, axes = self._curvatures
        axes = self.equations.design.rate.T @ axes
        return (axes * np.abs(values)) @ axes.T

    @cached_property
    def _rotation(self) -> Floats:
        """Makes moments of the gaps, whose slope is the symmetric `hessian`."""
        return self.hessian @ self._gain

    @property
    def row_gradients(self) -> Floats:
        return -self.equations.measured.data @ self._rotation.T

    def sandwich(self, unidentified: Floats) -> Sandwich:
        """The `unidentified` directions are those that the Fisher statistics do not see either."""
        (values, axes), (seen, lost) = self._curvatures, self._slopes
        shape, flat = self.equations.design.shape, self.flat
        if unidentified.shape[1] >= flat.shape[1]:
            flat = unidentified
        inverse = (shape @ axes / (np.abs(values) + TINY)) @ (shape @ axes).T
        loose = shape @ lost.axes
        identified = complement(unidentified)
        return Sandwich(
            self.hessian,
            self._rotation @ self._sigma @ self._rotation.T,
            inverse,
            self.covariance,
            unidentified,
            identified,
            flat,
            indefinite=False,
            folded=False,
            worst_error=self.slope_error,
            inverse_error=float((seen.errors / seen.sizes).max(initial=0)),
            modified_inverse=inverse,
            **ellipsoid_axes(self.covariance + loose @ loose.T, identified),
        )

    def moments(self, other: "Measure") -> Moments:
        """Where the other is, which must be of the same statistics. Their slope is about the
        inverse of the estimate's covariance, so that it has the ellipsoid's axes."""
        (gaps, slope), sizes = (
            other.equations.at(other.u),
            np.sqrt(self.covariance.diagonal() + TINY),
        )
        precision = np.linalg.pinv(self.covariance / sizes / sizes[:, None], hermitian=True)
        turn = precision / sizes / sizes[:, None] @ self._gain
        covariance = turn @ other.gap_covariance @ turn.T
        return Moments(turn @ gaps, covariance, turn @ slope @ other.equations.design.rate)

    @cached_property
    def roughness(self) -> Floats:
        """For each parameter that acts in steps, what the quadratic misses, in standard errors."""
        surface, seen = self.equations.surface, self._slopes[0]
        own, design = surface.polynomial, self.equations.design
        found, residuals = np.zeros(len(self.u)), surface.residuals @ seen.combinations.T
        if not seen.sizes.size:
            return found
        ranks = np.argsort(own.offsets @ design.shape.T, 0, kind="stable").T
        weights = np.sqrt(own.sizes[ranks[:, 1:]] * own.sizes[ranks[:, :-1]])
        products = (residuals[ranks[:, 1:]] * residuals[ranks[:, :-1]]).sum(-1) * weights
        significance = products.sum(1) / (np.linalg.norm(products, axis=1) + TINY)
        k = int(significance.argmax())
        shared = products[k].sum() / weights[k].sum()
        variance = np.trace(seen.combinations @ self._sigma @ seen.combinations.T) / seen.sizes.size
        size = math.sqrt(max(0, shared) * self.target.m / (variance + TINY))
        if (
            significance[k] > _BEYOND_CHANCE
            and size > _ROUGH_ERRORS
            and shared > _ROUGH_SHARE * np.square(seen.sizes).sum()
        ):
            found[k] = size
        return found
