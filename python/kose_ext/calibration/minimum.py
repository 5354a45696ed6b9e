"""What is known about one minimum of the score."""

from dataclasses import dataclass

import numpy as np

from .._checks import Floats
from .chart import Chart

_INVOLVED = 0.02  # a flat direction's component, for a parameter to have no finite error


@dataclass(frozen=True)
class Minimum:
    """Matrices are in the chart's coordinates."""

    chart: Chart
    w: Floats
    hessian: Floats
    sigma: Floats
    data_covariance: Floats  # H⁻¹ Σ̂ H⁻¹ / m
    noise_covariance: Floats  # what simulation and optimisation leave
    flat: Floats  # (p, k), orthonormal: the directions that the covariances say nothing about
    dof: float  # of the two covariances together
    loss: float
    ends: Floats | None = (
        None  # (2, p): of the 95% set's longest axis, from w, if not the plain ones
    )
    p_value: float = 1.0  # of "no worse than the best minimum"

    @property
    def theta(self) -> Floats:
        return self.chart.theta(self.w)

    @property
    def covariance(self) -> Floats:
        return self.data_covariance + self.noise_covariance

    @property
    def unbounded(self) -> np.ndarray:
        return np.linalg.norm(self.flat, axis=1) > _INVOLVED

    @property
    def on_bound(self) -> np.ndarray:
        low, high = self.chart.box
        return np.minimum(self.w - low, high - self.w) <= 1e-7 + 1e-14 * np.abs(self.w)

    def natural(self, matrix: Floats, power: int) -> Floats:
        """A covariance (power 1) or a Hessian or Σ̂ (power −1) in the parameters' own units."""
        slope = self.chart.slope(self.w) ** power
        return matrix * slope * slope[:, None]

    def natural_covariance(self) -> Floats:
        covariance, unbounded = self.natural(self.covariance, 1), self.unbounded
        covariance[unbounded] = covariance[:, unbounded] = np.nan
        covariance[unbounded, unbounded] = np.inf
        return covariance
