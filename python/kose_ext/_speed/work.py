"""The work that each CPU algorithm counts for a call, by which csrc/cpu/choice.cpp chooses."""

import torch

from .._lib.structs import Context, Slots
from .._ops.cpu import Cpu
from .._ops.problems import Arrays, Inputs, Score
from .._ops.scores import ScoreCall, addresses_of


def prepared(
    kernels: Cpu, score: Score, inputs: Inputs, gradients: Arrays
) -> tuple[ScoreCall, Slots]:
    """The arguments of `Cpu.score`, for a reduced loss."""
    state = torch.empty(Cpu.state_size(inputs, score), dtype=torch.float64)
    arrays = Slots(*inputs, *gradients)._replace(state=state, values=torch.empty(()))
    return ScoreCall(kernels.module, score, arrays), arrays


def work_of(kernels: Cpu, call: ScoreCall, arrays: Slots) -> list[list[float]]:
    """Each algorithm's counts of work, which are empty where it cannot be used."""
    return kernels.module.score_work(
        Context(call.is_double, 1), call.prepared, addresses_of(arrays)
    )
