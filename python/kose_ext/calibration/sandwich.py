"""H⁻¹ Σ̂ H⁻¹ / m at one point, and the directions in which it cannot be trusted."""

import math

import numpy as np

from .._checks import Floats
from .chart import Chart
from .dependence import Dependence, products
from .objective import Survey, noise_of_mean, replicate_errors

_SIGNIFICANT = 3  # standard errors of its own, for a curvature to count
_LONGEST_STEP = 0.4  # of a stencil, in the chart's units


def complement(directions: Floats) -> Floats:
    """An orthonormal basis of all that is at right angles to the columns."""
    return np.linalg.qr(directions, mode="complete")[0][:, directions.shape[1] :]


def _silent_directions(influence: Floats, probed: Floats) -> Floats:
    """Those in which no observation's score changes beyond simulation noise and rounding.

    There Σ̂ is zero, and whatever curvature a Hessian showed would give a tiny standard error.
    """
    centred, noise = influence - influence.mean(0), noise_of_mean(probed)
    signal = products(centred, centred) / len(centred)
    size = np.square(influence).mean(0) + noise.diagonal()
    floor = noise + np.diag(np.where(size > 0, 1e-11 * size, 1.0))
    scale = floor.diagonal() ** -0.5
    whiten = np.linalg.inv(np.linalg.cholesky(floor * scale * scale[:, None])) * scale
    ratios, vectors = np.linalg.eigh(whiten @ signal @ whiten.T)
    directions = whiten.T @ vectors

    # From noise alone a ratio is χ² / dof, where dof counts the shapes that the noise takes over
    # the observations: about one on the line, and many in high dimensions.
    errors = np.einsum("rip,pk->kri", replicate_errors(probed), directions)
    overlaps = np.einsum("kri,ksi->krs", errors, errors)
    same = np.eye(len(probed), dtype=bool)
    root_dof = overlaps[:, same].mean(1) / (overlaps[:, ~same].std(1) + 1e-300)
    return np.linalg.qr(directions[:, ratios < 1 + 9 / np.clip(root_dof, 1, 6)])[0]


class Sandwich:
    """All in the chart's coordinates. `flat` spans the directions with no finite standard error."""

    def __init__(self, survey: Survey, steps: Floats, dependence: Dependence) -> None:
        self.hessian, self._steps = survey.hessians.mean(0), steps
        self.sigma = dependence.covariance(survey.influence)
        self.silent = _silent_directions(survey.influence, survey.probed)
        self.live = live = complement(self.silent)

        # The Hessian's eigenvectors are taken in the stencil's scale, in which its errors are even.
        basis = live @ np.asarray(np.linalg.qr(steps.T @ live, mode="r")).T
        curvatures, rotation = np.linalg.eigh(basis.T @ self.hessian @ basis)
        axes = basis @ rotation
        each = np.einsum("pk,rpq,qk->rk", axes, survey.hessians, axes)
        negligible = 1e-6 * np.sqrt(np.abs(axes.T @ self.sigma @ axes).diagonal()) + 1e-150
        errors = each.std(0, ddof=1) / math.sqrt(len(each)) + negligible
        firm = curvatures > _SIGNIFICANT * errors
        self.indefinite = bool((curvatures < -_SIGNIFICANT * errors).any())
        self.flat = np.linalg.qr(np.hstack([self.silent, axes[:, ~firm]]))[0]
        self.inverse = (axes / curvatures.clip(min=errors))[:, firm] @ axes[:, firm].T
        self.covariance = self.inverse @ self.sigma @ self.inverse / dependence.m
        relative = errors / np.maximum(np.abs(curvatures), errors)
        self.hessian_error = float(relative.max(initial=0))
        self.firm_error = float(relative[firm].max(initial=0))

        # For moving, doubtful curvatures are replaced by safe positive ones.
        self.mover = (axes / np.maximum(np.abs(curvatures), _SIGNIFICANT * errors)) @ axes.T
        moving = live.T @ self.mover @ self.sigma @ self.mover @ live / dependence.m
        variances, rotation = np.linalg.eigh(moving)
        self._axes = live @ rotation
        self._deviations = np.sqrt(variances.clip(min=1e-14 * variances.max(initial=1e-290)))

    def size(self, step: Floats) -> float:
        """The root mean square of the step's length along the ellipsoid's axes, in standard
        errors."""
        return math.sqrt(
            np.square(step @ self._axes / self._deviations).sum() / max(1, len(self._deviations))
        )

    def noise(self, gradients: Floats) -> Floats:
        """The covariance that the error in the mean of these replicates adds to the estimate."""
        errors = (gradients - gradients.mean(0)) @ self.inverse
        return products(errors, errors) / (len(errors) * (len(errors) - 1))

    def noise_ratio(self, gradients: Floats) -> float:
        """Simulation noise over standard error: the worst parameter's, or the axes' if larger."""
        if not self._deviations.size:
            return 0.0
        errors = (
            (gradients - gradients.mean(0))
            @ self.mover
            / math.sqrt(len(gradients) * (len(gradients) - 1))
        )
        variances = np.square(self._axes * self._deviations).sum(1)
        each = np.square(errors).sum(0) / np.maximum(variances, 1e-300)
        return max(self.size(errors), math.sqrt(each.max()))

    def steps(self, length: float) -> Floats:
        """A stencil of `length` standard errors along the ellipsoid's axes."""
        # Where the curvature was lost in noise, so was the standard error: the step just grows.
        last = 1 / np.linalg.norm(np.linalg.solve(self._steps, self._axes), axis=0)
        doubtful = np.linalg.norm(self.flat.T @ self._axes, axis=0) > 0.7
        lengths = np.maximum(length * self._deviations, 2 * last * doubtful)
        along = self._axes * np.minimum(lengths, _LONGEST_STEP)
        return np.hstack([along, _LONGEST_STEP * self.silent])

    def slide(self, gradients: Floats, scale: float) -> Floats:
        """A unit step down any slope in the silent directions, as on a plateau far from the
        data."""
        along = gradients @ self.silent
        mean, error = along.mean(0), along.std(0, ddof=1) / math.sqrt(len(along))
        real = mean * (np.abs(mean) > 8 * error + 1e-3 * scale)
        return -self.silent @ real / (np.linalg.norm(real) or 1)

    def newton(self, gradient: Floats, chart: Chart, w: Floats) -> Floats:
        """The step to the quadratic model's minimum within the box."""
        step, held = -self.mover @ gradient, np.zeros(len(w), dtype=bool)
        free = step
        for _ in w:
            excess = chart.clip(w + step) - (w + step)
            crossing = (np.abs(excess) > 1e-9 * (1 + np.abs(w))) & ~held
            if not crossing.any():
                break
            held[np.argmax(np.abs(excess) * crossing / np.sqrt(self.mover.diagonal() + 1e-300))] = (
                True
            )
            shortfall = (chart.clip(w + step) - w - free)[held]
            pull = np.linalg.lstsq(self.mover[held][:, held], shortfall, rcond=None)[0]
            step = free + self.mover[:, held] @ pull
        return chart.clip(w + step) - w
