"""The record that passes from a solver to inference."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._checks import Floats
from ..fisher.kernel import Learned
from ..objective.link import Link
from ..objective.target import Sample
from .sandwich import Sandwich, involved


class Scored(NamedTuple):
    """The kernel score at one point. For a Fisher fit it is the energy score."""

    sample: Sample  # which gives each row's
    loss: float
    error: float  # from simulation


class Moments(NamedTuple):
    """The mean over the rows of what is zero at the estimate: the score's gradient, or the gaps in
    the Fisher statistics."""

    mean: Floats
    covariance: Floats  # of that mean, from the data and the simulation together
    slope: Floats
    score: Callable[[], Scored] | None = None  # where the moments are its gradient


class ScoreSlopes(NamedTuple):
    """The derivatives of the kernel score."""

    row_gradients: Floats  # (m, p)
    hessian: Floats


@dataclass(frozen=True)
class Minimum:
    """Where a solver ended, and what it measured there, in the link's coordinates."""

    w: Floats
    link: Link
    scored: Scored
    sandwich: Sandwich  # the moments' slope and covariance: the Hessian and Σ̂
    row_gradients: Floats  # (m, p): each row's moments, but for any term common to all
    noise: Floats  # the covariance that simulation and optimisation leave in w
    noise_dof: float
    noise_ratio: float  # simulation noise over standard error
    converged: bool
    met_invalid: bool  # whether a simulation near w gave NaN or infinity
    path: Floats  # (steps, p), in the parameters' own units
    method: str  # for the summary
    # At any w, or None where they cannot be had. With True they are as precise as at the minimum,
    # by new draws outside the budget; with False they are cheap, and have the minimum's own slope.
    moments_at: Callable[[Floats, bool], Moments | None]
    rough: np.ndarray | None = None  # the parameters in which the model was seen to act in steps
    learned: Learned | None = None
    score_slopes: ScoreSlopes | None = None  # where the moments are not the score's gradient
    fisher_errors: Floats | None = None  # that `Fisher()` would give, in the parameters' own units

    @property
    def sample(self) -> Sample:
        return self.scored.sample

    @property
    def loss(self) -> float:
        return self.scored.loss

    @property
    def held(self) -> np.ndarray:
        """The integers that were held at one value, while the rest were fitted."""
        return self.link.integer & ~involved(
            np.hstack([self.sandwich.identified, self.sandwich.unidentified])
        )

    @property
    def theta(self) -> Floats:
        return self.link.rounded(self.link.theta(self.w))

    @property
    def slopes(self) -> ScoreSlopes:
        return self.score_slopes or ScoreSlopes(self.row_gradients, self.sandwich.hessian)

    @property
    def influence(self) -> Floats:
        """(m, p): the estimate's error is about the mean of these."""
        return (self.row_gradients.mean(0) - self.row_gradients) @ self.sandwich.inverse
