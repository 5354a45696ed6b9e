"""Any Python simulator."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import Floats, subseed, whole_number
from .._parallel import run_tasks
from .parameter import Parameter
from .protocol import Request
from .wrapper import Wrapper

__all__ = ["BlackBox"]

_DRAWS_PER_UNKNOWN, _FEWEST_PER_UNKNOWN = 500_000, 2000
_LARGEST_TASK = 4096


class BlackBox(Wrapper):
    """A simulator `simulate(n, rng, **theta)` that returns `n` independent draws, (n,) or (n, d).

    It is given floats (arrays for vector parameters) and a `numpy.random.Generator`, from which it
    should take all its randomness. It is calibrated by differences of the score on common random
    numbers, and `calibrate(executor=...)` spreads its calls over workers.

    Args:
        budget: The most draws that one fit may take; by default 500,000 for each unknown. A small
            budget widens the confidence set by the simulation noise that it leaves.
        parameters: A `Parameter` for each unknown. Other values are passed on as they are.
    """

    decades = 2  # a simulation's cost can grow with its parameters

    def __init__(
        self,
        simulate: Callable[..., Any],
        *,
        budget: int | Parameter | None = None,
        **parameters: Any,
    ) -> None:
        if isinstance(budget, Parameter):  # the simulator has an unknown of that name
            parameters["budget"], budget = budget, None
        super().__init__(simulate, parameters)
        count = max(1, len(self._unknowns))
        self._budget = _DRAWS_PER_UNKNOWN * count
        if budget is not None:
            self._budget = whole_number("budget", budget, least=_FEWEST_PER_UNKNOWN * count)

    @property
    def budget(self) -> int | None:
        return self._budget

    def has_jacobian(self, trial: Request) -> bool:
        return False

    def _run(self, point: Floats, n: int, seed: int) -> Floats:
        theta = {k: v.copy() if v.ndim else float(v) for k, v in self._by_name(point).items()}
        try:
            output = self._simulate(n, np.random.default_rng(seed), **self._fixed, **theta)
        except Exception as error:
            raise self._failure(point, error) from error
        try:
            draws = np.asarray(output.detach().cpu() if isinstance(output, Tensor) else output)
            draws = draws.astype(float, casting="unsafe" if draws.dtype == object else "same_kind")
        except (TypeError, ValueError) as error:
            raise TypeError(f"The simulator must return an array of numbers: {error}") from None
        self._check_shape(draws.shape, n)
        return draws.reshape(n, -1)

    def draw(self, request: Request) -> Tensor:
        # The tasks depend on n alone, so the workers cannot change the result. At least eight keep
        # far-apart rows independent even where the simulator's use of `rng` drifts with theta.
        size = min(_LARGEST_TASK, max(4, request.n // 8))
        shares = [
            (min(size, request.n - first), subseed(request.seed, "task", first))
            for first in range(0, request.n, size)
        ]
        jobs = [(point, *share) for point in request.points for share in shares]
        parts = []
        for part in run_tasks(self._run, jobs, request.executor):
            parts.append(part)
            request.advance(len(part))
        if len({part.shape[1] for part in parts}) > 1:
            raise ValueError("The simulator must return the same number of columns at every call.")
        draws = np.concatenate(parts).reshape(len(request.points), request.n, -1)
        return torch.from_numpy(draws).to(request.device)
