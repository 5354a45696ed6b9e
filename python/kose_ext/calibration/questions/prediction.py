"""An answer with its interval, as numbers, a table and a picture."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._checks import Floats
from ...models.columns import Names, element_name
from ..checks.warnings import CalibrationWarning
from ..report import summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ALLOWS = (
    "The interval allows for the parameters' uncertainty and for simulation noise, but not for "
    "what the model gets wrong."
)
_NOTES = {
    "band": "One new draw falls between the ends with this chance, if the model is right. The "
    "prediction is the median.",
    "function": "The interval allows for the parameters' uncertainty.",
}


@dataclass(frozen=True, repr=False, eq=False)
class Prediction:
    """An answer with its interval, from `Fit.predict`, `Fit.band` or `Fit.interval`. It prints as a
    table.

    Attributes:
        value: The answer: a float if it is one number. Otherwise it is an array, with an axis for
            the rows of `conditions` if those were columns, and then the statistic's own axes.
        low: The lower end of the interval, shaped like `value`. Each interval holds alone.
        high: The upper end.
        level: The interval's level.
        names: The names of the outputs, as a tuple. It is empty if they have none.
        conditions: The conditions of each row, as a dict of arrays.
        warnings: The reasons to doubt the answer, each a `CalibrationWarning`.
        draws: How many draws it simulated.
        quantity: What was asked for, such as "a mean", "a difference in a mean", "band" or
            "function".
    """

    value: Any
    low: Any
    high: Any
    level: float
    names: Names
    conditions: dict[str, np.ndarray]
    warnings: list[CalibrationWarning]
    draws: int
    quantity: str = "a mean"

    def _by_row(self) -> tuple[Floats, Names]:
        """(3, rows, outputs), and a name for each output unless there is only one."""
        count = max(map(len, self.conditions.values()), default=1)
        ends = np.reshape([self.value, self.low, self.high], (3, count, -1))
        return ends, self.names or tuple(str(k) for k in range(ends.shape[2]) if ends.shape[2] > 1)

    def _cells(self) -> list[list[Any]]:
        (ends, names), rows = self._by_row(), {k: v.tolist() for k, v in self.conditions.items()}
        head = ["prediction", *(f"{100 * self.level:g}% {end}" for end in ("low", "high"))]
        return [["output", *rows, *head] if names else [*rows, *head]] + [
            [*names[k : k + 1], *(each[row] for each in rows.values()), *ends[:, row, k].tolist()]
            for k, row in np.ndindex(ends.shape[2], ends.shape[1])
        ]

    def table(self) -> list[list[str]]:
        """The printed table's cells.

        Returns:
            Rows of rounded numbers as text, after a header row.
        """
        head, *body = self._cells()
        return [head] + [
            [each if isinstance(each, str) else f"{each:g}" for each in row[:-3]]
            + [summary.rounded(each, (row[-1] - row[-2]) / 2) for each in row[-3:]]
            for row in body
        ]

    def text(self, with_warnings: bool = True) -> str:
        """What `print` shows.

        Args:
            with_warnings: Whether to give each warning's message.

        Returns:
            The table and its notes, as one string.
        """
        note = _NOTES.get(
            self.quantity, f"This is the model's prediction of {self.quantity}. {_ALLOWS}"
        )
        lines = [*summary.aligned(self.table()), "", summary.wrapped("Note", note)]
        return "\n".join(lines + summary.warning_lines(self.warnings, with_warnings))

    def plot(self) -> "Figure":
        """Draws each output's value and interval, against the condition that takes the most values.
        Over four outputs are taken for curves, and each gets a panel against its step.

        Returns:
            A matplotlib `Figure`.
        """
        from ..report.plots import plot_prediction

        ends, names = self._by_row()
        if not self.names and ends.shape[2] > 1:
            shape = np.shape(self.value)[np.size(self.value) > ends.shape[2] :]
            steps = np.ndindex(tuple(size for size in shape if size > 1))
            names = tuple(element_name("output", index) for index in steps)
        return plot_prediction(ends, names, self.conditions, self.quantity, self.level)

    def __repr__(self) -> str:
        return self.text()
