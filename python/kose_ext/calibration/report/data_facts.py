"""What a fit keeps of its data: their form, and enough of them to plot."""

from dataclasses import dataclass, field

import numpy as np

from ..._checks import Floats
from ...models.columns import Names
from ...models.protocol import to_numpy
from ..core.problem import Problem
from ..core.scores import Sample, Target
from ..data.thinning import quantiles

PLOTTED_COLUMNS, _PLOTTED_ROWS = 4, 500  # as many as a plot can show
RANK_BINS = 10


@dataclass(frozen=True)
class Form:
    """The first release saved none, which leaves these defaults."""

    shape: tuple[int, ...] | None = None  # of one observation
    columns: Names | None = None  # of the data as given
    outputs: Names | None = None  # the model's own names for them
    scored: Names | None = None  # of what the score saw
    transform: str | None = None  # the function's name
    divisors: Floats | None = None
    window: int | None = None
    conditions: dict[str, tuple[float, float]] = field(default_factory=dict)  # their ranges
    labels: dict[str, Names] | None = None  # of those that are text

    @classmethod
    def of(cls, problem: Problem) -> "Form":
        data = problem.target.observations
        features, rows, function = data.features, data.conditions, data.features.transform
        numeric = [name for name in rows.names if name not in rows.labels] if rows else []
        return cls(
            features.shape,
            features.columns,
            problem.model.output_names,
            problem.column_names,
            None if function is None else getattr(function, "__name__", type(function).__name__),
            features.divisors,
            data.window,
            {k: (float(rows[k].min()), float(rows[k].max())) for k in numeric if rows},
            dict(rows.labels) if rows and rows.labels else None,
        )

    def unscaled(self, values: Floats, columns: list[int]) -> Floats:
        return values if self.divisors is None else values * self.divisors[columns]


def marginals(target: Target, sample: Sample, columns: list[int]) -> tuple[Floats, Floats]:
    """The quantiles of these columns of the data, and the model's, in the cells that were seen."""
    if target.m == 1:
        nothing = np.zeros((1, len(columns)))
        return nothing, nothing
    draws, count, found = to_numpy(sample.draws), min(200, target.m), []
    for k, there in zip(columns, target.observations.present[:, columns].T, strict=True):
        there = there if there.any() else ~there
        own = draws[np.resize(there, len(draws)), k, None]
        found.append([quantiles(target.data[there, k, None], count), quantiles(own, count)])
    of_data, of_model = np.concatenate(found, -1)
    return of_data, of_model


@dataclass(frozen=True)
class ByRow:
    """Some rows beside their own draws, or the steps of a trajectory beside the fitted model's.
    Each array is (rows, columns), before any scaling, and NaN where a cell is missing."""

    observed: Floats
    mean: Floats
    low: Floats  # 5%
    high: Floats  # 95%
    ranks: Floats  # from 0 to 1, and uniform if the model is exact

    @classmethod
    def of(
        cls, target: Target, sample: Sample, form: Form, columns: list[int], seed: int
    ) -> "ByRow":
        both = np.vstack([target.data, to_numpy(sample.draws)])
        present = target.observations.present
        shape = target.series_shape if target.m == 1 else target.data.shape
        chosen = np.sort(target.chosen(_PLOTTED_ROWS)) if target.m > 1 else slice(2 * _PLOTTED_ROWS)
        both, present = (
            each.reshape(-1, *shape)[:, chosen][..., columns] for each in (both, present)
        )
        observed, draws = both[0], both[1:]
        # A float32 draw ties with the float64 observation that rounds to it. The observation counts
        # as one more draw, and takes a random place among its ties.
        tied = draws.astype(np.float32) == observed.astype(np.float32)
        places = np.random.default_rng(seed).random(observed.shape) * (tied.sum(0) + 1)
        ranks = (((draws < observed) & ~tied).sum(0) + places) / (len(draws) + 1)
        sized = observed, draws.mean(0), *quantiles(draws, 10)[[0, -1]]
        return cls(
            *(
                np.where(present[0], each, np.nan)
                for each in (*(form.unscaled(a, columns) for a in sized), ranks)
            )
        )
