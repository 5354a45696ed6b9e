"""What the built-in models share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import Floats
from .parameter import Support, Unknown, built_in_argument
from .protocol import Request, Simulator, describe


class BuiltIn(Simulator):
    """A model whose arguments are each one number or unknown, with a known support."""

    def __init__(self, **arguments: tuple[Any, Support]) -> None:
        self._given = {name: value for name, (value, _) in arguments.items()}
        self._supports = {name: support for name, (_, support) in arguments.items()}
        self._arguments = {name: built_in_argument(name, *each) for name, each in arguments.items()}
        self._unknowns = tuple(a for a in self._arguments.values() if isinstance(a, Unknown))

    def _values(self, points: Floats) -> list[Floats]:
        """Each argument at each point. The unknowns among them are the first columns."""
        columns = iter(points.T)
        return [
            next(columns) if isinstance(argument, Unknown) else np.full(len(points), argument)
            for argument in self._arguments.values()
        ]

    def _of_unknowns(self, each: Sequence[Any]) -> list[Any]:
        """Of one item for each argument, those that belong to the unknown ones."""
        pairs = zip(each, self._arguments.values(), strict=True)
        return [item for item, argument in pairs if isinstance(argument, Unknown)]

    def _check(self, point: Floats) -> None:
        for (name, support), value in zip(
            self._supports.items(), self._values(point[None]), strict=True
        ):
            support.check(name, float(value[0]))

    def __repr__(self) -> str:
        return describe(self, self._given)


class ClosedForm(BuiltIn):
    """A built-in model that writes out its own derivatives."""

    def _formula(self, request: Request, derivatives: bool) -> tuple[Tensor, Sequence[Tensor]]:
        """Draws (points, n, d) and, if asked, their derivative in each argument."""
        raise NotImplementedError

    def _tensors(self, request: Request, dtype: torch.dtype) -> list[Tensor]:
        """Each argument, shaped (points, 1, 1)."""
        values = torch.from_numpy(np.stack(self._values(request.points)))
        return list(values.to(request.device, dtype)[..., None, None])

    def draw(self, request: Request) -> Tensor:
        return self._formula(request, False)[0]

    def draw_with_jacobian(self, request: Request) -> tuple[Tensor, Tensor]:
        draws, derivatives = self._formula(request, True)
        return draws, torch.stack(
            [each.expand_as(draws) for each in self._of_unknowns(derivatives)], 1
        )


def generator(request: Request) -> torch.Generator:
    return torch.Generator(request.device).manual_seed(request.seed)


def random_words(request: Request) -> Tensor:
    """(n, 1) uniform 32-bit words, the k-th of each run from the k-th of its equal strata."""
    words = torch.randint(
        2**32, (request.n, 1), generator=generator(request), device=request.device
    )
    if request.strata:
        firsts = torch.arange(request.strata, device=request.device) << 32
        words = ((words.view(-1, request.strata) + firsts) // request.strata).view(-1, 1)
    return words
