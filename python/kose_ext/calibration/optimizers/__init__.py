"""The ways of finding minima: the default, and the paper's two."""

from functools import cached_property
from typing import Any

from ..fisher.kernel import Fisher
from ..inference.minimum import Minimum
from ..objective.objective import Objective
from .adam import Adam, run_adam
from .fixed_sample import FixedSample, run_fixed_sample
from .matching.basins import Matching
from .multistart import multistart

Optimizer = Adam | FixedSample


def check_optimizer(optimizer: Any) -> None:
    if optimizer is not None and not isinstance(optimizer, Optimizer):
        raise TypeError(
            f"optimizer must be kose.Adam(), kose.FixedSample(n) or None, not {optimizer!r}."
        )


class Solver:
    """Finds the minima of one objective. A second call reuses what draws it can."""

    def __init__(self, objective: Objective, seed: int) -> None:
        self.objective, self._seed = objective, seed

    @cached_property
    def _matching(self) -> Matching:
        return Matching(self.objective, self._seed)

    def _default(self) -> list[Minimum]:
        if self.objective.method == "pathwise":
            return multistart(self.objective, self._seed)
        return self._matching.minima(None)

    def minima(self, how: Optimizer | Fisher | None) -> list[Minimum]:
        """In no order."""
        if how is None:
            return self._default()
        if isinstance(how, Fisher):
            return self._matching.minima(how)
        if self.objective.link.integer.any():
            raise ValueError(
                f"{how} follows a gradient, which an integer parameter lacks. Use the default "
                "optimizer."
            )
        if isinstance(how, Adam):
            return [run_adam(how, self.objective, self._seed)]
        return run_fixed_sample(how, self.objective, self._default, self._seed)
