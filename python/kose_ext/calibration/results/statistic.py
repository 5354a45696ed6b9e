"""The mean of a statistic of a model's draws, at any values of a fit's parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import Floats, subseed
from ..._columns import Names, order_of
from ...models.conditions import Conditions
from ...models.failures import Tally
from ...models.protocol import Request, Simulator
from ..objective.observed import Observed
from .record import Record

Statistic = Callable[[Tensor], Any]

_HELD_AT_ONCE = 2**18  # draws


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


class MeanStatistic:
    """On common random numbers at every point, and under every set of conditions."""

    def __init__(
        self,
        record: Record,
        model: Simulator,
        statistic: Statistic | None,
        device: torch.device,
        seed: int,
    ) -> None:
        self._model, self._statistic, self._device, self._seed = model, statistic, device, seed
        self._columns, self._fitted_names = record.form.columns, record.form.outputs
        # A point has the fit's parameters, and then the model's estimates.
        own = [record.names.index(name) for name in model.parameter_names]
        own += range(len(record.names), len(record.names) + len(model.quantities.estimates))
        self._used = np.array(own)[model.quantities.places]
        self.tallies: list[Tally] = []
        self.draws, self.names, self.shape = 0, Names(), tuple[int, ...]()
        self.is_share = statistic is not None  # whether it has given nothing but 0 and 1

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
        return values if draws.isfinite().all() else values + np.nan

    def __call__(self, row: Conditions | None, points: Floats, n: int) -> tuple[Floats, Floats]:
        """Means (points, outputs), and their errors. Raises FloatingPointError if no point can be
        simulated."""
        points, places = np.unique(points[:, self._used], axis=0, return_inverse=True)
        parts, size = [], max(2, _HELD_AT_ONCE // len(points))
        for first in range(0, n, size):
            own, seed = min(size, n - first), subseed(self._seed, "prediction", first)
            request = Request(points, own, seed, self._device, tallies=self.tallies, conditions=row)
            draws = Observed(self._model).draw(request).cpu()
            values = np.array([self._values(each) for each in draws])
            parts.append((np.full_like(values[:, 0], own / n), values.mean(1), values.var(1)))
        self.draws += n * len(points)
        shares, means, variances = np.array(parts).swapaxes(0, 1)
        mean = (shares * means).sum(0)
        variance = (shares * (variances + np.square(means - mean))).sum(0)
        if self.is_share:  # Agresti and Coull's, which is not zero where no draw was true
            variance = (chance := (n * mean + 2) / (n + 4)) * (1 - chance)
        return mean[places.ravel()], np.sqrt(variance / n)[places.ravel()]
