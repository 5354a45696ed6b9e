"""Where the parameters of the next runs are scattered."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._checks import TINY, Floats
from .space import Link

# A first design's width, as a share of the start's size, and at most on a log or logit scale.
_FIRST_SHARE, _FIRST_WIDTH = 1 / 3, 0.5


@dataclass(frozen=True)
class Design:
    """Points w = centre + shape · u in a link's coordinates, for offsets u of unit covariance.
    A parameter whose row of `shape` is zero is a whole number that is held at one value."""

    link: Link
    centre: Floats  # (p,)
    shape: Floats  # (p, k)
    size: float = 0  # the draws that the next wave should rest on
    path: tuple[Floats, ...] = ()  # the θ of its earlier centres
    ceiling: Floats | float = 0.0  # (p, p): a metric on w, whose unit ball the next must lie within
    adrift: bool = False  # a descent stopped here before it settled

    @classmethod
    def first(cls, link: Link, theta: Floats, held: np.ndarray) -> "Design":
        """Several unknowns share the width, since together they would blur the output."""
        w = link.locate(theta)
        sizes = _FIRST_SHARE * np.maximum(np.abs(theta), 1) / np.abs(link.slope(w))
        widths = np.where(link.linear, sizes, np.minimum(sizes, _FIRST_WIDTH)) / math.sqrt(len(w))
        return cls(link, w, np.diag(np.where(link.integer, _FIRST_WIDTH, widths))[:, ~held])

    @property
    def k(self) -> int:
        return self.shape.shape[1]

    @cached_property
    def held(self) -> np.ndarray:
        return ~np.asarray(self.shape.any(1))

    @cached_property
    def rate(self) -> Floats:
        """du/dw, of shape (k, p)."""
        rate = np.zeros_like(self.shape.T)
        rate[:, ~self.held] = np.linalg.inv(self.shape[~self.held])
        return rate

    @property
    def radius(self) -> float:
        """The greatest length of u."""
        return math.sqrt(self.k) + 1

    @property
    def widths(self) -> Floats:
        """Each coordinate's standard deviation."""
        return np.linalg.norm(self.shape, axis=1)

    @property
    def own_widths(self) -> Floats:
        """The same, where the other coordinates stay put."""
        return 1 / (np.linalg.norm(self.rate, axis=0) + self.held)

    @property
    def theta(self) -> Floats:
        return self.point(np.zeros(self.k))

    def at(self, u: Floats) -> Floats:
        return self.centre + u @ self.shape.T

    def point(self, u: Floats) -> Floats:
        """The θ to simulate for an offset."""
        return self.link.rounded(self.link.theta(self.link.clip(self.at(u))))

    def offsets(self, theta: Floats) -> Floats:
        return np.einsum("...p,kp->...k", self.link.locate(theta) - self.centre, self.rate)

    def holds(self, theta: Floats) -> np.ndarray:
        """Whether θ has the whole values that are held."""
        return np.asarray((theta == self.theta)[..., self.held].all(-1))

    def covers(self, theta: Floats) -> bool:
        """Whether θ lies well within it, so that its draws would show a second minimum there."""
        return bool(self.holds(theta) and np.square(self.offsets(theta)).sum() <= 1.5 * self.k)

    def joins(self, known: Iterable["Design"]) -> bool:
        """Whether it is on the minimum of one of these."""
        return any(each.covers(self.theta) for each in known if not each.adrift)

    def excludes(self, theta: Floats) -> np.ndarray:
        """Which of these parameters lie beyond all of its own."""
        return np.abs(self.link.locate(theta) - self.centre) > 3 * self.widths + 1e-6

    def points(self, pairs: int, rng: np.random.Generator) -> Floats:
        """Values of θ in opposite pairs. One that would pass a bound stops there along its ray,
        which keeps it within any narrow valley."""
        u = rng.normal(size=(pairs, self.k))
        u *= np.minimum(1, self.radius / np.linalg.norm(u, axis=1, keepdims=True))
        u = np.stack([u, -u], 1).reshape(2 * pairs, -1)
        allowed = np.abs(self.link.clip(self.at(u)) - self.centre) + TINY
        shares = allowed / (np.abs(self.at(u) - self.centre) + TINY)
        return self.point(u * shares[:, ~self.held].min(1, keepdims=True))

    def moved(self, w: Floats) -> "Design":
        return replace(self, centre=self.link.clip(w), path=(*self.path, self.theta), adrift=False)

    def under(self, link: Link) -> "Design":
        """The same centre, and to first order the same shape."""
        centre = link.locate(self.link.theta(self.centre))
        stretch = self.link.slope(self.centre) / link.slope(centre)
        shape, ceiling = self.shape * stretch[:, None], self.ceiling / np.outer(stretch, stretch)
        return replace(self, link=link, centre=centre, shape=shape, ceiling=ceiling)

    def mirrored(self, mirror: Floats) -> "Design":
        """Its image under a linear map of θ, with few draws, since most images are no minima."""
        centre = self.link.locate(mirror @ self.theta)
        shape = mirror @ (self.link.slope(self.centre)[:, None] * self.shape)
        image = Design(self.link, centre, shape / self.link.slope(centre)[:, None], self.size / 16)
        return replace(image, ceiling=image.rate.T @ image.rate)

    def holding(self, chosen: np.ndarray, theta: Floats) -> "Design":
        """With these whole numbers held at their values in θ. The other parameters follow them
        along the design."""
        moving = chosen & ~self.held
        shift = (self.link.locate(theta) - self.centre) * chosen
        along = self.shape @ np.linalg.pinv(self.shape[moving]) @ shift[moving]
        across = np.linalg.svd(self.shape[moving])[2][moving.sum() :].T
        moved = self.moved(self.centre + np.where(chosen, shift, along))
        return replace(moved, shape=self.shape @ across * ~chosen[:, None])

    def fitted_to(self, *metrics: Floats) -> "Design":
        """Nearly the widest whose unit ball lies within uᵀ · metric · u ≤ 1 for each of these. The
        first must be positive definite."""
        basis = np.eye(self.k)
        for index, metric in enumerate(metrics):
            values, axes = np.linalg.eigh(basis.T @ metric @ basis)
            basis = basis @ axes / np.sqrt(values.clip(1 if index else TINY))
        return replace(self, shape=self.shape @ basis)
