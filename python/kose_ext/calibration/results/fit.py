"""The result of a calibration."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import torch

from ..._checks import Floats, confidence_level, subseed, whole_number
from ..._files import write_atomically
from ..._parallel import check_executor, is_open, progress_bar
from ...kernels import Kernel
from ...models.protocol import CPU, Simulator
from ...models.text import rebuilt
from ..data.features import Transform
from ..fisher.kernel import Fisher
from ..inference import exactness
from ..inference.confidence import ConfidenceSet, Ellipsoids, Intervals, paper_ellipsoid
from ..inference.diagnostics import CalibrationWarning
from ..inference.estimate import Estimate
from ..inference.exactness import Inexactness
from ..inference.minimum import Minimum
from ..inference.score_set import ScoreSet, WithFixed
from ..objective.objective import Objective
from . import storage, summary
from .choice import Choice, cheapest
from .comparison import Comparison, compared
from .held_out import mean_score, reading_for
from .prediction import Prediction
from .questions import Asking, of_function
from .record import Record
from .scenario import with_names
from .scores import Scores
from .statistic import Runs, Statistic

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Fit", "compare", "load"]

_Answer = TypeVar("_Answer", Prediction, Choice)


def _issued(answer: _Answer) -> _Answer:
    for each in answer.warnings:
        warnings.warn(each, stacklevel=3)
    return answer


class Evidence(NamedTuple):
    """What only a fit made in this process has."""

    objective: Objective
    minima: Sequence[Minimum]
    estimates: Sequence[Estimate]  # in the solver's coordinates


class Measures(NamedTuple):
    """What was worked out from that, for a fit that was saved."""

    inexactness: Inexactness
    scores: Scores | None = None


class Code(NamedTuple):
    """What no file holds."""

    model: Simulator | None = None
    transform: Transform | None = None
    device: torch.device = CPU
    executor: Executor | None = None


class Fit:
    """What `calibrate` and `load` return. Matrices are in the order of `theta`, and in the
    parameters' own units. A parameter that the data do not determine has an infinite error."""

    def __init__(
        self, record: Record, source: Evidence | Measures, code: Code | None = None
    ) -> None:
        self._record, self._best, self._source = record, record.minima[0], source
        self._code = code or Code()

    @property
    def theta(self) -> dict[str, float]:
        return self._record.point(self._best.theta)

    @property
    def std_errors(self) -> dict[str, float]:
        return self._record.by_name(self._record.std_errors)

    @property
    def covariance(self) -> Floats:
        """H⁻¹ Σ̂ H⁻¹ / m, plus `simulation_covariance` and the effect of any `Estimate`."""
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
    def loss(self) -> float:
        """The mean kernel score of the data at the estimate: under `Fisher()`, the energy score."""
        return self._best.loss

    @property
    def kernel(self) -> Kernel | Fisher:
        """With its bandwidth resolved, or with the statistics that it learned."""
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

    @cached_property
    def inexactness(self) -> Inexactness:
        """`.mmd2` left between the fitted model and the data, and the `.p_value` of "it is
        exact"."""
        if isinstance(self._source, Measures):
            return self._source.inexactness
        objective, minima, _ = self._source
        return exactness.inexactness(objective.target, minima[0], subseed(self.seed, "exactness"))

    @cached_property
    def _scores(self) -> Scores | None:
        if isinstance(self._source, Measures):
            return self._source.scores
        return Scores.of(self._source.objective.target, self._source.minima[0])

    @property
    def _model(self) -> Simulator:
        return self._code.model or with_names(rebuilt(self._record.model), self._record, every=True)

    def intervals(self, level: float = 0.95) -> Intervals:
        """For each parameter alone. A confidence set's `intervals` hold jointly, and are wider."""
        return self._record.default_set(confidence_level(level), rank=1).intervals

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
        fixed = self._best.ties.fixed if self._best.ties else self._best.link.integer & False
        if record.trajectory or (self._best.link.integer & ~fixed).any():
            lacking = "one trajectory" if record.trajectory else "an integer parameter"
            raise ValueError(
                f'The score set needs a gradient, which {lacking} lacks. Use method="ellipsoid".'
            )
        if not isinstance(self._source, Evidence):
            raise ValueError(
                "The score set needs the simulator and the data, which a saved or pickled fit "
                'lacks. Use method="ellipsoid", or calibrate again.'
            )
        if record.inputs or self._source.objective.p != (~fixed).sum():
            raise ValueError(
                "The score set tests each free parameter on the data alone, so it cannot allow for "
                'an Estimate or for Probabilities. Use method="ellipsoid".'
            )
        found = ScoreSet(*self._source, level)
        return WithFixed(found, record.names, self._best.theta, fixed) if fixed.any() else found

    def _seed_for(self, purpose: str, seed: int | None) -> int:
        return subseed(self.seed if seed is None else whole_number("seed", seed, least=0), purpose)

    @contextlib.contextmanager
    def _asking(
        self, seed: int | None, executor: Executor | None, progress: bool | None
    ) -> Iterator[Asking]:
        check_executor(executor)
        if executor is None and (own := self._code.executor) is not None and is_open(own):
            executor = own
        with progress_bar(progress, "Predicting", " draws", None) as bar, np.errstate(all="ignore"):
            runs = Runs(self._seed_for("prediction", seed), self._code.device, executor, bar)
            yield Asking(self._record, self.inexactness, lambda: self._model, runs)

    def predict(
        self,
        statistic: Statistic | None = None,
        *,
        model: Simulator | None = None,
        conditions: Any = None,
        level: float = 0.95,
        seed: int | None = None,
        versus: Mapping[str, Any] | None = None,
        quantile: float | None = None,
        set: Mapping[str, Any] | None = None,
        times: Mapping[str, Any] | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Prediction:
        """The model's mean output, with an interval: `.value`, `.low` and `.high`.

        The interval carries the parameters' uncertainty, competing minima and simulation noise. It
        is for what the model gives at θ*, which is the real system's answer only if the model is
        exact.

        Args:
            statistic: A function from a tensor of draws to a number for each, such as
                `lambda wait: wait > 20`, whose mean is wanted. Columns can be taken by name.
            model: A changed system, whose unknowns have the fit's names.
            conditions: A value for each `Condition`, or columns for a prediction at each row.
            level: The interval's.
            seed: By default the fit's own.
            versus: A baseline, as a dict with any of "model", "conditions", "set" and "times". The
                result is the difference from it, with the same parameters and random numbers on
                both sides. `{}` is the system as fitted, under the same conditions.
            quantile: That quantile of the statistic, in place of its mean.
            set: `{name: value}`, to hold a fitted parameter, or any other argument, at a value.
            times: `{name: factor}`, to multiply one. A parameter keeps its uncertainty.
            executor: Spreads a `BlackBox`'s draws over workers. By default the fit's, while that
                is open.
            progress: Whether to show a bar. By default, for long work in a terminal or notebook.
        """
        level = confidence_level(level)
        with self._asking(seed, executor, progress) as asking:
            sides = [asking.scenario(model, conditions, set, times)]
            sides += [] if versus is None else [asking.baseline(versus, conditions, sides[0])]
            found, output = asking.intervals(sides, statistic, quantile, level)
        quantity = "a mean" if quantile is None else f"a {quantile:g} quantile"
        quantity = quantity if versus is None else f"a difference in {quantity}"
        return _issued(asking.answer(found, output, level, quantity))

    def band(
        self,
        level: float = 0.9,
        *,
        model: Simulator | None = None,
        conditions: Any = None,
        set: Mapping[str, Any] | None = None,
        times: Mapping[str, Any] | None = None,
        seed: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Prediction:
        """Where one new draw will fall, with chance `level`: `.low` and `.high`, around the median
        `.value`. It allows for the parameters' uncertainty, and holds only if the model is right.

        The other arguments are those of `predict`.
        """
        level = confidence_level(level)
        with self._asking(seed, executor, progress) as asking:
            found, output = asking.bands(asking.scenario(model, conditions, set, times), level)
        return _issued(asking.answer(found, output, level, "band"))

    def interval(
        self, function: Callable[[dict[str, Any]], Any], level: float = 0.95
    ) -> Prediction:
        """`.value`, `.low` and `.high` of a function of the parameters, such as a ratio.

        Args:
            function: From a dict like `theta` to a number or an array. A vector can be taken
                whole, under its own name.
            level: The interval's.
        """
        with np.errstate(all="ignore"):
            return _issued(of_function(self._record, function, confidence_level(level)))

    def cheapest(
        self,
        options: Mapping[str, Iterable[Any]],
        cost: Callable[..., float],
        *,
        at_most: float,
        statistic: Statistic | None = None,
        conditions: Any = None,
        level: float = 0.95,
        quantile: float | None = None,
        model: Simulator | None = None,
        times: Mapping[str, Any] | None = None,
        seed: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Choice:
        """The cheapest plan whose mean statistic is at most `at_most`, with confidence `level`
        over all the plans at once.

        Args:
            options: `{name: values}`, for conditions or other arguments of the model. Every
                combination is a plan.
            cost: Takes a plan's values as keywords.
            at_most: The target. For a least value, negate the statistic and the target.
            conditions: One value for each condition that is not among the options.

        The other arguments are those of `predict`.

        Returns:
            `.choice`, a dict or None, and a `.table` of the plans, which says what was ruled out
            and what is undecided.
        """
        with self._asking(seed, executor, progress) as asking:
            question = options, cost, at_most, statistic, quantile, confidence_level(level)
            found = cheapest(asking, *question, model, conditions, times)
        return _issued(found)

    def score(
        self,
        data: Any,
        *,
        conditions: Any = None,
        seed: int | None = None,
        missing: str | None = None,
        weights: Any = None,
        censored: tuple[Any, Any] | None = None,
    ) -> float:
        """The fitted model's mean kernel score on other data. Lower is better. The kernel, the
        transform, the divisors and the window are the fit's; a fit under `Fisher()` uses the energy
        score.

        Args:
            missing, weights, censored: As for `calibrate`. By default, cells are masked if the
                fit's were, and have its limits if all its rows had the same.
        """
        record, (_, transform, device, _) = self._record, self._code
        if record.form.transform and transform is None:
            raise ValueError(
                f"This fit was made under the transform {record.form.transform}, which no file "
                "holds. Pass it to kose.load as transform=."
            )
        seed = self._seed_for("held out", seed)
        reading = reading_for(record, conditions, missing, weights, censored)
        score, doubts = mean_score(record, self._model, transform, device, data, reading, seed)
        for each in doubts:
            warnings.warn(each, stacklevel=2)
        return score

    def plot(self) -> "Figure":
        """The data against the fitted model, the confidence set, and the path of the search."""
        from .plots import plot_fit

        return plot_fit(self._record)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes JSON that `kose.load` reads. It holds quantiles of the data, but not the model's
        code."""
        write_atomically(path, self._json())

    def _json(self) -> str:
        return storage.to_json(storage.Saved(self._record, self.inexactness, self._scores))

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
        record, inexactness, scores = storage.from_json(saved, "The pickle")
        Fit.__init__(self, record, Measures(inexactness, scores))


# So that pickles name only what is public.
Fit.__module__ = "kose_ext"


def load(
    path: str | os.PathLike[str],
    model: Simulator | None = None,
    *,
    transform: Transform | None = None,
) -> Fit:
    """A saved fit. It answers everything but the score set.

    Args:
        model: The one that was fitted, for `predict` and `score`. A built-in model needs none: it
            is rebuilt from its description, which is parsed and never run.
        transform: Any that the fit was made under, for `score`.
    """
    record, inexactness, scores = storage.from_json(Path(path).read_bytes(), path)
    if transform is not None and not record.form.transform:
        raise ValueError(f"{path} was fitted without a transform. Leave it out.")
    model = None if model is None else with_names(model, record, every=True)
    return Fit(record, Measures(inexactness, scores), Code(model, transform))


def compare(fits: Mapping[str, Fit]) -> Comparison:
    """Tests which of several fits to the same data would score best on new data.

    The test is paired, and allows for groups or lags, simulation noise, and each fit's optimism.
    The result has `.best`, `.winner` and `.p_values`, and prints as a table.
    """
    if not isinstance(fits, Mapping) or not all(isinstance(each, Fit) for each in fits.values()):
        raise TypeError(
            'compare takes a dict of fits by name, such as {"plain": fit, "other": other}.'
        )
    if len(fits) < 2:
        raise ValueError(f"compare needs at least two fits, not {len(fits)}.")
    records = {name: each._record for name, each in fits.items()}  # noqa: SLF001
    if lone := [name for name, each in records.items() if each.trajectory]:
        raise ValueError(
            f"{lone[0]!r} was fitted to one trajectory, which gives a score no standard error. "
            "Compare the fits' inexactness.p_value and their plots instead."
        )
    scores = {name: each._scores for name, each in fits.items()}  # noqa: SLF001
    if lacking := [name for name, each in scores.items() if each is None]:
        raise ValueError(
            f"{lacking[0]!r} was saved by a release that kept no scores. Calibrate it again."
        )
    return compared(records, {name: each for name, each in scores.items() if each})
