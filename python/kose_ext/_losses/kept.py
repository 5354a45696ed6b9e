"""Gradients that forward made along with the value, which saves backward a pass.

They hang on the small state tensor that forward hands to backward, and are no part of the graph.
Where they are missing, backward makes its own pass, so a compiler or a hook may do as it likes.

Halves cannot be scaled without rounding twice. So they are made for the upstream gradient that the
last call of their kind met, and if that guess is wrong, backward makes its own pass too. The guess
changes no bit of any result.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from .._ops.operation import Maybe
from .._ops.torch_internals import keeps_graph

_NONE = None, None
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
    views: Sequence[Any]  # unreduced: the sizes and strides of each, arranged
    defined: Maybe  # unreduced: the entries that did not drop out

    def hang_on(self, state: Tensor) -> None:
        state.kept = self  # type: ignore[attr-defined]


def taken(state: Tensor, upstream: Tensor, wanted: Sequence[bool]) -> tuple[Sequence[Maybe], bool]:
    """The gradients times `upstream`, and True; or any memory that they may be made in, and False."""
    again, held = keeps_graph(), vars(state)
    if (kept := held.get("kept") if again else held.pop("kept", None)) is None:
        return _NONE, False
    (to_y, to_x), owed, guess, made_for, views, defined = kept
    if (wanted[0] and to_y is None) or (wanted[1] and to_x is None):
        return _NONE, False
    found, scale = (
        [to_y if wanted[0] else None, to_x if wanted[1] else None],
        1.0 if views else upstream.item() * owed,
    )
    if guess and scale != made_for:
        guess.scale = scale if is_moderate(scale) else 1.0
        return _NONE if again else found, False
    if again or views or scale != made_for:
        upstream = upstream if defined is None else upstream.where(defined, 0)
        for k, each in enumerate(found):
            if each is not None:
                each = found[k] = each.clone() if again else each
                if views:
                    each.as_strided(*views[k]).mul_(upstream[..., None, None])
                elif scale != made_for:
                    each.mul_(scale)
    return found, True
