"""A response surface: the model's mean in the kernel's feature space, as a polynomial in θ.

Weighted least squares on monomials b gives μ(θ) = Σ (b(θ)ᵀC)ⱼ μ̂ⱼ, with C the regression's hat
matrix and μ̂ⱼ the mean of point j's draws. The loss is then b(θ)ᵀ A b(θ), with A = C F Cᵀ and F the
runs' products. Each point's residual gives its share of the error in A.

A model with far less spread than the data has a μ too sharp for that. Its losses are then all but
exact, and are regressed themselves.
"""

import functools
import itertools
import math

import numpy as np

from ..._checks import TINY, Floats
from ..data.dependence import covariance_of_mean
from .objective import NOT_ASKED, Derivatives, Replicates
from .runs import Runs
from .target import Sample

_REPLICATES = 32  # groups of points, whose spread measures the noise within 13%
_RANK_TOLERANCE = 1e-10  # whole numbers can take too few values for every power
# Errors of a squared slope, for it to count: the slope itself is then over five of its own. And
# rounding's share of the data's scale.
_MOVING, _ROUNDING = 2.5, 1e-7
_NEARLY_DETERMINISTIC = 0.15  # the model's variance in the feature space, over the data's
_IDLE = 0.05  # of the data's scale: the most that a parameter without effect may seem to have
# A parameter's part in a unit direction is zero if it is within so many of its errors, and those
# are below this size. If they are not, it may well have a part.
_PART_ERRORS, _LARGEST_PART = 3, 0.15
_MOST_LEVERAGE = 0.9  # beyond it, a residual says nothing of a point's noise


def _times(a: Floats, b: Floats) -> Floats:
    """a bᵀ. BLAS would wake threads of its own, and their number could change the sum."""
    return np.einsum("ik,jk->ij", np.ascontiguousarray(a), np.ascontiguousarray(b))


@functools.cache
def _monomials(p: int, degree: int) -> tuple[np.ndarray, Floats]:
    """Their powers (terms, p), and the matrices (p, terms, terms) that differentiate them."""
    factors = (itertools.combinations_with_replacement(range(p), k) for k in range(degree + 1))
    powers = [tuple(each.count(k) for k in range(p)) for each in itertools.chain(*factors)]
    places, slopes = {each: j for j, each in enumerate(powers)}, np.zeros((p, *[len(powers)] * 2))
    for (j, each), k in itertools.product(enumerate(powers), range(p)):
        if each[k]:
            slopes[k, j, places[(*each[:k], each[k] - 1, *each[k + 1 :])]] = each[k]
    return np.array(powers).reshape(len(powers), p), slopes


def principal(replicates: Floats) -> tuple[Floats, Floats, Floats]:
    """The eigenvalues of the mean of symmetric matrices, their errors, and the eigenvectors."""
    values, axes = np.linalg.eigh(replicates.mean(0))
    each = np.einsum("pk,rpq,qk->rk", axes, replicates, axes)
    return values, each.std(0, ddof=1) / math.sqrt(len(each)), axes


def _repelled(replicates: Floats) -> Floats:
    """Noise between two eigenvectors pushes their eigenvalues apart (Lawley, 1956). In a valley
    that can cancel the smaller one, so it is added back."""
    values, errors, axes = principal(replicates)
    variances = (axes.T @ replicates @ axes).var(0, ddof=1) / len(replicates)
    pushes = np.triu(variances, 1) / (np.maximum(np.abs(values), _MOVING * errors) + TINY)
    return replicates + (axes * pushes.sum(1)) @ axes.T


class Surface:
    """Over `offsets` u (points, p), of about unit size. `closeness` weights the points. If
    `anchored`, one more term, ‖u‖⁴, frees the level at the centre from the outer points."""

    def __init__(
        self, runs: Runs, offsets: Floats, closeness: Floats, degree: int, anchored: bool = False
    ) -> None:
        self.runs, self.offsets, self.weights = runs, offsets, closeness * runs.sizes
        self.closeness, self._anchored = closeness, anchored and bool(offsets.size)
        replicates = np.unique(runs.labels, return_inverse=True)[1] % _REPLICATES
        self._by_replicate = np.argsort(replicates, kind="stable")
        self._firsts = np.unique(replicates[self._by_replicate], return_index=True)[1]
        self._powers, self._slopes = _monomials(offsets.shape[1], degree)
        basis = self._basis(offsets)
        moments = _times(basis.T * self.weights, basis.T)
        inverse = np.linalg.pinv(moments, _RANK_TOLERANCE, hermitian=True).astype(float)
        self._hat = _times(inverse, basis) * self.weights
        self._variances = runs.target.sums.at_zero - runs.gram.diagonal()
        self.direct = self._variances.mean() < _NEARLY_DETERMINISTIC * runs.scale
        if self.direct:  # the losses' polynomial is b(θ)ᵀ A b(θ) for an A that pairs it with 1
            reached = np.outer(runs.products.diagonal(), np.arange(len(moments)) == 0)
        else:
            reached = _times(runs.products, self._hat)
        form = _times(self._hat, reached.T)
        self._form = (form + form.T) / 2
        # The mean of b A b over the points. A better fit to the same points has a larger one.
        self.explained = float((self._form * moments).sum() / self.weights.sum())
        # ⟨each point's residual, each coefficient⟩. Fitting shrinks residuals, by their leverage.
        leverage = np.minimum(np.einsum("qg,gq->g", self._hat, basis), _MOST_LEVERAGE)
        self._residuals = (
            (reached - _times(basis, form.T)) / np.sqrt(1 - leverage)[:, None] / (1 + self.direct)
        )

    @functools.cached_property
    def secant(self) -> "Surface":
        """The plane through the same runs. Its slopes are biased, but far less noisy."""
        return self if self.direct else Surface(self.runs, self.offsets, self.closeness, 1)

    def _basis(self, u: Floats) -> Floats:
        values = np.prod(u[..., None, :] ** self._powers, -1)
        radial = np.square(u).sum(-1, keepdims=True) ** 2
        return np.concatenate([values, radial], -1) if self._anchored else values

    def _slopes_at(self, u: Floats) -> Floats:
        """The terms' derivatives, (p, terms)."""
        slopes = self._slopes @ self._basis(u)[: len(self._powers)]
        return np.column_stack([slopes, 4 * (u @ u) * u]) if self._anchored else slopes

    def _jet(self, u: Floats) -> tuple[Floats, Floats, Floats]:
        """The terms, and their first and second derivatives."""
        slopes = self._slopes_at(u)
        bends = np.einsum("kab,lb->kla", self._slopes, slopes[:, : len(self._powers)])
        if self._anchored:
            bends = np.dstack([bends, 4 * (u @ u) * np.eye(len(u)) + 8 * np.outer(u, u)])
        return self._basis(u), slopes, bends

    def _replicates(self, value: Floats, shares: Floats) -> Floats:
        """Values that scatter about this one as independent estimates of it would, given each
        point's share of its error."""
        sums = np.add.reduceat(shares[self._by_replicate], self._firsts)
        return value + len(sums) * (sums - sums.mean(0))

    def _inner(self, a: Floats, b: Floats) -> Floats:
        """Replicates (count, len(a), len(b)) of a A bᵀ."""
        (hat_a, error_a), (hat_b, error_b) = (
            (_times(self._hat.T, each)[..., None], _times(self._residuals, each)[..., None])
            for each in (a, b)
        )
        shares = hat_a * error_b.swapaxes(1, 2) + error_a * hat_b.swapaxes(1, 2)
        return self._replicates(a @ self._form @ b.T, shares)

    @functools.cached_property
    def _fitting_form(self) -> Floats:
        """A is without bias at each θ. But a fit absorbs the noise along ∇μ, so A's minimum is too
        low, and is drawn to wherever the surface is noisiest. This puts that share of it back."""
        runs, origin = self.runs, np.zeros(self.offsets.shape[1])
        if self.direct or not origin.size:
            return self._form
        variances = self._variances / runs.sizes
        noise, slopes = _times(self._hat * variances, self._hat), self._slopes_at(origin)
        lengths, axes = np.linalg.eigh(slopes @ (self._form + noise) @ slopes.T)
        along = np.square(_times(self._residuals, axes.T @ slopes)) / lengths.clip(
            _ROUNDING * runs.scale
        )
        share = (along.sum(1) @ self.weights) / (variances @ self.weights + TINY)
        return self._form + min(1, share) * noise

    def curvature(self, u: Floats) -> Floats:
        """The Hessian of `loss` itself."""
        form, (values, slopes, bends) = self._fitting_form, self._jet(u)
        return 2 * (slopes @ form @ slopes.T + bends @ (form @ values))

    def loss(self, u: Floats) -> tuple[float, Floats]:
        """With its gradient."""
        values, slopes = self._basis(u), self._slopes_at(u)
        pulled = self._fitting_form @ values
        return float(values @ pulled), 2 * slopes @ pulled

    def information(self, u: Floats) -> Floats:
        """Replicates of 2 ⟨∇μ, ∇μ⟩: the Hessian that an exact model would have."""
        if self.direct:
            return self.hessians(u)
        slopes = self._slopes_at(u)
        return _repelled(2 * self._inner(slopes, slopes))

    def unidentified(self, u: Floats, shape: Floats) -> Floats:
        """The directions in which μ does not move beyond the noise, as columns in the coordinates
        shape · u. Each has a part only in the coordinates that it must."""
        each, rounding = self.information(u), _ROUNDING * self.runs.scale
        values, errors, axes = principal(each)
        still = values <= _MOVING * errors + rounding
        along = np.linalg.inv(shape)
        along /= np.linalg.norm(along, axis=0)
        alone = np.einsum("pk,rpq,qk->rk", along, each, along)
        move, error = alone.mean(0), _MOVING * alone.std(0) / math.sqrt(len(each)) + rounding
        idle = (move <= error) & (move + error < _IDLE * self.runs.scale)
        if idle.sum() == still.sum():
            return np.eye(len(u))[:, idle]
        directions = shape @ axes[:, still]
        # Noise turns a direction towards the others, by this much in each replicate.
        turns = (
            shape @ (axes[:, ~still] / values[~still]) @ axes[:, ~still].T @ each @ axes[:, still]
        )
        noise = _PART_ERRORS * turns.std(0) / math.sqrt(len(each))
        largest = _LARGEST_PART * np.linalg.norm(directions, axis=0)
        doubtful = np.where(
            noise < largest, 0, np.copysign(np.maximum(np.abs(directions), largest / 2), directions)
        )
        return np.where(np.abs(directions) < noise, doubtful, directions)

    def hessians(self, u: Floats) -> Floats:
        values, slopes, bends = self._jet(u)
        bending = self._inner(bends.reshape(-1, len(values)), values[None])
        halves = self._inner(slopes, slopes)
        return _repelled(2 * (halves + bending.reshape(halves.shape)))

    def residual_gradients(self, u: Floats) -> Floats:
        """(points, p): what each point's residual would add to the gradient at u, were it the whole
        sample's. They are scaled to the variance of one draw."""
        return 2 * _times(self._residuals, self._slopes_at(u)) * np.sqrt(self.runs.sizes)[:, None]

    def derivatives(self, u: Floats, rate: Floats) -> Derivatives:
        """In other coordinates w, given du/dw."""
        runs, target = self.runs, self.runs.target
        values, slopes = self._basis(u), self._slopes_at(u)
        first = np.concatenate([values[None], rate.T @ slopes])
        at_u, weights = self._inner(first, values[None])[..., 0], _times(first, self._hat.T)
        at_u = at_u + first @ (self._fitting_form - self._form) @ values
        spread = runs.for_draws(weights)
        return Derivatives(
            Replicates(at_u[:, 0], 2 * at_u[:, 1:]),
            rate.T @ self.hessians(u) @ rate,
            target.sums.row_slopes(runs.draws, target.all_rows, spread[0], spread[1:]),
            NOT_ASKED,
            Sample(target, runs.draws, spread[0]),
            target.m * covariance_of_mean(2 * at_u[:, 1:])
            if target.conditional and u.size
            else None,
        )
