"""Which of several fits to the same data would score best on new data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._checks import TINY
from ..kernels import Kernel, arguments_of
from .report import summary
from .report.record import Record
from .report.scores import Scores
from .result import Fit

_ROUNDING = 1e-9  # of a bandwidth or a divisor, between machines


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` returns. It prints as a table. Each dict is by name, with the best fit first.

    Attributes:
        scores: The mean kernel score that each fit is expected to get on new data: its score on
            these data, plus its optimism. Lower is better.
        optimism: What each fit gained by chance from being fitted to these data. Under a fixed
            kernel it is tr(H⁻¹ Σ̂) / m.
        std_errors: The standard error of each score's difference from the best.
        p_values: The p-value of "this fit is no worse than the best". The best itself has 1. They
            are multiplied by the number of fits, since any could have come out best.
        unconverged: The names of the fits that did not converge.
    """

    scores: dict[str, float]
    optimism: dict[str, float]
    std_errors: dict[str, float]
    p_values: dict[str, float]
    unconverged: tuple[str, ...]

    @property
    def best(self) -> str:
        """The name with the lowest score, which may owe that to chance."""
        return next(iter(self.scores))

    @property
    def winner(self) -> str | None:
        """The best, if every other is worse at the 5% level."""
        return self.best if sorted(self.p_values.values())[-2] < summary.SIGNIFICANT else None

    def __repr__(self) -> str:
        rows = [["model", "score", "optimism", "above best", "std. error", "p"]]
        precision = min(list(self.std_errors.values())[1:])
        for name, score in self.scores.items():
            numbers = score, self.optimism[name], score - self.scores[self.best]
            cells = [summary.rounded(each, precision) for each in (*numbers, self.std_errors[name])]
            cells.append(summary.chance(self.p_values[name]))
            rows.append([str(name), *(cells[:2] + ["-"] * 3 if name == self.best else cells)])
        verdict = (
            f"{self.best} is best." if self.winner is not None else "No model is clearly best."
        )
        doubts = [f"The fit of {name} did not converge." for name in self.unconverged]
        note = "Lower is better. A score includes its optimism: what fitting gained by chance."
        return "\n".join([*summary.aligned(rows), "", verdict, *doubts, note])


def _same_numbers(a: object, b: object) -> bool:
    if a is None or b is None:
        return a is b
    first, second = np.asarray(a, dtype=float), np.asarray(b, dtype=float)
    return first.shape == second.shape and np.allclose(first, second, _ROUNDING, 0)


def _same_kernel(a: Kernel, b: Kernel) -> bool:
    first, second = arguments_of(a), arguments_of(b)
    return type(a) is type(b) and all(
        _same_numbers(first.get(k), second.get(k)) for k in first | second
    )


def _check_pair(names: str, records: tuple[Record, Record], scores: tuple[Scores, Scores]) -> None:
    (a, b), (own, other) = records, scores
    if not _same_numbers(a.form.divisors, b.form.divisors) or own.data != other.data:
        raise ValueError(
            f"{names} were fitted to different data, or with another scale, transform or window, "
            "so their scores cannot be compared. Fit both to the same rows in the same way."
        )
    if not _same_kernel(a.scoring_kernel, b.scoring_kernel):
        raise ValueError(
            f"{names} were fitted under different kernels, {a.kernel} and {b.kernel}, so their "
            "scores cannot be compared. Fit both under one. Fisher() goes with Riesz()."
        )
    if own.units != other.units:
        raise ValueError(f"{names} were fitted with different groups. Give both the same.")


def _compared(records: Mapping[str, Record], scores: Mapping[str, Scores]) -> Comparison:
    """Vuong's paired test, with Takeuchi's correction for optimism. Where two models nearly
    coincide, the paired variance vanishes, and that of the optimism is what is left."""
    from scipy import special

    expected = {name: each.loss + each.optimism for name, each in scores.items()}
    best, *others = order = sorted(expected, key=expected.__getitem__)
    if any(each.pooled for each in scores.values()):
        scores = {name: each.pool() for name, each in scores.items()}
    strictest = min(scores.values(), key=lambda each: (each.dof, -each.lags))
    errors, p_values = {best: 0.0}, {best: 1.0}
    for name in others:
        pair = scores[name], scores[best]
        _check_pair(f"{name!r} and {best!r}", (records[name], records[best]), pair)
    for name in others:
        pair = scores[name], scores[best]
        paired = strictest.variance_of_sum(pair[0].totals - pair[1].totals)
        besides = sum(each.loss_error**2 + each.optimism_variance for each in pair)
        errors[name] = math.sqrt(paired / records[best].observations ** 2 + besides)
        excess = (expected[name] - expected[best]) / (errors[name] + TINY)
        # Any of the fits might have come out best.
        p_values[name] = min(1.0, len(order) * float(special.stdtr(strictest.dof, -excess)))
    return Comparison(
        {name: expected[name] for name in order},
        {name: scores[name].optimism for name in order},
        errors,
        p_values,
        tuple(name for name in order if not records[name].converged),
    )


def compare(fits: Mapping[str, Fit]) -> Comparison:
    """Tests which of several fits to the same data would score best on new data.

    It needs no held-out data. The test pairs the observations' scores. It allows for `groups` or
    `lags`, for simulation noise, and for what each fit gained by chance from being fitted to these
    data.

    Args:
        fits: Two or more `Fit` objects, by name. They must have the same data, kernel, scale,
            transform and window. A fit under `Fisher()` is compared by the energy score.

    Returns:
        A `Comparison`, which prints as a table. Its `winner` is the name of the best fit, or None
        if no fit is clearly best.

    Raises:
        ValueError: There are fewer than two fits, they differ in data or in how they were scored,
            or one is of a single trajectory.

    Example:
        >>> import kose_ext as kose
        >>> from kose_ext.models import Exponential, Gamma
        >>> data, unknown = Gamma(5, 2).sample(300, seed=0), kose.Parameter
        >>> models = {"exponential": Exponential(unknown()), "gamma": Gamma(unknown(), unknown())}
        >>> fits = {name: kose.calibrate(each, data, seed=0) for name, each in models.items()}
        >>> kose.compare(fits).winner
        'gamma'
    """
    if not isinstance(fits, Mapping) or not all(isinstance(each, Fit) for each in fits.values()):
        raise TypeError(
            'compare takes a dict of fits by name, such as {"plain": fit, "other": other}.'
        )
    if len(fits) < 2:
        raise ValueError(f"compare needs at least two fits, not {len(fits)}.")
    records = {name: each._record for name, each in fits.items()}  # noqa: SLF001
    if lone := [name for name, each in records.items() if each.lone]:
        raise ValueError(
            f"{lone[0]!r} was fitted to {records[lone[0]].lone}, so it has no score to test. "
            "Compare the fits' inexactness.p_value and their plots instead."
        )
    scores = {name: each._scores for name, each in fits.items()}  # noqa: SLF001
    if lacking := [name for name, each in scores.items() if each is None]:
        raise ValueError(
            f"{lacking[0]!r} was saved by a release that kept no scores, or had no "
            "draws left to make at its estimate. Calibrate it again, with a budget that has some."
        )
    return _compared(records, {name: each for name, each in scores.items() if each})
