"""What the calibration asks of a simulator."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._checks import Floats, seed_or_fresh, subseed, whole_number
from .._parallel import Advance, no_progress
from .parameter import Support, Unknown, as_point, built_in_argument

CPU = torch.device("cpu")

# Takes draws (..., n, d). Gives their losses (...) and the gradients of those in the draws.
Score = Callable[[Tensor], Sequence[Tensor]]


class Request(NamedTuple):
    """`n` draws at each of several parameter points, all on the same random numbers."""

    points: Floats  # (points, p)
    n: int
    seed: int
    device: torch.device = CPU
    executor: Executor | None = None
    advance: Advance = no_progress  # for a simulator slow enough to report its draws as they come
    exploring: bool = False  # the points are the search's guesses, and may make no sense


def to_numpy(tensor: Tensor) -> Floats:
    return tensor.detach().cpu().numpy().astype(float, copy=False)


def pull_back(upstream: Tensor, jacobian: Tensor, replicates: int) -> Floats:
    """Σ upstream · jacobian within each replicate: (points, replicates, p) from (points, n, d) and
    (points, p, n, d)."""
    jacobian = jacobian.reshape(*jacobian.shape[:2], replicates, -1)
    upstream = upstream.reshape(len(jacobian), 1, replicates, -1)
    if jacobian.device == CPU:  # NumPy's sums do not depend on the number of threads
        return (jacobian.numpy() * upstream.numpy()).sum(-1).transpose(0, 2, 1).astype(float)
    return to_numpy((jacobian * upstream).sum(-1).transpose(1, 2))


class Simulator:
    """The base of every model."""

    _unknowns: tuple[Unknown, ...]
    _pathwise: bool = True  # whether `_draw_with_jacobian` exists
    _cheap_jacobian: ClassVar[bool] = True  # whether it costs about as little as a gradient
    _budget: int | None = None  # of draws, for one fit
    _decades: ClassVar[float] = 3  # how far from the start the search may look

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of the unknowns, in the order of a fit's matrices."""
        return tuple(unknown.name for unknown in self._unknowns)

    def sample(
        self,
        n: int,
        theta: Mapping[str, Any] | None = None,
        *,
        seed: int | None = None,
        device: torch.device | str | None = None,
    ) -> Tensor:
        """`n` independent draws, of shape (n,) or (n, d), given a value for each unknown by
        name."""
        point = as_point(self.parameter_names, {} if theta is None else theta)
        self._check(point)
        seed = subseed(seed_or_fresh(seed), "sample")
        request = Request(point[None], whole_number("n", n), seed, torch.device(device or CPU))
        draws = self._draw(request)[0]
        return draws[:, 0] if self._scalar(draws) else draws

    def _check(self, point: Floats) -> None:
        for unknown, value in zip(self._unknowns, point, strict=True):
            Support(unknown.lower, unknown.upper, closed=True).check(unknown.name, value)

    def _scalar(self, draws: Tensor) -> bool:
        return draws.shape[-1] == 1

    def _guess(self, data: Floats) -> Floats:
        """A rough value for each unknown from data (m, d), or NaN."""
        return np.full(len(self._unknowns), np.nan)

    def _draw(self, request: Request) -> Tensor:
        """(points, n, d). A point where the simulator is invalid gives NaN."""
        raise NotImplementedError

    def _draw_with_jacobian(self, request: Request) -> tuple[Tensor, Tensor]:
        """The same draws, and their derivatives (points, p, n, d) in the parameters."""
        raise NotImplementedError

    def _gradients(self, request: Request, replicates: int, score: Score) -> tuple[Floats, Floats]:
        """Losses (points, replicates) and gradients (points, replicates, p) of equal shares of
        the draws."""
        draws, jacobian = self._draw_with_jacobian(request)
        losses, upstream = score(draws.reshape(len(draws), replicates, -1, draws.shape[-1]))
        return to_numpy(losses), pull_back(upstream, jacobian, replicates)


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

    def _draw(self, request: Request) -> Tensor:
        return self._formula(request, False)[0]

    def _draw_with_jacobian(self, request: Request) -> tuple[Tensor, Tensor]:
        draws, derivatives = self._formula(request, True)
        return draws, torch.stack(
            [each.expand_as(draws) for each in self._of_unknowns(derivatives)], 1
        )


def generator(request: Request) -> torch.Generator:
    return torch.Generator(request.device).manual_seed(request.seed)


def describe(model: Simulator, arguments: Mapping[str, Any], *leading: str) -> str:
    parts = [*leading, *(f"{name}={value!r}" for name, value in arguments.items())]
    return f"{type(model).__name__}({', '.join(parts)})"


def prefixed(prefix: str, model: Simulator) -> tuple[Unknown, ...]:
    return tuple(each._replace(name=f"{prefix}.{each.name}") for each in model._unknowns)
