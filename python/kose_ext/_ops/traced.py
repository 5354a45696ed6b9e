"""The way into a compiled graph. It imports Dynamo, so only code being compiled imports it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .registry import OPERATIONS


@torch.compiler.allow_in_graph
def apply_in_graph(name: str, *arguments: Any) -> Sequence[Tensor]:
    """Dynamo cannot trace a Function that has a `jvp`, but the stage after it can."""
    return OPERATIONS[name]._transformable.apply(*arguments)
