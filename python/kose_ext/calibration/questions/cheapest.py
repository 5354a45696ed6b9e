"""The cheapest of several plans that meets a target."""

import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..checks.warnings import CalibrationWarning
from ..core.region import hotelling
from ..report import summary
from .predict import Asking
from .propagation import Interval
from .statistic import Statistic

_MOST_PLANS = 10_000
_CLEARLY = 2  # half-widths from the target, beyond which a plan needs no more draws
MEETS, RULED_OUT, UNDECIDED, DEARER = "meets", "ruled out", "undecided", "dearer"


@dataclass(frozen=True, repr=False, eq=False)
class Choice:
    """What `Fit.cheapest` returns. It prints as a table.

    Attributes:
        choice: The cheapest plan that meets the target, as a dict of its options, or None.
        table: A dict for each plan, cheapest first, with its options, "cost", "value", "low",
            "high" and "verdict". The verdict is "meets" if the whole interval is at or below the
            target, "ruled out" if it is all above, and otherwise "undecided". It is "dearer" for a
            plan that was not simulated, because a cheaper one meets the target. An option that has
            one of those names is listed like "low (option)".
        at_most: The target.
        level: The confidence that the choice meets it.
        warnings: The reasons to doubt the answer, each a `CalibrationWarning`.
        draws: How many draws it simulated.
    """

    choice: dict[str, Any] | None
    table: list[dict[str, Any]]
    at_most: float
    level: float
    warnings: list[CalibrationWarning]
    draws: int

    def text(self, with_warnings: bool = True) -> str:
        """What `print` shows.

        Args:
            with_warnings: Whether to give each warning's message.

        Returns:
            The table and its notes, as one string.
        """
        tried = [each for each in self.table if each["verdict"] != DEARER]
        rows = [list(tried[0])]
        for *given, value, low, high, verdict in (each.values() for each in tried):
            cells = [f"{each:g}" if isinstance(each, float) else str(each) for each in given]
            rows.append(
                [
                    *cells,
                    *(summary.rounded(k, (high - low) / 2) for k in (value, low, high)),
                    verdict,
                ]
            )
        target = f"at most {self.at_most:g}, with {100 * self.level:g}% confidence"
        chosen = ", ".join(f"{name} = {value}" for name, value in (self.choice or {}).items())
        verdict = (
            f"{chosen} is the cheapest that gives {target}."
            if chosen
            else f"No plan gives {target}."
        )
        if any(each["verdict"] == UNDECIDED for each in tried):
            verdict += " An undecided plan may meet the target, and more data could show that."
        lines = [*summary.aligned(rows), "", summary.wrapped("Choice", verdict)]
        return "\n".join(lines + summary.warning_lines(self.warnings, with_warnings))

    def __repr__(self) -> str:
        return self.text()


def _plans(options: Any, cost: Any) -> list[tuple[float, dict[str, Any]]]:
    """Cheapest first."""
    if not (isinstance(options, Mapping) and options and callable(cost)) or not all(
        isinstance(each, Iterable) and not isinstance(each, str) for each in options.values()
    ):
        raise TypeError(
            'options must be a dict such as {"agents": range(1, 9)}, and cost a function that '
            "takes those as keywords."
        )
    firsts = (itertools.islice(each, _MOST_PLANS + 1) for each in options.values())
    values = [[k.item() if isinstance(k, np.generic) else k for k in each] for each in firsts]
    if not 0 < (count := math.prod(map(len, values))) <= _MOST_PLANS:
        made = "too many" if count else "no"
        raise ValueError(f"options make {made} plans. Give between 1 and {_MOST_PLANS:,}.")
    plans = [dict(zip(options, each, strict=True)) for each in itertools.product(*values)]
    costs = [float(cost(**each)) for each in plans]
    if np.isnan(costs).any():
        raise ValueError(f"cost is NaN for {plans[int(np.isnan(costs).argmax())]}. Give a number.")
    return sorted(zip(costs, plans, strict=True), key=lambda each: each[0])


def _level_for_each(asking: Asking, level: float, count: int) -> float:
    """That of two-sided intervals, whose upper ends all hold at once with this level: by
    Bonferroni's bound, or by the confidence set itself if that is narrower."""
    from scipy import special

    best = asking.record.minima[0]
    rank = int((~best.held).sum()) - len(best.shares) + len(asking.record.inputs or ())
    whole_set = 2 * special.stdtr(best.dof, math.sqrt(hotelling(level, max(1, rank), best.dof))) - 1
    return float(np.clip(1 - 2 * (1 - level) / count, min(level, 0.5), whole_set))


def cheapest(
    asking: Asking,
    options: Any,
    cost: Callable[..., float],
    at_most: Any,
    statistic: Statistic | None,
    quantile: float | None,
    level: float,
    model: Any,
    conditions: Any,
    times: Any,
) -> Choice:
    if not isinstance(at_most, numbers.Real) or not math.isfinite(limit := float(at_most)):
        raise ValueError(f"at_most must be a finite number, not {at_most!r}.")
    plans, table, chosen = _plans(options, cost), [], list[tuple[float, float, dict[str, Any]]]()
    each_level = _level_for_each(asking, level, len(plans))

    def is_clear(found: Interval) -> bool:
        return bool((np.abs(found.value - limit) > _CLEARLY * (found.high - found.low) / 2).all())

    for price, plan in plans:
        value = low = high = math.nan
        verdict = DEARER
        if not chosen or price == chosen[0][0]:
            own = asking.scenario(model, conditions, plan, times)
            found = asking.intervals([own], statistic, quantile, each_level, is_clear)[0]
            if np.size(found) != len(Interval._fields):
                raise ValueError(
                    "cheapest compares one number with at_most. Give each condition one value, and "
                    'pass a statistic such as lambda draws: draws["wait"].'
                )
            value, low, high = np.ravel(found).tolist()
            verdict = MEETS if high <= limit else RULED_OUT if low > limit else UNDECIDED
            if verdict == MEETS:
                chosen.append((price, value, plan))
        found_here = {"cost": price, "value": value, "low": low, "high": high, "verdict": verdict}
        shown = {f"{k} (option)" if k in found_here else k: each for k, each in plan.items()}
        table.append(shown | found_here)
    choice = min(chosen, key=lambda each: each[1])[2] if chosen else None
    return Choice(choice, table, limit, level, asking.doubts(), asking.runs.draws)
