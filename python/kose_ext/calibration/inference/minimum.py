"""The record that passes from an optimiser to inference."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._checks import Floats
from ..objective.link import Link, Stencil
from ..objective.objective import Derivatives
from ..objective.target import Sample
from .sandwich import Sandwich, involved


@dataclass(frozen=True)
class Minimum:
    """Where an optimiser ended, and what it measured there, in the link's coordinates."""

    w: Floats
    stencil: Stencil  # whose link and steps suit any more differences near w
    loss: float
    loss_error: float  # from simulation
    sandwich: Sandwich  # the Hessian and Σ̂
    row_gradients: Floats  # (m, p)
    sample: Sample  # which gives each row's score
    noise: Floats  # the covariance that simulation and optimisation leave in w
    noise_dof: float
    noise_ratio: float  # simulation noise over standard error
    hessian_draws: int  # at each point
    gradient_draws: int
    converged: bool
    met_invalid: bool  # whether a simulation near w gave NaN or infinity
    path: Floats  # (steps, p), in the parameters' own units
    # From a regression: the parameters in which its polynomial fails, and its derivatives at any w
    # near enough, which cost no draws.
    rough: np.ndarray | None = None
    surface: Callable[[Floats], Derivatives | None] | None = None

    @property
    def held(self) -> np.ndarray:
        """The integers that were held at one value, while the rest were fitted."""
        return self.link.integer & ~involved(
            np.hstack([self.sandwich.identified, self.sandwich.unidentified])
        )

    @property
    def link(self) -> Link:
        return self.stencil.link

    @property
    def theta(self) -> Floats:
        return self.link.rounded(self.link.theta(self.w))

    def stencil_at(self, w: Floats) -> Stencil:
        return self.link.stencil(w, self.stencil.steps)
