"""Gradients that forward made on the CPU along with the value, which saves backward a pass.

They are attributes of the small state tensor that forward hands to backward, and are not in the
autograd graph. If a compiler or a hook loses them, backward makes its own pass.

Backward must multiply them by the upstream gradient, which in float16 or bfloat16 would round
twice. So for those dtypes, forward guesses that the upstream gradient will be that of the last such
call, and multiplies first. If the guess is wrong, backward makes its own pass. After two wrong
guesses in a row, forward stops guessing until the same value comes twice. The guess changes no bit
of any result.
"""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._ops.cpu import State
from .._ops.operation import Maybe
from .._ops.problems import RIESZ, Arrays
from .._ops.torch_internals import keeps_graph
from .arguments import Call
from .tensors import working_dtype

_NONE = None, None, None
# Up to this many points, a pass costs little more than moving its numbers through memory.
_FEW_POINTS = 64


class Keeper:
    """Decides which gradients a plan's forward makes, and in which `dtypes`."""

    def __init__(self, call: Call, wanted: Sequence[bool]) -> None:
        score, (y, x), axes = call.score, call.inputs[:2], call.score.vector_axes()
        n, m, each = y.shape[-1 - axes], x.shape[-1 - axes], score.reduction == "none"
        halves = {a.element_size() == 2 for a, want in zip((y, x), wanted, strict=False) if want}
        # Those of many points wait in float32. Those of few are made again, unless one number is
        # likely to scale them all; so are the CRPS's, whose pass costs no more than a scaling.
        few = n + m <= _FEW_POINTS and not wanted[2]
        is_crps = m * call.d() == 1 and score.family == RIESZ
        keeps = not (few and (len(halves) > 1 or (each and (is_crps or True in halves))))
        self.dtypes = [
            (a.dtype if few else working_dtype(a, a)) if want and keeps else None
            for a, want in zip((y, x), wanted, strict=False)
        ] + [call.dtype if wanted[2] else None]
        self.has_places = bool(score.keep)  # which one number must scale, all alike
        self.given_dtypes = [a.dtype if b else None for a, b in zip((y, x), wanted, strict=False)]
        self.guess, self._scales, self._guesses = 1.0, (1.0, 1.0), few and halves == {True}
        weighted = call.inputs.u is not None or call.inputs.v is not None
        self._has_gaps = each and (score.drops_entries() or weighted)
        arranged = call.gradients(self.dtypes) if each else ()
        self._views: list[Any] = [a if a is None else (a.shape, a.stride()) for a in arranged]

    def keep(self, gradients: Arrays, state: Tensor, found: State, values: Tensor) -> None:
        vars(state)["kept"] = self, gradients, found, ~values.isnan() if self._has_gaps else None

    def scaled(
        self, made: list[Maybe], found: State, defined: Maybe, upstream: Tensor, again: bool
    ) -> tuple[Arrays, bool]:
        scale = 1.0 if self._views else upstream.item() * found.owed
        if self._guesses:
            self.guess = scale if self._scales[1] in (self._scales[0], scale) else math.nan
            self._scales = self._scales[1], scale
            if scale != found.made_for:
                return _NONE if again else made, False
        upstream = upstream if defined is None else upstream.where(defined, 0)
        for k, each in enumerate(made):
            if each is not None:
                each = made[k] = each.clone() if again else each
                if self._views:
                    view = each.as_strided(*self._views[k])
                    view.mul_(upstream[(..., *[None] * (view.dim() - upstream.dim()))])
                elif scale != found.made_for:
                    each.mul_(scale)
        return made, True


def taken(state: Tensor, upstream: Maybe, wanted: Sequence[bool]) -> tuple[Arrays, bool]:
    """The gradients times any `upstream`, and True; or any memory to make them in, and False."""
    again, held = keeps_graph(), vars(state)
    if (kept := held.get("kept") if again else held.pop("kept", None)) is None:
        return _NONE, False
    keeper, gradients, found, defined = kept
    made = list(gradients)
    for k, want in enumerate(wanted):
        if want and made[k] is None:
            return _NONE, False
        made[k] = made[k] if want else None
    if upstream is not None and keeper.has_places:
        alike = len(set(upstream.flatten().tolist())) == 1 and not math.isnan(found.owed)
        upstream = upstream.flatten()[0] if alike else None
    if upstream is None:
        fits = keeper.dtypes[:2] == keeper.given_dtypes
        return made if fits and not again else _NONE, False
    return Keeper.scaled(keeper, made, found, defined, upstream, again)
