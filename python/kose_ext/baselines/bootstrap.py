"""The MMD posterior bootstrap (Dellaporta, Knoblauch, Damoulas and Briol, 2022)."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from .._checks import Floats, confidence_level, seed_or_fresh, subseed, whole_number
from ..calibration.chart import Chart
from ..calibration.diagnostics import COMPETING
from ..calibration.objective import Ledger, Objective
from ..calibration.quasi_newton import Descent, descend
from ..calibration.run import quiet_fit
from ..calibration.scoring import Target
from ..kernels import Gaussian, Kernel
from ..models.base import Simulator
from .candidates import gather
from .result import Posterior

__all__ = ["posterior_bootstrap"]

_DRAWS_PER_TASK = 10


@dataclass(frozen=True)
class _Resampler:
    kind: type[Objective]
    model: Simulator
    data: Floats
    kernel: Kernel
    device: torch.device
    starts: Sequence[tuple[Chart, Floats, Floats]]  # a chart, a minimum in it, its inverse Hessian
    n: int

    def _minimise(self, objective: Objective, seed: int) -> Floats:
        target, p = objective.target, objective.p
        weights = np.random.default_rng(seed).dirichlet(np.ones(target.m))
        data, found = (target.full, torch.from_numpy(weights).to(self.device)), []
        for chart, w, inverse in self.starts:

            def slopes(
                points: Floats, units: Floats, chart: Chart = chart
            ) -> tuple[Floats, Floats]:
                return objective.slopes(chart, points, units, self.n, seed, data)

            start, tolerance = (
                Descent(w, np.ones(p), inverse=inverse),
                1e-3 * target.scale / target.m,
            )
            found += [
                (end.loss, chart.theta(end.w))
                for end in descend(slopes, chart, [start], tolerance, 15 * p)
            ]
        if not found:
            raise ValueError(
                "The simulator's output is invalid at the fitted parameters. Mend it there."
            )
        return min(found, key=lambda each: each[0])[1]

    def __call__(self, seeds: Sequence[int]) -> Floats:
        objective = self.kind(self.model, Target(self.data, self.kernel, self.device), Ledger())
        with np.errstate(all="ignore"):
            return np.array([self._minimise(objective, seed) for seed in seeds])


def posterior_bootstrap(
    model: Simulator,
    data: Any,
    kernel: Kernel = Gaussian(),
    *,
    draws: int = 200,
    n: int | None = None,
    level: float = 0.95,
    seed: int | None = None,
    device: torch.device | str | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Posterior:
    """For each draw, weights the observations by Dirichlet(1, …, 1) and minimises the score.

    Each minimisation starts from every competing minimum that `calibrate` finds, and keeps the
    best.

    Args:
        n: Simulated draws behind each minimisation; by default four times the observations, and at
            least 1,000. Their noise widens the posterior a little.
    """
    seed, level, count = (
        seed_or_fresh(seed),
        confidence_level(level),
        whole_number("draws", draws, 2),
    )
    evidence = quiet_fit(
        model, data, kernel, seed=seed, device=device, executor=executor, progress=False
    )._evidence
    assert evidence is not None
    target = evidence.objective.target
    starts = [
        (each.minimum.chart, each.minimum.w, each.sandwich.mover)
        for each in evidence.outcomes
        if each.minimum.p_value > COMPETING
    ]
    n = whole_number("n", max(1000, 4 * target.m) if n is None else n, 2)
    task = _Resampler(
        type(evidence.objective), model, target.data, target.scorer.kernel, target.device, starts, n
    )
    seeds = [subseed(seed, "bootstrap", k) for k in range(count)]
    jobs = [(seeds[k : k + _DRAWS_PER_TASK],) for k in range(0, count, _DRAWS_PER_TASK)]
    points = gather(task, jobs, "Posterior bootstrap", executor, progress)
    return Posterior(model.parameter_names, level, "posterior bootstrap", points)
