"""The end of one stage of a regression: a surface, its minimum, and what is known there."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...._checks import TINY, Floats
from ...inference.minimum import Minimum
from ...inference.misfit import Misfit, misfit
from ...inference.sandwich import Sandwich
from ...objective.objective import Derivatives, Objective
from ...objective.surface import Surface, principal
from .design import Design

_LONGEST_STEP, _INTERIOR = 0.8, 0.6  # of the design's radius
_SIGNIFICANT = 2  # standard errors of its own, for a curvature to count
_VOTERS, _HALVINGS = 3, 4  # the nearest points, which say if a step's end is valid
_LEAST_PART = 0.05  # of a unit direction: enough to count
_ON_BOUND = 1e-3  # of the radius: the solver stops a little short of a bound
_ROUGH = 1.5  # standard errors of misfit, which widening the set may not make up for
_LONGEST_DIFFERENCE = 0.4  # in the link's units, for any differences near the minimum


def _lowest(surface: Surface, design: Design) -> Floats:
    """The surface's minimum within the trust region and the bounds. A doubtful curvature is raised
    to a safe positive one, so that noise alone leads nowhere."""
    from scipy import optimize

    origin = np.zeros(len(design.centre))
    curvatures, errors, axes = principal(surface.hessians(origin))
    safe = np.maximum(np.abs(curvatures), _SIGNIFICANT * errors)
    if not (safe > 0).all():
        return origin
    # In v, the damped loss is about ½ ‖v‖², and the trust region's narrowest radius about 1.
    size, base = float(safe.min()), surface.loss(origin)[0]
    to_u = axes * np.sqrt(size / safe)
    damping = np.maximum(0, 1 - (to_u.T @ surface.curvature(origin) @ to_u).diagonal() / size)

    def loss(v: Floats) -> tuple[float, Floats]:
        value, gradient = surface.loss(to_u @ v)
        return (value - base) / size + float(
            damping @ v**2
        ) / 2, gradient @ to_u / size + damping * v

    # Bounds beyond the design's reach are left out.
    rows = np.concatenate([design.shape, -design.shape]) @ to_u
    low, high = design.link.box
    room = np.concatenate([high - design.centre, design.centre - low])
    near = room < np.tile(np.linalg.norm(design.shape, axis=1), 2)
    limits = {
        "type": "ineq",
        "fun": lambda v: [_LONGEST_STEP**2 - np.square(to_u @ v).sum(), *(room - rows @ v)[near]],
        "jac": lambda v: np.vstack([-2 * to_u @ v @ to_u, -rows[near]]),
    }
    found = optimize.minimize(loss, origin, jac=True, method="SLSQP", constraints=limits)
    u = to_u @ np.nan_to_num(found.x)
    return u / max(1.0, float(np.linalg.norm(u)) / _LONGEST_STEP)


def _is_valid(surface: Surface, design: Design, u: Floats) -> bool:
    invalid = design.offsets(surface.runs.invalid)
    distances = np.square(np.concatenate([invalid, surface.offsets]) - u).sum(1)
    return bool(2 * (np.argsort(distances, kind="stable")[:_VOTERS] < len(invalid)).sum() < _VOTERS)


@dataclass(frozen=True)
class Stage:
    design: Design
    surface: Surface
    u: Floats
    derivatives: Derivatives
    sandwich: Sandwich
    misfit: Misfit  # along each parameter, each of the design's axes, and its radius
    blocked: bool  # whether invalid points cut the step short

    @classmethod
    def of(cls, surface: Surface, design: Design) -> "Stage":
        moving, offsets = bool(design.centre.size), surface.offsets
        u = wanted = _lowest(surface, design) if moving else design.centre
        for _ in range(_HALVINGS * moving):
            if not _is_valid(surface, design, u):
                u = u / 2
        found, dependence = surface.derivatives(u, design.rate), surface.runs.target.dependence
        sandwich = Sandwich.of(
            found, design.shape, dependence, surface.unidentified(u, design.shape)
        )
        orders = np.column_stack([offsets @ design.shape.T, offsets, np.square(offsets).sum(1)])
        missed = misfit(surface, u, orders) if moving else Misfit(np.zeros(1), 0)
        return cls(design, surface, u, found, sandwich, missed, u is not wanted)

    @property
    def w(self) -> Floats:
        w, reach = self.design.at(self.u), _ON_BOUND * np.linalg.norm(self.design.shape, axis=1)
        low, high = self.design.link.box
        return np.where(w < low + reach, low, np.where(w > high - reach, high, w))

    @property
    def step(self) -> float:
        return float(np.linalg.norm(self.u))

    @property
    def gain(self) -> float:
        return self.surface.loss(0 * self.u)[0] - self.surface.loss(self.u)[0]

    @property
    def interior(self) -> bool:
        return self.step < _INTERIOR and not self.blocked

    @property
    def error(self) -> float:
        """The Hessian's worst relative error, or the number of flat directions if there are any."""
        return self.sandwich.flat.shape[1] or self.sandwich.worst_error

    @property
    def noise_ratio(self) -> float:
        return self.sandwich.noise_ratio(self.derivatives.replicates.gradients)

    def measure(self, w: Floats) -> Derivatives | None:
        """None beyond the design."""
        u = self.design.rate @ (w - self.design.centre)
        return self.surface.derivatives(u, self.design.rate) if u @ u <= 1 else None

    def _rounding(self) -> Floats:
        """The step to whole values of any relaxed integers, which the other parameters follow."""
        link, whole = self.design.link, self.design.link.integer
        steps, spread = (
            link.locate(link.rounded(link.theta(self.w))) - self.w,
            self.sandwich.covariance[:, whole],
        )
        return np.where(whole, steps, spread @ np.linalg.pinv(spread[whole]) @ steps[whole])

    def minimum(self, objective: Objective, free: np.ndarray, path: Floats) -> Minimum:
        """In all the parameters, of which the surface has the `free` ones."""
        sandwich, replicates, (significance, missed) = (
            self.sandwich,
            self.derivatives.replicates,
            self.misfit,
        )
        noise, rounding = sandwich.noise(replicates.gradients), self._rounding()
        # More errors: what the polynomial misses, rounding, and the step that damping held back.
        lag = (
            self.design.link.clip(self.w - sandwich.inverse @ replicates.gradients.mean(0)) - self.w
        )
        noise += np.outer(lag, lag)
        # A curvature lost in noise has its axis known only roughly: any parameter may have a part.
        if sandwich.flat.shape[1] > sandwich.unidentified.shape[1]:
            parts = np.copysign(np.maximum(np.abs(sandwich.flat), _LEAST_PART), sandwich.flat)
            sandwich = replace(sandwich, flat=np.linalg.qr(parts)[0])
        noise = (
            noise
            + missed**2 * sandwich.covariance / max(1, len(noise))
            + np.outer(rounding, rounding)
        )
        by_parameter = significance[: len(noise)]
        rough = (by_parameter == by_parameter.max(initial=-math.inf)) & (missed > _ROUGH)
        inside, link = (
            np.eye(objective.p)[:, free],
            objective.link.with_part(free, self.design.link),
        )
        w = link.clip(np.where(free, inside @ (self.w + rounding), link.locate(path[-1])))
        lengths = np.minimum(objective.step_length * sandwich.deviations, _LONGEST_DIFFERENCE)
        steps = np.hstack([sandwich.axes * lengths, _LONGEST_DIFFERENCE * sandwich.unidentified])
        draws = int(self.surface.runs.sizes.sum())
        return Minimum(
            w=w,
            stencil=link.stencil(w, inside @ steps @ inside.T + np.diag(~free * TINY)),
            loss=float(replicates.losses.mean()),
            loss_error=replicates.loss_error,
            # Σ̂ errs with the Hessian, so a standard error errs half as much as either.
            sandwich=replace(sandwich, inverse_error=sandwich.inverse_error / 2).within(inside),
            row_gradients=self.derivatives.row_gradients @ inside.T,
            sample=self.derivatives.sample,
            noise=inside @ noise @ inside.T,
            noise_dof=len(replicates.losses) - 1,
            noise_ratio=self.noise_ratio,
            hessian_draws=draws,
            gradient_draws=draws,
            converged=self.interior,
            met_invalid=self.blocked,
            path=path,
            rough=inside @ rough > 0,
            surface=self.measure,
        )
