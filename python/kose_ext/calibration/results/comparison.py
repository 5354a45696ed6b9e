"""Which of several fits to the same data would score best on new data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..._checks import TINY
from ...kernels import Kernel, arguments_of
from . import summary
from .record import Record
from .scores import Scores

_ROUNDING = 1e-9  # of a bandwidth or a divisor, between machines


@dataclass(frozen=True, repr=False)
class Comparison:
    """Each dict is by name, best first."""

    scores: dict[str, float]  # the mean kernel score, plus its optimism
    optimism: dict[str, float]
    std_errors: dict[str, float]  # of each score's difference from the best
    p_values: dict[str, float]  # of "no worse than the best", which itself has 1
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


def compared(records: Mapping[str, Record], scores: Mapping[str, Scores]) -> Comparison:
    """Vuong's paired test, with Takeuchi's correction for optimism. Where two models nearly
    coincide, the paired variance vanishes, and that of the optimism is what is left."""
    from scipy import special

    expected = {name: each.loss + each.optimism for name, each in scores.items()}
    best, *others = order = sorted(expected, key=expected.__getitem__)
    strictest = min(scores.values(), key=lambda each: each.dof)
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
