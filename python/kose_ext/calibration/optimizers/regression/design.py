"""Where a stage of the regression simulates, and which of the earlier points it still uses."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...._checks import Floats
from ...objective.link import Link

_TAPER = 0.3  # points count fully within the design, and not at all this much further out
_CLOSE = 0.8  # of the radius: a bound any nearer removes the outer points on its side
# The shares of the points within each radius. A cubic's slope at the centre is best measured from
# half way out, with a few points at the edge, and its level from the centre.
_SPREAD = (0, 0.18, 0.82, 0.86, 1), (0, 0.3, 0.55, 0.9, 1)
_CROWDED = (0, 0.7, 0.92, 0.94, 1), (0, 0.15, 0.55, 0.9, 1)


@dataclass(frozen=True)
class Design:
    """The ellipsoid of w = centre + shape · u with ‖u‖ ≤ 1, in a link's coordinates."""

    link: Link
    centre: Floats
    shape: Floats

    @cached_property
    def rate(self) -> Floats:
        """du/dw."""
        return np.asarray(np.linalg.inv(self.shape))

    def at(self, u: Floats) -> Floats:
        return self.centre + u @ self.shape.T

    def offsets(self, theta: Floats) -> Floats:
        return (self.link.locate(theta) - self.centre) @ self.rate.T

    def closeness(self, theta: Floats) -> Floats:
        return np.clip((1 + _TAPER - np.linalg.norm(self.offsets(theta), axis=-1)) / _TAPER, 0, 1)

    @property
    def cut(self) -> bool:
        """Whether a bound takes off much of it."""
        room = np.abs(np.array(self.link.box) - self.centre).min(0)
        return bool((room < _CLOSE * np.linalg.norm(self.shape, axis=1)).any())

    def points(self, count: int, crowded: bool, rng: np.random.Generator) -> Floats:
        """Values of θ in opposite pairs, reflected in any bound that they pass."""
        half = (count + 1) // 2
        u = rng.normal(size=(half, len(self.centre)))
        radii = np.interp(
            (rng.permutation(half) + rng.random(half)) / half, *(_CROWDED if crowded else _SPREAD)
        )
        u *= (radii / np.linalg.norm(u, axis=1))[:, None]
        w = self.at(np.stack([u, -u], 1).reshape(2 * half, -1)[:count])
        return self.link.rounded(self.link.theta(self.link.clip(2 * self.link.clip(w) - w)))

    def conversion(self, link: Link) -> tuple[Floats, Floats]:
        """The centre in another link, and the change there for a unit of each coordinate here."""
        centre = link.locate(self.link.theta(self.centre))
        return centre, self.link.slope(self.centre) / link.slope(centre)

    def towards(self, metric: Floats, limits: tuple[float, float]) -> tuple["Design", Floats]:
        """Nearer to the ellipsoid uᵀ · metric · u ≤ 1. Also gives the factors by which its axes
        grew, which are within `limits`."""
        values, axes = np.linalg.eigh(metric)
        factors = values.clip(limits[1] ** -2, limits[0] ** -2) ** -0.5
        return replace(self, shape=self.shape @ axes * factors), factors


def stricter(a: Floats, b: Floats) -> Floats:
    """Of two metrics, one whose ellipsoid lies within both of theirs, and fills most of that. `a`
    must be positive definite."""
    values, axes = np.linalg.eigh(a)
    root, inverse = axes * values**0.5, axes * values**-0.5
    ratios, turn = np.linalg.eigh(inverse.T @ b @ inverse)
    return (root @ turn * np.maximum(1, ratios)) @ (root @ turn).T
