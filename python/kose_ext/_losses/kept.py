"""Gradients that forward made along with the value, which saves backward a pass.

They hang on the small state tensor that forward hands to backward, and are no part of the graph.
Where they are missing, backward makes its own pass, so a compiler or a hook may do as it likes.

Halves cannot be scaled without rounding twice. So they are made for the upstream gradient that the
last call of their kind met, and if that guess is wrong, backward makes its own pass too. The guess
changes no bit of any result.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._ops.operation import Maybe
from .._ops.torch_internals import keeps_graph

_MODERATE = 2.0**64  # float32 holds a scale of this size, and leaves room for its products


def is_moderate(scale: float) -> bool:
    return 1 / _MODERATE < abs(scale) < _MODERATE


@dataclass
class Guess:
    scale: float = 1.0


class Kept(NamedTuple):
    gradients: Sequence[Maybe]
    owed: float  # what they must still be multiplied by, beside the upstream gradient
    guess: Guess | None  # if they are halves,
    made_for: float  # and what it was when they were made
    shapes: Sequence[Sequence[int]]  # unreduced: the sizes and strides of each with its batch first
    defined: Maybe  # unreduced: the entries that did not drop out

    def hang_on(self, state: Tensor) -> None:
        state.kept = self  # type: ignore[attr-defined]


def taken(state: Tensor, upstream: Tensor, wanted: Sequence[bool]) -> tuple[Sequence[Maybe], bool]:
    """The gradients times `upstream`, and True; or any memory that they may be made in, and False."""
    again = keeps_graph()
    kept: Kept | None = vars(state).get("kept") if again else vars(state).pop("kept", None)
    if (
        kept is None
        or (wanted[0] and kept.gradients[0] is None)
        or (wanted[1] and kept.gradients[1] is None)
    ):
        return (None, None), False
    scale = 1.0 if kept.shapes else upstream.item() * kept.owed
    if kept.guess and scale != kept.made_for:
        kept.guess.scale = scale if is_moderate(scale) else 1.0
        return (None, None) if again else kept.gradients, False
    if kept.defined is not None:
        upstream = upstream.where(kept.defined, 0)
    found: list[Maybe] = []
    for k, each in enumerate(kept.gradients):
        if each is not None and wanted[k]:
            each = each.clone() if again else each
            if kept.shapes:
                view = torch.as_strided(each, *kept.shapes[k])
                view.mul_(upstream[..., None, None])
            elif scale != kept.made_for:
                each.mul_(scale)
        found.append(each if wanted[k] else None)
    return found, True
