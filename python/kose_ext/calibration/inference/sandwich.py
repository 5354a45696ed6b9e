"""H⁻¹ Σ̂ H⁻¹ / m at one point, and the directions in which it cannot be trusted."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._checks import TINY, Floats
from ..data.dependence import Dependence, covariance_of_mean, products
from ..objective.objective import Derivatives, noise_over_rows, replicate_errors

_SIGNIFICANT = 3  # standard errors of its own, for a curvature to count
# Rounding's share of a gradient's square, of a curvature, and of the largest variance.
_SQUARE_ROUNDING, _CURVATURE_ROUNDING, _VARIANCE_ROUNDING = 1e-11, 1e-6, 1e-14
# A variance over rows is noise if it is below the noise's times 1 + `_SIGNAL` / √dof: far out in
# χ²'s tail. The measured √dof is trusted up to `_ROOT_DOF`.
_SIGNAL, _ROOT_DOF = 9, 6
_INVOLVED = 0.02  # a parameter's component in a unit direction, for it to have a part in it


def complement(directions: Floats) -> Floats:
    """An orthonormal basis of all that is at right angles to the columns."""
    if not directions.size:
        return np.eye(len(directions))
    return np.linalg.qr(directions, mode="complete")[0][:, directions.shape[1] :]


def orthonormal(directions: Floats) -> Floats:
    return np.linalg.qr(directions)[0] if directions.size else directions


def involved(directions: Floats) -> np.ndarray:
    """Which parameters have a part in these orthonormal columns."""
    return np.linalg.norm(directions, axis=1) > _INVOLVED


def ellipsoid_axes(covariance: Floats, identified: Floats) -> dict[str, Floats]:
    """A `Sandwich`'s `axes` and `deviations`."""
    variances, rotation = np.linalg.eigh(identified.T @ covariance @ identified)
    least = _VARIANCE_ROUNDING * variances.max(initial=TINY)
    return {"axes": identified @ rotation, "deviations": np.sqrt(variances.clip(least))}


def _unidentified(derivatives: Derivatives) -> Floats:
    """The directions in which no observation's score changes beyond simulation noise and rounding.

    There Σ̂ is zero, and whatever curvature a Hessian showed would give a tiny standard error.
    """
    rows, probes = derivatives.row_gradients, derivatives.probe_gradients
    mean, noise = rows.mean(0), noise_over_rows(probes)
    signal = products(rows - mean, rows - mean) / len(rows)
    size = signal.diagonal() + mean**2 + noise.diagonal()
    floor = noise + np.diag(np.where(size > 0, _SQUARE_ROUNDING * size, 1.0))
    scale = floor.diagonal() ** -0.5
    whiten = np.linalg.inv(np.linalg.cholesky(floor * scale * scale[:, None])) * scale
    ratios, vectors = np.linalg.eigh(whiten @ signal @ whiten.T)
    directions = whiten.T @ vectors
    if (ratios >= 1 + _SIGNAL).all():
        return directions[:, :0]

    # From noise alone a ratio is χ² / dof, where dof counts the shapes that the noise takes over
    # the observations: about one on the line, and many in high dimensions.
    errors = np.einsum("rip,pk->kri", replicate_errors(probes), directions)
    overlaps = np.einsum("kri,ksi->krs", errors, errors)
    same = np.eye(len(probes), dtype=bool)
    root_dof = overlaps[:, same].mean(1) / (overlaps[:, ~same].std(1) + TINY)
    return orthonormal(directions[:, ratios < 1 + _SIGNAL / np.clip(root_dof, 1, _ROOT_DOF)])


def _curvatures(derivatives: Derivatives, directions: Floats) -> tuple[Floats, Floats]:
    """Along each column, with their errors."""
    each = np.einsum("pk,rpq,qk->rk", directions, derivatives.hessians, directions)
    return each.mean(0), each.std(0, ddof=1) / math.sqrt(len(each))


@dataclass(frozen=True)
class Sandwich:
    """Sets of directions are orthonormal columns."""

    hessian: Floats
    sigma: Floats
    inverse: Floats  # of the Hessian, along its significantly positive curvatures alone
    covariance: Floats
    unidentified: Floats  # where Σ̂ is lost in noise
    identified: Floats  # all the rest
    flat: Floats  # where Σ̂ or H is, so that there is no finite standard error
    indefinite: bool  # whether a curvature is significantly negative
    folded: bool  # whether one in an unidentified direction is
    worst_error: float  # of the curvatures, relative; or half of the share of noise in Σ̂
    inverse_error: float  # the same, of those in `inverse`
    # For moving and measuring, doubtful curvatures are replaced by safe positive ones.
    modified_inverse: Floats
    axes: Floats  # of the ellipsoid that this gives
    deviations: Floats  # its standard errors along them

    @classmethod
    def of(cls, derivatives: Derivatives, steps: Floats, dependence: Dependence) -> "Sandwich":
        """The Hessians' errors should be about even in the basis `steps`."""
        hessian, (sigma, noise_share) = derivatives.hessians.mean(0), derivatives.sigma(dependence)
        unidentified = _unidentified(derivatives)
        identified = complement(unidentified)
        basis = identified @ np.asarray(np.linalg.qr(steps.T @ identified, mode="r")).T
        curvatures, rotation = np.linalg.eigh(basis.T @ hessian @ basis)
        axes = basis @ rotation
        across, across_errors = _curvatures(derivatives, unidentified)
        rounding = _CURVATURE_ROUNDING * np.sqrt(np.abs(axes.T @ sigma @ axes).diagonal() + TINY)
        errors = _curvatures(derivatives, axes)[1] + rounding
        positive = curvatures > _SIGNIFICANT * errors
        relative = errors / np.maximum(np.abs(curvatures), errors)
        inverse = (axes[:, positive] / curvatures[positive]) @ axes[:, positive].T
        modified = (axes / np.maximum(np.abs(curvatures), _SIGNIFICANT * errors)) @ axes.T
        return cls(
            hessian=hessian,
            sigma=sigma,
            inverse=inverse,
            covariance=inverse @ sigma @ inverse / dependence.m,
            unidentified=unidentified,
            identified=identified,
            flat=orthonormal(np.hstack([unidentified, axes[:, ~positive]])),
            indefinite=bool((curvatures < -_SIGNIFICANT * errors).any()),
            folded=bool((across < -_SIGNIFICANT * across_errors).any()),
            worst_error=float(relative.max(initial=min(1, noise_share) / 2)),
            inverse_error=float(relative[positive].max(initial=0)),
            modified_inverse=modified,
            **ellipsoid_axes(modified @ sigma @ modified / dependence.m, identified),
        )

    @classmethod
    def empty(cls) -> "Sandwich":
        """Of no parameters."""
        none = np.empty((0, 0))
        return cls(*[none] * 7, False, False, 0, 0, none, none, np.empty(0))  # type: ignore[call-arg, arg-type]

    def within(self, basis: Floats) -> "Sandwich":
        """In a larger space, where the columns of `basis` are these coordinates' axes."""
        matrices = "hessian", "sigma", "inverse", "covariance", "modified_inverse"
        changes = {name: basis @ getattr(self, name) @ basis.T for name in matrices}
        for name in "unidentified", "identified", "flat", "axes":
            changes[name] = basis @ getattr(self, name)
        return replace(self, **changes)

    def distance(self, step: Floats) -> float:
        """The root mean square of the step's lengths along the axes, in standard errors."""
        lengths = step @ self.axes / self.deviations
        return math.sqrt(np.square(lengths).sum() / max(1, len(self.deviations)))

    def noise(self, gradients: Floats) -> Floats:
        """The covariance that the error in the mean of these replicates adds to the estimate."""
        return covariance_of_mean(gradients @ self.inverse)

    def noise_ratio(self, gradients: Floats) -> float:
        """Simulation noise over standard error: the worst parameter's, or the axes' if larger."""
        count = len(gradients)
        errors = (gradients - gradients.mean(0)) @ self.modified_inverse
        errors /= math.sqrt(count * (count - 1))
        variances = np.square(self.axes * self.deviations).sum(1)
        each = np.square(errors).sum(0) / np.maximum(variances, TINY)
        return max(self.distance(errors), math.sqrt(each.max(initial=0)))
