"""The result of a calibration."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import torch

from .._checks import Floats, confidence_level, subseed, whole_number
from .._docstrings import documented_like
from .._files import write_atomically
from ..kernels import Kernel
from ..models.failures import usual_failures
from ..models.parallel import check_executor, is_open, progress_bar
from ..models.protocol import CPU, Simulator
from ..models.text import rebuilt
from .checks.exactness import Inexactness
from .checks.warnings import CalibrationWarning
from .core.region import (
    ConfidenceSet,
    Ellipsoids,
    Intervals,
    fixed_values,
    paper_ellipsoid,
    sampled,
)
from .data.features import Transform
from .files import storage
from .fitting import Solution
from .methods.score_set import ScoreSet
from .moments.fisher import Fisher
from .questions.cheapest import Choice, cheapest
from .questions.held_out import mean_score, reading_for
from .questions.predict import Asking, of_function
from .questions.prediction import Prediction
from .questions.scenario import with_names
from .questions.statistic import Running, Statistic
from .report import summary
from .report.outputs import Output
from .report.record import Record
from .report.scores import Scores

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Fit"]

_Answer = TypeVar("_Answer", Prediction, Choice)


def _issued(answer: _Answer) -> _Answer:
    for each in answer.warnings:
        warnings.warn(each, stacklevel=3)
    return answer


class Measures(NamedTuple):
    """What a saved fit has in place of its `Solution`."""

    inexactness: Inexactness
    scores: Scores | None = None


class Code(NamedTuple):
    """What no file holds."""

    model: Simulator | None = None
    transform: Transform | None = None
    device: torch.device = CPU
    executor: Executor | None = None
    max_failures: float | None = None


class Fit:
    """A calibration's result, from `calibrate` or `load`. Print it for a summary.

    Its matrices are NumPy arrays of shape (p, p) for p parameters, in the order of `theta` and in
    the parameters' own units. θ* stands for the parameters that fit the real system best, and m for
    the number of observations.

    Example:
        >>> import kose_ext as kose
        >>> from kose_ext.models import Exponential
        >>> data = Exponential(2).sample(500, seed=0)
        >>> fit = kose.calibrate(Exponential(kose.Parameter()), data, seed=0)
        >>> fit.converged, list(fit.theta), fit.covariance.shape
        (True, ['rate'], (1, 1))
    """

    def __init__(
        self, record: Record, source: Solution | Measures, code: Code | None = None
    ) -> None:
        self._record, self._best, self._basis = record, record.minima[0], source
        self._code = code or Code()

    @property
    def theta(self) -> dict[str, float]:
        """The estimates, by name. The elements of a vector are named like "w[0]"."""
        return self._record.point(self._best.theta)

    @property
    def std_errors(self) -> dict[str, float]:
        """The standard error of each parameter, by name. It is infinite if the data do not
        determine the parameter, and 0 for a fixed value. For an integer it is about a quarter of
        its 95% interval.
        """
        return self._record.by_name(self._record.std_errors)

    @property
    def covariance(self) -> Floats:
        """The estimate's covariance. It is the sandwich H⁻¹ Σ̂ H⁻¹ / m of `hessian` and `sigma`,
        plus `simulation_covariance` and the effect of any `Estimate`.
        """
        return self._best.natural_covariance()

    @property
    def simulation_covariance(self) -> Floats:
        """The part of `covariance` that more simulation would remove."""
        return self._best.natural(self._best.noise_covariance, 1)

    @property
    def hessian(self) -> Floats:
        """H, the Hessian of the expected score at the estimate. Under `Fisher()` it is the
        information that the learned statistics have in one observation.
        """
        return self._best.natural(self._best.hessian, -1)

    @property
    def sigma(self) -> Floats:
        """Σ̂, the covariance of one row's gradient of the score, allowing for dependence."""
        return self._best.natural(self._best.sigma, -1)

    @property
    def converged(self) -> bool:
        """Whether the search ended at a minimum. If not, the estimate and its set are not to be
        trusted.
        """
        return self._record.converged

    @property
    def warnings(self) -> list[CalibrationWarning]:
        """The reasons to doubt this fit, as a list of `CalibrationWarning`."""
        return list(self._record.warnings)

    @property
    def competing_minima(self) -> list[dict[str, float]]:
        """The other minima of the score that are not significantly worse, each a dict like `theta`.
        The default 95% set takes them in.
        """
        return [self._record.point(each.theta) for each in self._record.rivals]

    @property
    def loss(self) -> float:
        """The mean kernel score of the data at the estimate. Under `Fisher()` it is the energy
        score, for targets it is χ², and for one trajectory it is NaN.
        """
        return self._best.loss

    @property
    def kernel(self) -> Kernel | Fisher:
        """The kernel that was used, with a median bandwidth replaced by its value. A `Fisher` holds
        the statistics that it learned. It can be passed to another fit.
        """
        return self._record.kernel

    @property
    def seed(self) -> int:
        """The seed that repeats this fit, even if none was given."""
        return self._record.seed

    @property
    def draws(self) -> int:
        """How many draws the fit simulated."""
        return self._record.draws

    @property
    def optimal_share(self) -> float | None:
        """For a fit by `FixedSample(n)`, the share n / (m + n) of simulated draws that makes the
        covariance smallest for a given total m + n. For other fits it is None.
        """
        return self._record.optimal_share

    @property
    def outputs(self) -> dict[str, Output]:
        """Each output or target beside the fitted model's, as an `Output` by name, with the worst
        first. It is empty for one trajectory, and for a fit from an earlier release.
        """
        return dict(self._record.outputs)

    @cached_property
    def inexactness(self) -> Inexactness:
        """How far the fitted model is from the data. It is an `Inexactness`, with the `mmd2` that
        is left and the `p_value` of a test that the model is exact.
        """
        if isinstance(self._basis, Measures):
            return self._basis.inexactness
        return self._basis.inexactness(self.seed)

    @cached_property
    def _scores(self) -> Scores | None:
        if isinstance(self._basis, Measures):
            return self._basis.scores
        target = self._basis.source.problem.target
        scored = target.m > 1 and self._basis.minima[0].sample.theta is not None
        return Scores.of(target, self._basis.minima[0]) if scored else None

    @property
    def _model(self) -> Simulator:
        return self._code.model or with_names(rebuilt(self._record.model), self._record, every=True)

    def intervals(self, level: float = 0.95) -> Intervals:
        """A confidence interval for each parameter, taken alone.

        The printed summary shows these. The `intervals` of `confidence_set` hold for all the
        parameters at once, and so are wider.

        Args:
            level: The chance that each interval holds its parameter's value in θ*.

        Returns:
            A dict of `(low, high)` by name. An end is infinite, or at the parameter's bound, where
            the data do not limit it.

        Raises:
            ValueError: `level` is not between 0 and 1.

        Example:
            >>> import kose_ext as kose
            >>> from kose_ext.models import Exponential
            >>> data = Exponential(2).sample(500, seed=0)
            >>> fit = kose.calibrate(Exponential(kose.Parameter()), data, seed=0)
            >>> low, high = fit.intervals(0.99)["rate"]
            >>> low < 2 < high
            True
        """
        return self._record.default_set(confidence_level(level), rank=1).intervals

    def confidence_set(self, level: float = 0.95, method: str = "ellipsoid") -> ConfidenceSet:
        """A set that holds all the best-fitting parameters θ* at once.

        Args:
            level: The chance that it does.
            method: "ellipsoid" is made on the log or logit scale for bounded parameters, allows for
                small samples and simulation noise, and takes in competing minima. "score" inverts a
                test of the score's gradient: it needs no Hessian and stays valid where the data
                barely determine a parameter, but each question runs the simulator. "paper" is the
                plain χ² ellipsoid of Su and Klabjan.

        Returns:
            A `ConfidenceSet`. Test a point with `in`, or read its `intervals`.

        Raises:
            ValueError: "score" was asked of a loaded fit, or of one with an integer, an `Estimate`,
                `Probabilities`, targets or a single trajectory.

        Example:
            >>> import kose_ext as kose
            >>> from kose_ext.models import Exponential
            >>> data = Exponential(2).sample(500, seed=0)
            >>> fit = kose.calibrate(Exponential(kose.Parameter()), data, seed=0)
            >>> {"rate": 3} in fit.confidence_set()
            False
        """
        level, record = confidence_level(level), self._record
        if method == "ellipsoid":
            return record.default_set(level)
        if method == "paper":
            ellipsoid = paper_ellipsoid(self._best, level, record.optimal_share is not None)
            return Ellipsoids(record.names, level, "paper", [ellipsoid])
        if method != "score":
            raise ValueError(f'method must be "ellipsoid", "score" or "paper", not {method!r}.')
        fixed = self._best.fixed
        if record.lone or (self._best.link.integer & ~fixed).any():
            lacking = f"a fit to {record.lone}" if record.lone else "an integer parameter"
            raise ValueError(
                f'The score set needs a gradient, which {lacking} lacks. Use method="ellipsoid".'
            )
        if not isinstance(self._basis, Solution):
            raise ValueError(
                "The score set needs the simulator and the data, which a saved or pickled fit "
                'lacks. Use method="ellipsoid", or calibrate again.'
            )
        if record.inputs or self._basis.source.problem.p != (~fixed).sum():
            raise ValueError(
                "The score set tests each free parameter on the data alone, so it cannot allow for "
                'an Estimate or for Probabilities. Use method="ellipsoid".'
            )
        held = fixed_values(record.names, self._best)
        return ScoreSet(self._basis.source, self._basis.minima, level, record.names, held)

    def sample(self, n: int, seed: int | None = None) -> dict[str, np.ndarray]:
        """Parameter sets that are spread as the estimate's uncertainty is, for a sensitivity
        analysis. It simulates nothing.

        They keep the parameters' correlations and bounds, and take in competing minima. Each
        column's central 95% is about its interval in `intervals`.

        Args:
            n: How many sets.
            seed: Fixes them. The default is the fit's own seed.

        Returns:
            A dict with a NumPy column of n values for each parameter.

        Raises:
            ValueError: The data do not determine some parameter.

        Example:
            >>> import kose_ext as kose
            >>> from kose_ext.models import Exponential
            >>> data = Exponential(2).sample(500, seed=0)
            >>> fit = kose.calibrate(Exponential(kose.Parameter()), data, seed=0)
            >>> fit.sample(1000)["rate"].shape
            (1000,)
        """
        record, rng = self._record, np.random.default_rng(self._seed_for("sample", seed))
        loose = np.any([each.unbounded for each in (self._best, *record.rivals)], 0)
        if loose.any():
            raise ValueError(
                f"This fit leaves {', '.join(np.array(record.names)[loose])} unbounded, so it has "
                "no spread to sample. Its warnings say why. Make more runs, or fix a parameter."
            )
        return record.columns(sampled(record.minima, whole_number("n", n), rng))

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
            runs = Running(self._seed_for("prediction", seed), self._code.device, executor, bar)
            allowed = self._code.max_failures
            allowed = usual_failures(self._record.observations) if allowed is None else allowed
            yield Asking(self._record, self.inexactness, lambda: self._model, runs, allowed)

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
        """The mean output of the fitted model, or of a changed system, with a confidence interval.

        The interval allows for the parameters' uncertainty, competing minima and simulation noise.
        It is for what the model gives at θ*, and does not allow for what the model gets wrong. For
        a range that holds one new observation, use `band`.

        Args:
            statistic: A function from a tensor of draws (n, ...) to a number for each, whose mean
                is wanted. `lambda wait: wait > 20` gives the chance of a long wait. A named column
                can be taken as `draws["wait"]`. The draws are on the CPU, and have had no
                `transform` or `scale`. The default is the draws themselves.
            model: A changed system to simulate in place of the fitted one. Its unknowns must be
                some or all of the fit's, by name.
            conditions: A dict with a value for each `Condition` of the model. Columns, or a data
                frame, give a prediction for each row.
            level: The chance that each interval holds the true value.
            seed: Fixes the simulation. The default is the fit's own seed.
            versus: A baseline to subtract, as a dict with any of "model", "conditions", "set" and
                "times". `{}` is the system as it was fitted. Conditions that it leaves out are the
                same on both sides. Both sides share their parameters and random numbers, so a
                difference is known far better than either side.
            quantile: A number between 0 and 1, for that quantile of the statistic in place of its
                mean. It is over draws: if a draw is a day's mean wait, it describes days and not
                customers.
            set: `{name: value}`, to hold a fitted parameter, a condition or any other argument of
                the model at a value, such as `{"servers": 3}`.
            times: `{name: factor}`, to multiply a fitted parameter, a condition or any other
                argument, such as `{"arrival.rate": 1.1}`. A multiplied parameter keeps its
                uncertainty.
            executor: A `concurrent.futures.Executor` for the calls of a `BlackBox`. The default is
                the fit's, while that is open.
            progress: Whether to show a progress bar. By default there is one for long work in a
                terminal or a notebook.

        Returns:
            A `Prediction`, with `value`, `low` and `high`. It prints as a table.

        Raises:
            ValueError: A name is not one of the model's, a condition is missing, or a fit of your
                own simulator was loaded without its `model`.

        Warns:
            CalibrationWarning: There is a reason to doubt the answer. For example, the model was
                found inexact, or a condition is outside its range in the data.

        Example:
            >>> import kose_ext as kose
            >>> from kose_ext.models import Exponential, Queue
            >>> waits = Queue(Exponential(1), Exponential(1.5)).sample(500, seed=0)
            >>> model = Queue(Exponential(1), Exponential(kose.Parameter()))
            >>> fit = kose.calibrate(model, waits, seed=0)
            >>> change = fit.predict(set={"servers": 2}, versus={})  # with a second server
            >>> change.low < change.value < change.high < 0
            True
            >>> busier = fit.predict(lambda wait: wait > 2, times={"arrival.rate": 1.1})
            >>> 0 < busier.value < 1  # the chance of a mean wait over 2, with 10% more demand
            True
        """
        level = confidence_level(level)
        with self._asking(seed, executor, progress) as asking:
            sides = [asking.scenario(model, conditions, set, times)]
            sides += [] if versus is None else [asking.baseline(versus, conditions, sides[0])]
            found, output = asking.intervals(sides, statistic, quantile, level)
        quantity = "a mean" if quantile is None else f"a {quantile:g} quantile"
        quantity = quantity if versus is None else f"a difference in {quantity}"
        return _issued(asking.answer(found, output, level, quantity))

    @documented_like(predict, "Raises", "Warns")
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
        """A range that holds one new draw of the fitted model, or of a changed system.

        It allows for the parameters' uncertainty, and holds only if the model is right. It takes
        16,384 draws for each row of conditions, or 1,024 of a `BlackBox`.

        Args:
            level: The chance that a new draw falls in the range.

        Returns:
            A `Prediction`, whose `low` and `high` are the range and whose `value` is the median.

        Example:
            >>> import kose_ext as kose
            >>> from kose_ext.models import Exponential
            >>> data = Exponential(2).sample(500, seed=0)
            >>> fit = kose.calibrate(Exponential(kose.Parameter()), data, seed=0)
            >>> band = fit.band(0.9)
            >>> 0.85 < float(((band.low < data) & (data < band.high)).double().mean()) < 0.95
            True
        """
        level = confidence_level(level)
        with self._asking(seed, executor, progress) as asking:
            found, output = asking.bands(asking.scenario(model, conditions, set, times), level)
        return _issued(asking.answer(found, output, level, "band"))

    def interval(
        self, function: Callable[[dict[str, Any]], Any], level: float = 0.95
    ) -> Prediction:
        """A confidence interval for a function of the parameters, such as a ratio. It simulates
        nothing.

        Args:
            function: Takes a dict like `theta`, and gives a number or an array. A vector parameter
                can also be taken whole, under its own name.
            level: The chance that the interval holds the function's value at θ*.

        Returns:
            A `Prediction`, with `value`, `low` and `high`.

        Example:
            >>> import kose_ext as kose
            >>> from kose_ext.models import Exponential
            >>> data = Exponential(2).sample(500, seed=0)
            >>> fit = kose.calibrate(Exponential(kose.Parameter()), data, seed=0)
            >>> mean = fit.interval(lambda theta: 1 / theta["rate"], level=0.99)
            >>> mean.low < 0.5 < mean.high
            True
        """
        with np.errstate(all="ignore"):
            return _issued(of_function(self._record, function, confidence_level(level)))

    @documented_like(predict, "Warns")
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
        """The cheapest of several plans that meets a target, with confidence.

        Plans are simulated from the cheapest up, until one meets the target.

        Args:
            options: `{name: values}`, for the conditions or other arguments of the model that can
                be chosen. Every combination is a plan, up to 10,000.
            cost: A function that takes a plan's values as keywords, and gives its cost.
            at_most: The target: the most that the statistic's mean may be. For a target that must
                be exceeded, negate both it and the statistic.
            statistic: A function from a tensor of draws (n, ...) to one number for each. The
                default is the draws themselves, if each is one number.
            conditions: One value for each `Condition` that is not among the options.
            level: The confidence that the chosen plan meets the target. It allows for the number of
                plans.

        Returns:
            A `Choice`. Its `choice` is the plan as a dict, or None if no plan surely meets the
            target. Its `table` has each plan's verdict.

        Raises:
            ValueError: There are no plans or too many, a name is not one of the model's, or the
                statistic gives several numbers for each draw.

        Example:
            >>> import kose_ext as kose
            >>> from kose_ext.models import Exponential, Queue
            >>> waits = Queue(Exponential(1), Exponential(1.5)).sample(500, seed=0)
            >>> model = Queue(Exponential(1), Exponential(kose.Parameter()))
            >>> fit = kose.calibrate(model, waits, seed=0)
            >>> plans = {"servers": range(1, 7)}
            >>> fit.cheapest(plans, lambda servers: 40 * servers, at_most=0.5).choice
            {'servers': 2}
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
        """The fitted model's mean kernel score on other data. Lower is better.

        It uses the fit's kernel, transform, divisors and window, so only fits that share those can
        be compared by it. A fit under `Fisher()` is scored by the energy score.

        Args:
            data: Observations of the same form as the fit's, of shape (m,) or (m, ...).
            conditions: A data frame or a dict of columns with a row for each observation, if the
                model has conditions.
            seed: Fixes the simulation. The default is the fit's own seed.
            missing: "raise" or "mask", as for `calibrate`. The default is what the fit used.
            weights: How many observations each row stands for, of shape (m,).
            censored: `(lower, upper)`, as for `calibrate`. The default is the fit's limits, if all
                its rows had the same.

        Returns:
            The score, as a float.

        Raises:
            ValueError: The data are not of the fit's form, the fit is of one trajectory, or it was
                loaded without the `model` or `transform` that it needs.

        Example:
            >>> import kose_ext as kose
            >>> from kose_ext.models import Exponential
            >>> data = Exponential(2).sample(500, seed=0)
            >>> fit = kose.calibrate(Exponential(kose.Parameter()), data, seed=0)
            >>> alike, unlike = (Exponential(rate).sample(200, seed=1) for rate in (2, 1))
            >>> fit.score(alike) < fit.score(unlike)
            True
        """
        record, (_, transform, device, *_) = self._record, self._code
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

    def plot(self, search: bool = False) -> "Figure":
        """Draws the data against the fitted model, beginning with the outputs that fit worst.

        With one or two free parameters it also draws their confidence set. It needs matplotlib,
        which the `plot` extra installs.

        Args:
            search: Whether to add the path of the search, and the set of any number of parameters.

        Returns:
            A matplotlib `Figure`.

        Example:
            >>> import kose_ext as kose
            >>> from kose_ext.models import Exponential
            >>> data = Exponential(2).sample(500, seed=0)
            >>> fit = kose.calibrate(Exponential(kose.Parameter()), data, seed=0)
            >>> fit.plot().savefig("fit.png")
        """
        from .report.plots import plot_fit

        return plot_fit(self._record, search)

    def save(self, path: str | os.PathLike[str], data: bool = False) -> None:
        """Writes the fit as JSON, which `load` opens in this and every later release.

        The file holds none of the model's code, text arguments or messages.

        Args:
            path: The file to write. It is replaced in one step, so it is never left half written.
            data: Whether to keep the observed values that the plot shows. Without them, a loaded
                fit's plot is made from bins.

        Example:
            >>> import kose_ext as kose
            >>> from kose_ext.models import Exponential
            >>> data = Exponential(2).sample(500, seed=0)
            >>> fit = kose.calibrate(Exponential(kose.Parameter()), data, seed=0)
            >>> fit.save("fit.json")
        """
        write_atomically(path, self._json(data))

    def _json(self, data: bool = False) -> str:
        return storage.to_json(storage.Saved(self._record, self.inexactness, self._scores), data)

    def _text(self, with_warnings: bool = True) -> str:
        return summary.as_text(self._record, self.inexactness, with_warnings)

    def __repr__(self) -> str:
        return self._text()

    def _repr_html_(self) -> str:
        return summary.as_html(self._record, self.inexactness)

    def __copy__(self) -> "Fit":
        return Fit(self._record, self._basis, self._code)

    def __deepcopy__(self, _: object) -> "Fit":
        return self.__copy__()  # nothing in it can change

    def __getstate__(self) -> str:
        # A simulator or an executor may not survive pickling, so a fit travels as a saved one does.
        return self._json()

    def __setstate__(self, saved: str) -> None:
        record, inexactness, scores = storage.from_json(saved, "The pickle")
        Fit.__init__(self, record, Measures(inexactness, scores))


# So that pickles name only what is public.
Fit.__module__ = "kose_ext"
