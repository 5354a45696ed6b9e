"""The result of a calibration."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ..._checks import Floats, confidence_level, subseed
from ...kernels import Kernel
from ..inference import exactness
from ..inference.confidence import ConfidenceSet, Ellipsoids, paper_ellipsoid
from ..inference.diagnostics import CalibrationWarning
from ..inference.exactness import Inexactness
from ..inference.minimum import Minimum
from ..inference.score_set import ScoreSet
from ..objective.objective import Objective
from . import storage, summary
from .record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Fit", "load"]


class Evidence(NamedTuple):
    """What only a fit made in this process has."""

    objective: Objective
    minima: Sequence[Minimum]


class Fit:
    """What `calibrate` and `load` return. Matrices are in the order of `theta`, and in the
    parameters' own units. A parameter that the data do not determine has an infinite error."""

    def __init__(self, record: Record, source: Evidence | Inexactness) -> None:
        self._record, self._best = record, record.minima[0]
        self._evidence = source if isinstance(source, Evidence) else None
        self._inexactness = source if isinstance(source, Inexactness) else None

    @property
    def theta(self) -> dict[str, float]:
        return self._record.point(self._best.theta)

    @property
    def std_errors(self) -> dict[str, float]:
        return self._record.by_name(self._record.std_errors)

    @property
    def covariance(self) -> Floats:
        """H⁻¹ Σ̂ H⁻¹ / m, plus `simulation_covariance`."""
        return self._best.natural_covariance()

    @property
    def simulation_covariance(self) -> Floats:
        """The part of `covariance` that more simulation would remove."""
        return self._best.natural(self._best.noise_covariance, 1)

    @property
    def hessian(self) -> Floats:
        return self._best.natural(self._best.hessian, -1)

    @property
    def sigma(self) -> Floats:
        """Σ̂: the covariance of an observation's gradient, allowing for `groups` or `lags`."""
        return self._best.natural(self._best.sigma, -1)

    @property
    def converged(self) -> bool:
        return self._record.converged

    @property
    def warnings(self) -> list[CalibrationWarning]:
        return list(self._record.warnings)

    @property
    def competing_minima(self) -> list[dict[str, float]]:
        """The other minima that the default 95% set takes in."""
        return [self._record.point(each.theta) for each in self._record.rivals]

    @property
    def kernel(self) -> Kernel:
        """With its bandwidth resolved."""
        return self._record.kernel

    @property
    def seed(self) -> int:
        """The seed that repeats this fit, even if none was given."""
        return self._record.seed

    @property
    def draws(self) -> int:
        """How many draws were simulated."""
        return self._record.draws

    @property
    def optimal_share(self) -> float | None:
        """From `FixedSample`: the n / (m + n) that makes C_λ smallest."""
        return self._record.optimal_share

    @property
    def inexactness(self) -> Inexactness:
        """`.mmd2` left between the fitted model and the data, and the `.p_value` of "it is
        exact"."""
        if self._inexactness is None:
            assert self._evidence is not None
            objective, minima = self._evidence
            seed = subseed(self.seed, "exactness")
            self._inexactness = exactness.inexactness(objective.target, minima[0], seed)
        return self._inexactness

    def confidence_set(self, level: float = 0.95, method: str = "ellipsoid") -> ConfidenceSet:
        """A set that holds the best-fitting parameters θ* with probability `level`.

        Args:
            method: "ellipsoid" is on the log or logit scale, has a small-sample quantile, allows
                for simulation noise and takes in competing minima. "score" needs no Hessian and
                survives weak identification, but runs the simulator. "paper" is the paper's
                formula.
        """
        level, record = confidence_level(level), self._record
        if method == "ellipsoid":
            return record.default_set(level)
        if method == "paper":
            ellipsoid = paper_ellipsoid(self._best, level, record.optimal_share is not None)
            return Ellipsoids(record.names, level, "paper", [ellipsoid])
        if method != "score":
            raise ValueError(f'method must be "ellipsoid", "score" or "paper", not {method!r}.')
        if self._best.link.integer.any():
            raise ValueError(
                "The score set needs a gradient, which an integer parameter lacks. Use "
                'method="ellipsoid".'
            )
        if self._evidence is None:
            raise ValueError(
                "The score set needs the simulator and the data, which a saved or pickled fit "
                'lacks. Use method="ellipsoid", or calibrate again.'
            )
        return ScoreSet(*self._evidence, record.minima, level, subseed(self.seed, "score set"))

    def plot(self) -> "Figure":
        """The data against the fitted model, the confidence set, and the path of the search."""
        from .plots import plot_fit

        return plot_fit(self._record)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes JSON that `kose.load` reads. It holds quantiles of the data, but not the model's
        code."""
        storage.write_atomically(path, self._json())

    def _json(self) -> str:
        return storage.to_json(self._record, self.inexactness)

    def _text(self, with_warnings: bool = True) -> str:
        return summary.as_text(self._record, self.inexactness, with_warnings)

    def __repr__(self) -> str:
        return self._text()

    def _repr_html_(self) -> str:
        return summary.as_html(self._record, self.inexactness)

    def __getstate__(self) -> str:
        # A simulator or an executor may not survive pickling, so a fit travels as a saved one does.
        return self._json()

    def __setstate__(self, saved: str) -> None:
        Fit.__init__(self, *storage.from_json(saved, "The pickle"))


# So that pickles name only what is public.
Fit.__module__ = "kose_ext"


def load(path: str | os.PathLike[str]) -> Fit:
    """A saved fit. It answers everything but the score set."""
    return Fit(*storage.from_json(Path(path).read_bytes(), path))
