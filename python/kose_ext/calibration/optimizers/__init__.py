"""The ways of finding minima: the default, and the paper's two."""

from typing import Any

from ..inference.minimum import Minimum
from ..objective.objective import Objective
from .adam import Adam, run_adam
from .default import run_default
from .fixed_sample import FixedSample, run_fixed_sample

Optimizer = Adam | FixedSample


def check_optimizer(optimizer: Any) -> None:
    if optimizer is not None and not isinstance(optimizer, Optimizer):
        raise TypeError(
            f"optimizer must be kose.Adam(), kose.FixedSample(n) or None, not {optimizer!r}."
        )


def minimise(objective: Objective, optimizer: Optimizer | None, seed: int) -> list[Minimum]:
    if optimizer is not None and objective.link.integer.any():
        raise ValueError(
            f"{optimizer} follows a gradient, which an integer parameter lacks. Use the default "
            "optimizer."
        )
    if isinstance(optimizer, Adam):
        return [run_adam(optimizer, objective, seed)]
    if isinstance(optimizer, FixedSample):
        return run_fixed_sample(optimizer, objective, seed)
    return run_default(objective, seed)
