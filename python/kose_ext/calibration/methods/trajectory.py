"""A fit to one trajectory. The table and the search are those of any fit, with statistics of a
series. With no rows to show their spread, that is the model's own."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._checks import Floats
from ...models.protocol import to_numpy
from ..checks.exactness import Inexactness
from ..checks.warnings import CalibrationWarning
from ..core.blas import one_thread
from ..core.runs import Runs
from ..core.scores import Sample, Target
from ..data.dependence import products
from ..moments.fisher import Fisher
from ..moments.regression import ridge
from ..moments.tabled import Crossed, TableWave
from .series import SeriesBasis

_ROUNDING = 1e-5  # of a term, which is of order one and may be a float32
_PREDICTS = 0.02  # the share of a design's variance, for a statistic to follow it


def check_options(trajectory: Any, kernel: Any, **others: Any) -> None:
    if not isinstance(trajectory, bool | np.bool_):
        raise TypeError(f"trajectory must be True or False, not {trajectory!r}.")
    given = [name for name, each in others.items() if each is not None]
    if kernel is not None and kernel != Fisher():
        given.append("kernel")
    if trajectory and given:
        raise ValueError(
            f"With trajectory=True the data are one draw, and the fit learns its own statistics, "
            f"so it takes no {given[0]}. Leave that out."
        )


@dataclass(frozen=True)
class SeriesStatistics:
    """The best predictions of a series' parameters from the series itself."""

    basis: SeriesBasis
    coefficients: Floats

    def __call__(self, draws: Floats, rows: np.ndarray, conditions: Floats | None) -> Floats:
        return self.basis(draws) @ self.coefficients


class SeriesWave(TableWave):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.most /= 2  # its statistics are costly

    def learn(self, runs: Runs, offsets: Floats) -> Any:
        basis = SeriesBasis.of(runs.draws, self.problem.target.series_shape)
        sizes = (terms := basis(runs.draws)).std(0)
        sizes[sizes < _ROUNDING] = 1
        return SeriesStatistics(basis, ridge(terms / sizes, offsets) / sizes[:, None])

    @cached_property
    def statistics(self) -> Crossed:
        """The data's are those for a prior that is flat in θ, and not in its logarithm, as in Chung
        et al. (2013). Otherwise one series often sends a noise level to zero, where the model has
        no spread, and the set no width."""
        design, found = self.design, super().statistics
        ends = design.at(np.multiply.outer([1, -1], np.eye(design.k)))
        tilt = np.subtract(*np.log(np.abs(design.link.slope(ends))).sum(2)) / 2
        misses = self.offsets - self.offsets.mean(0) - found.values
        # A statistic that predicts nothing has no spread, so any shift in it would swamp the rest.
        shared = products(found.values, self.offsets) / len(misses)
        shares, axes = np.linalg.eigh((shared + shared.T) / 2)
        seen = axes[:, shares > _PREDICTS]
        found.data = found.data + tilt @ products(misses, misses) / len(misses) @ seen @ seen.T
        return found

    def learned(self) -> Any:
        return None


def typicality(target: Target, sample: Sample) -> Inexactness:
    """Its p-value is the share of the draws that lie as far out as the data, by Mahalanobis'
    distance among the basis's terms. The fit has moved the model towards the data, so it errs on
    the high side."""
    known, others = np.array_split(to_numpy(sample.draws), 2)
    basis = SeriesBasis.of(known, target.series_shape)
    with one_thread():
        terms, judged = basis(known), basis(np.vstack([target.data, others]))
        mean, sizes = terms.mean(0), terms.std(0)
        varies = sizes > _ROUNDING
        terms, judged = ((each - mean)[:, varies] / sizes[varies] for each in (terms, judged))
        # A few hundred draws measure the terms' correlations only roughly.
        spread = terms.T @ terms / len(terms) + 0.1 * np.eye(varies.sum())
        distances = (judged * np.linalg.solve(spread, judged.T).T).sum(1)
    return Inexactness(math.nan, float((distances >= distances[0]).mean()))


def about_the_curve(chance: float) -> CalibrationWarning:
    return CalibrationWarning(
        "inexact_model",
        f"The data do not look like a draw of the fitted model (p = {chance:.2g}), and from "
        "one trajectory the set holds only if the model is right. See where they differ in the "
        "fit's plot, and add what the model lacks, such as noise in the measurements.",
    )
