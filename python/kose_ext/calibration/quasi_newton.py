"""BFGS from several starts in lockstep.

SciPy's optimisers run one start at a time. Here every round asks for all the starts' points at
once, so that one simulation's random numbers, and one call's overhead, serve them all.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, field

import numpy as np

from .._checks import Floats
from .chart import Chart

_LONGEST = 1.5  # the most that one step changes a log or logit
_TRIALS = 12  # of a line search


@dataclass
class Descent:
    """One start's progress. It can be run again, on another sample, from where it got to."""

    w: Floats
    units: Floats
    loss: float = math.inf
    inverse: Floats | None = None  # of the Hessian
    path: list[Floats] = field(default_factory=list)

    def steps(
        self, chart: Chart, tolerance: float
    ) -> Generator[Floats, tuple[float, Floats], None]:
        """Yields points, and is sent the loss and gradient at each."""
        self.loss, gradient = yield self.w
        self.path.append(self.w)
        stalls = 0
        while stalls < 3 and math.isfinite(self.loss):
            direction = self._direction(chart, gradient)
            slope = float(gradient @ direction)
            if not slope < 0:
                return
            reach = float(np.abs(direction * ~chart.linear).max())
            longest = _LONGEST / reach if reach else math.inf

            # The weak Wolfe conditions by bisection, which suits a piecewise-linear loss.
            low, high, length, best = 0.0, math.inf, min(1.0, longest), None
            for _ in range(_TRIALS):
                trial = chart.clip(self.w + length * direction)
                loss, new_gradient = yield trial
                if loss <= self.loss + 1e-4 * length * slope:
                    low, best = length, (trial, loss, new_gradient)
                    if (
                        new_gradient @ direction >= 0.9 * slope
                        or length >= longest
                        or high < math.inf
                    ):
                        break
                else:
                    high = length
                    if best or -slope * length < tolerance:
                        break
                length = min(4 * length, longest) if high == math.inf else low + 0.3 * (high - low)
            if best is None:
                return
            trial, loss, new_gradient = best
            stalls = stalls + 1 if self.loss - loss < tolerance else 0
            self._learn(trial - self.w, new_gradient - gradient)
            self.w, self.loss, gradient = best
            self.path.append(self.w)

    def _direction(self, chart: Chart, gradient: Floats) -> Floats:
        held = np.where(gradient > 0, self.w <= chart.box[0], self.w >= chart.box[1])
        free = gradient * ~held
        if self.inverse is not None:
            return -(self.inverse @ free) * ~held
        scaled = self.units * free
        return -0.5 * self.units * scaled / (np.abs(scaled).max() or 1)

    def _learn(self, step: Floats, change: Floats) -> None:
        curvature = float(step @ change)
        if not curvature > 1e-8 * np.abs(step * change).sum():
            return
        if self.inverse is None:
            # Too long a step is cut back at once; too short a one stalls in a valley.
            self.inverse = np.diag(self.units**2) * np.square(step / self.units).sum() / curvature
        pulled = self.inverse @ change
        towards = (0.5 * (1 + change @ pulled / curvature) * step - pulled)[:, None] * (
            step / curvature
        )
        self.inverse = self.inverse + towards + towards.T


def descend(
    slopes: Callable[[Floats, Floats], tuple[Floats, Floats]],
    chart: Chart,
    descents: list[Descent],
    tolerance: float,
    evaluations: float,
) -> list[Descent]:
    """Runs the descents for at most `evaluations` between them. Returns the distinct ones that
    found a valid point, best first."""
    runs = [(each, each.steps(chart, tolerance)) for each in descents]
    pending = [(each, run, next(run)) for each, run in runs]
    while pending and evaluations >= len(pending):
        evaluations -= len(pending)
        losses, gradients = slopes(
            np.array([p[2] for p in pending]), np.array([p[0].units for p in pending])
        )
        losses = np.where(np.isfinite(losses + gradients.sum(1)), losses, math.inf)
        going = []
        for (each, run, _), loss, gradient in zip(pending, losses.tolist(), gradients, strict=True):
            try:
                going.append((each, run, run.send((loss, gradient))))
            except StopIteration:
                continue
        descents = _distinct(descents)
        pending = [item for item in going if any(item[0] is each for each in descents)]
    return descents


def _distinct(descents: list[Descent]) -> list[Descent]:
    """Drops each that has come close to a better one."""
    ranked = sorted((each for each in descents if each.loss < math.inf), key=lambda each: each.loss)
    if len(ranked) < 2:
        return ranked
    points, units = np.array([each.w for each in ranked]), np.array([each.units for each in ranked])
    close = np.abs((points[:, None] - points) / units).max(-1) < 0.15
    return [each for k, each in enumerate(ranked) if not close[k, :k].any()]
