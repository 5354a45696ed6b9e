"""BFGS from several starts in lockstep.

SciPy's optimisers run one start at a time. Here every round asks for all the starts' points at
once, so that one simulation's random numbers, and one call's overhead, serve them all.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from ..._checks import Floats
from ..objective.link import Link

_LONGEST = 1.5  # the most that one step changes a log or logit
_FIRST_STEP = 0.5  # in units
_TRIALS, _EXPANSION, _CONTRACTION = 12, 4, 0.3  # of a line search
_ARMIJO, _WOLFE = 1e-4, 0.9  # the usual values (Nocedal and Wright, section 3.1)
_STALLS = 3  # steps in a row that gain nothing: in a valley it takes a few to find the way
_LEAST_CURVATURE = 1e-8  # of its terms; less would be rounding
_MERGED = 0.15  # units apart, for two descents to be one

_Evaluation = tuple[float, Floats]  # a loss and its gradient


@dataclass(eq=False)
class Descent:
    """One start's progress. It can be run again, on another sample, from where it got to."""

    w: Floats
    units: Floats
    loss: float = math.inf
    inverse: Floats | None = None  # of the Hessian
    path: list[Floats] = field(default_factory=list)

    def steps(self, link: Link, tolerance: float) -> Generator[Floats, _Evaluation, None]:
        """Yields points, and is sent the loss and gradient at each."""
        self.loss, gradient = yield self.w
        self.path.append(self.w)
        stalls = 0
        while stalls < (_STALLS if len(self.w) > 1 else 1) and math.isfinite(self.loss):
            found = yield from self._line_search(link, gradient, tolerance)
            if found is None:
                return
            w, loss, new_gradient = found
            stalls = stalls + 1 if self.loss - loss < tolerance else 0
            self._learn(w - self.w, new_gradient - gradient)
            self.w, self.loss, gradient = found
            self.path.append(self.w)

    def _line_search(
        self, link: Link, gradient: Floats, tolerance: float
    ) -> Generator[Floats, _Evaluation, tuple[Floats, float, Floats] | None]:
        """For the weak Wolfe conditions, which suit a piecewise-linear loss."""
        direction = self._direction(link, gradient)
        slope, reach = float(gradient @ direction), float(np.abs(direction * ~link.linear).max())
        longest = _LONGEST / reach if reach else math.inf
        length, backtracked, best = min(1.0, longest), False, None
        for _ in range(_TRIALS if slope < 0 else 0):
            trial = link.clip(self.w + length * direction)
            loss, gradient = yield trial
            if loss <= self.loss + _ARMIJO * length * slope:
                best = trial, loss, gradient
                if backtracked or length >= longest or gradient @ direction >= _WOLFE * slope:
                    break
                length = min(_EXPANSION * length, longest)
            elif best or -slope * length < tolerance:
                break
            else:
                length, backtracked = _CONTRACTION * length, True
        return best

    def _direction(self, link: Link, gradient: Floats) -> Floats:
        held = np.where(gradient > 0, self.w <= link.box[0], self.w >= link.box[1])
        free = gradient * ~held
        if self.inverse is not None:
            return -(self.inverse @ free) * ~held
        scaled = self.units * free
        return -_FIRST_STEP * self.units * scaled / (np.abs(scaled).max() or 1)

    def _learn(self, step: Floats, change: Floats) -> None:
        curvature = float(step @ change)
        if not curvature > _LEAST_CURVATURE * np.abs(step * change).sum():
            return
        if self.inverse is None:
            # Too long a step is cut back at once; too short a one stalls in a valley.
            self.inverse = np.diag(self.units**2) * np.square(step / self.units).sum() / curvature
        pulled = self.inverse @ change
        towards = np.outer((1 + change @ pulled / curvature) * step / 2 - pulled, step / curvature)
        self.inverse = self.inverse + towards + towards.T


def descend(
    evaluate: Callable[[Floats, Floats], tuple[Floats, Floats]],
    link: Link,
    descents: list[Descent],
    tolerance: float,
    evaluations: float,
) -> list[Descent]:
    """Runs the descents for at most `evaluations` between them. Returns the distinct ones that
    found a valid point, best first."""
    runs = {each: each.steps(link, tolerance) for each in descents}
    trials = {each: next(run) for each, run in runs.items()}
    visited = np.empty((0, 1 + len(link.lower)))  # a loss, then its point
    while trials and evaluations >= len(trials):
        evaluations -= len(trials)
        units = np.array([each.units for each in trials])
        losses, gradients = evaluate(np.array(list(trials.values())), units)
        losses = np.where(np.isfinite(losses + gradients.sum(1)), losses, math.inf)
        for each, *found in zip(list(trials), losses.tolist(), gradients, strict=True):
            try:
                trials[each] = runs[each].send(tuple(found))
            except StopIteration:
                del trials[each]
        if len(runs) > 1:
            # A descent that comes close to a lower point of another's would only follow it.
            now = np.array([[each.loss, *each.w] for each in runs])
            visited, units = np.concatenate([visited, now]), np.array([each.units for each in runs])
            close = np.abs((visited[:, None, 1:] - now[:, 1:]) / units).max(-1) < _MERGED
            for each in compress(list(runs), (close & (visited[:, :1] < now[:, 0])).any(0)):
                del runs[each]
                trials.pop(each, None)
    return sorted((each for each in runs if each.loss < math.inf), key=lambda each: each.loss)
