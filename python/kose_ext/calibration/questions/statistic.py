"""A statistic of a scenario's draws, and its mean or quantile at any values of the parameters."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import Floats, subseed
from ...models.columns import Names, order_of
from ...models.failures import Tally
from ...models.parallel import NO_PROGRESS, Progress
from ...models.protocol import Request
from ..core.observed import Observed
from ..report.record import Record
from .propagation import Sampled
from .scenario import Scenario

Statistic = Callable[[Tensor], Any]

SECTIONS = 20  # independent parts of the draws, whose spread measures their noise within 16%
_HELD_AT_ONCE, _MOST_KEPT = 2**18, 2**21  # draws in one call, and numbers at a point for a quantile
_BLOCKS = 1.4  # each block of draws brings their number to so many times what it was


class _Named(Tensor):
    """Draws whose columns can also be taken by name. Whatever is made of them is a plain tensor."""

    places: dict[str, int]
    __torch_function__ = torch.nn.Parameter.__torch_function__

    def __getitem__(self, key: Any) -> Tensor:
        if not isinstance(key, str):
            return super().__getitem__(key)
        rows = self.reshape(len(self), -1)
        if key in self.places:
            return rows[:, self.places[key]]
        if parts := [k for name, k in self.places.items() if name.startswith(f"{key}[")]:
            return rows[:, parts]
        raise KeyError(f"The draws have no column {key!r}. Their columns are {list(self.places)}.")


@dataclass
class Running:
    """Where the draws for one question are made, and their count."""

    seed: int
    device: torch.device
    executor: Executor | None
    progress: Progress = NO_PROGRESS
    tallies: list[Tally] = field(default_factory=list)
    draws: int = 0


class Quantity:
    """The statistic of one scenario. `places` are those of its model's among a point's values."""

    def __init__(
        self, record: Record, scenario: Scenario, places: np.ndarray, statistic: Statistic | None
    ) -> None:
        self.scenario, self._model, self._places = scenario, scenario.model, places
        self._columns, self._fitted_names = record.form.columns, record.form.outputs
        self._statistic, self.names, self.shape = statistic, Names(), tuple[int, ...]()
        self.is_share = statistic is not None  # whether it has given nothing but 0 and 1
        self.endless = False  # whether a queue was overloaded, so that infinity is an answer

    def _same_outputs(self, names: Names) -> bool:
        """As the model had that was fitted to the data's columns."""
        return not names or names == self._fitted_names

    def _shown(self, draws: Tensor) -> Tensor:
        """In the data's order of columns, where the model has their names."""
        own, data = self._model.output_names or (), self._columns or ()
        if own and set(own) == set(data):
            draws, own = draws[:, order_of(own, data)], data
        self.names = data if len(data) == draws.shape[1] and self._same_outputs(own) else own
        named = self._model.shaped(draws.double()).as_subclass(_Named)
        named.places = {name: k for each in (own, self.names) for k, name in enumerate(each)}
        return named

    def _values(self, draws: Tensor) -> Floats:
        """(n, outputs), or NaN for an invalid point."""
        found: Any = self._shown(draws)
        if self._statistic is not None:
            found = self._statistic(found)
        values = np.asarray(found.detach().cpu() if isinstance(found, Tensor) else found)
        if values.shape[:1] != draws.shape[:1] or values.dtype.kind not in "biuf":
            raise ValueError(
                f"Given {len(draws)} draws, the statistic returned {values.dtype} of shape "
                f"{values.shape}. It must give a number for each draw, as `lambda wait: wait > 20` "
                "does. The prediction is their mean."
            )
        self.is_share &= bool(((values == 0) | (values == 1)).all())
        self.shape = values.shape[1:]
        if self._statistic is not None:
            self.names = ()
        values = values.reshape(len(values), -1).astype(float)
        endless = bool(self._model.why_invalid and draws.isinf().any())
        self.endless |= endless
        return values if endless or draws.isfinite().all() else values + np.nan

    def placed(self, points: Floats) -> Floats:
        return self.scenario.placed(points[..., self._places])

    def drawn(
        self, runs: Running, row: int, placed: Floats, n: int, seed: int, apart: bool = False
    ) -> Floats:
        """(points, n, outputs), on common random numbers unless `apart`. It raises
        FloatingPointError if no point has ever been simulated."""
        model, rows = Observed(self._model), self.scenario.row(row)
        request = Request(placed, n, seed, runs.device, runs.executor, runs.progress)
        request = request._replace(tallies=runs.tallies, conditions=rows)
        runs.draws += n * len(placed)
        runs.progress.advance(n * len(placed) * (model.budget is None))
        draws = (model.draw_apart if apart else model.draw)(request).cpu()
        return np.array([self._values(each) for each in draws])


def _quantile(values: Floats, share: float, axes: Any) -> Floats:
    """Interpolating between infinities would give NaN."""
    return np.quantile(values, share, axes, method="lower" if np.isinf(values).any() else "linear")


class Summary:
    """An output's mean, or a quantile, at one row of its conditions. Draws come in blocks that have
    the same seeds at every point, row and scenario, and none is made twice."""

    def __init__(
        self, output: Quantity, runs: Running, row: int, first: int, quantile: float | None
    ) -> None:
        self.output, self._runs, self._row, self._quantile = output, runs, row, quantile
        self._ends = [0, SECTIONS * math.ceil(first / SECTIONS)]
        self._blocks: dict[bytes, list[Floats]] = {}  # at each point: (rounds, sections, outputs)
        self._outputs = 0

    def _count(self, n: int) -> int:
        """The blocks that come nearest to n draws."""
        if self._quantile is not None and self._outputs:
            n = min(n, _MOST_KEPT // self._outputs)
        while self._ends[-1] < n:
            self._ends.append(SECTIONS * math.ceil(_BLOCKS * self._ends[-1] / SECTIONS))
        return 1 + int(np.abs(np.log(np.array(self._ends[1:]) / n)).argmin())

    def _add_block(self, placed: Floats, k: int) -> None:
        size, seed = self._ends[k + 1] - self._ends[k], subseed(self._runs.seed, "prediction", k)
        try:
            found = self.output.drawn(self._runs, self._row, placed, size, seed)
        except FloatingPointError:
            if not self._outputs:
                raise
            found = np.full((len(placed), size, self._outputs), np.nan)
        self._outputs = found.shape[-1]
        for point, values in zip(placed, found, strict=True):
            rounds = values.reshape(-1, SECTIONS, self._outputs)
            kept = rounds.sum(0, keepdims=True) if self._quantile is None else rounds
            self._blocks.setdefault(point.tobytes(), []).append(kept)

    def __call__(self, points: Floats, n: int) -> Sampled:
        placed, count = self.output.placed(points), self._count(n)
        distinct = np.unique(placed, axis=0)
        for k in range(count):
            lacking = distinct[
                [len(self._blocks.get(each.tobytes(), ())) == k for each in distinct]
            ]
            step = max(1, _HELD_AT_ONCE // (self._ends[k + 1] - self._ends[k]))
            for first in range(0, len(lacking), step):
                self._add_block(lacking[first : first + step], k)
        each = (np.concatenate(self._blocks[k.tobytes()][:count]) for k in placed)
        n = self._ends[count]
        if self._quantile is None:
            sections = np.array([rounds.sum(0) for rounds in each]) * SECTIONS / n
            # Agresti and Coull's error, where no draw was true.
            return Sampled(sections.mean(1), sections, self.output.is_share * math.sqrt(2) / n)
        both = [[_quantile(rounds, self._quantile, k) for k in ((0, 1), 0)] for rounds in each]
        return Sampled(np.array([a for a, _ in both]), np.array([b for _, b in both]))


def difference(summaries: Sequence[Summary], points: Floats, n: int) -> Sampled:
    """The first, less any second."""
    own, *others = (each(points, n) for each in summaries)
    if not others:
        return own
    names, other = [each.output.names for each in summaries], others[0]
    if own.values.shape != other.values.shape or (all(names) and set(names[0]) != set(names[1])):
        raise ValueError(
            "The two sides of versus give different outputs. Pass a statistic that takes the same "
            "from both."
        )
    order = order_of(names[1], names[0]) if all(names) else slice(None)
    values = own.values - other.values[..., order]
    sections = own.sections - other.sections[..., order]
    return Sampled(values, sections, own.least_error)
