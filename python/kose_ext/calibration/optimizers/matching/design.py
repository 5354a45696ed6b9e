"""Where the parameters of the next draws are scattered."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...._checks import TINY, Floats
from ...objective.link import Link

_BEYOND = 1.25  # of the farthest radius: earlier points still count out to here


@dataclass(frozen=True)
class Design:
    """Points w = centre + shape · u in a link's coordinates, where u has unit covariance. The
    length of u is uniform, which puts many points near the centre however many unknowns there are.
    """

    link: Link
    centre: Floats
    shape: Floats

    @cached_property
    def rate(self) -> Floats:
        """du/dw."""
        return np.asarray(np.linalg.inv(self.shape))

    @property
    def radius(self) -> float:
        """The greatest length of u."""
        return math.sqrt(3 * len(self.centre))

    @property
    def widths(self) -> Floats:
        """Each coordinate's standard deviation."""
        return np.linalg.norm(self.shape, axis=1)

    def at(self, u: Floats) -> Floats:
        return self.centre + u @ self.shape.T

    def offsets(self, theta: Floats) -> Floats:
        return (self.link.locate(theta) - self.centre) @ self.rate.T

    def reaches(self, u: Floats) -> np.ndarray:
        return np.linalg.norm(u, axis=-1) <= _BEYOND * self.radius

    def points(self, count: int, rng: np.random.Generator, extent: float = 1) -> Floats:
        """Values of θ in opposite pairs. One that would pass a bound stops there along its ray,
        which keeps it within any narrow valley."""
        half = count // 2
        u = rng.normal(size=(half, len(self.centre)))
        radii = extent * self.radius * (rng.permutation(half) + rng.random(half)) / half
        u *= (radii / np.linalg.norm(u, axis=1))[:, None]
        moves = np.stack([u, -u], 1).reshape(count, -1) @ self.shape.T
        allowed = np.abs(self.link.clip(self.centre + moves) - self.centre)
        shares = ((allowed + TINY) / (np.abs(moves) + TINY)).min(1, keepdims=True)
        return self.link.rounded(self.link.theta(self.link.clip(self.centre + shares * moves)))

    def under(self, link: Link) -> "Design":
        """The same centre, and to first order the same shape."""
        centre = link.locate(self.link.theta(self.centre))
        stretch = self.link.slope(self.centre) / link.slope(centre)
        return Design(link, centre, self.shape * stretch[:, None])

    def fitted_to(self, *metrics: Floats) -> "Design":
        """Nearly the widest whose unit ball lies within uᵀ · metric · u ≤ 1 for each of these. The
        first must be positive definite."""
        basis = np.eye(len(self.centre))
        for k, metric in enumerate(metrics):
            values, axes = np.linalg.eigh(basis.T @ metric @ basis)
            basis = basis @ axes / np.sqrt(values.clip(1 if k else TINY))
        return replace(self, shape=self.shape @ basis)
