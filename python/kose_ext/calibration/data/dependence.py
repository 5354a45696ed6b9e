"""The variance of a mean over observations that may depend on one another."""

import math
from typing import Any

import numpy as np

from ..._checks import Floats, whole_number
from ...models.cells import as_cells, missing_cells

_BARTLETT_DOF = 1.5  # for each window's length in the data


def products(a: Floats, b: Floats) -> Floats:
    """aᵀb. BLAS would wake threads of its own, and their number could change the sum."""
    return np.einsum("ip,iq->pq", a, b)


def group_indices(groups: Any, m: int) -> np.ndarray:
    labels = as_cells(groups)
    if labels.shape != (m,):
        raise ValueError(
            f"groups has shape {labels.shape}, but needs one label for each of {m} rows."
        )
    if (missing := missing_cells(labels)).any():
        raise ValueError(f"groups has no label at index {missing.argmax()}. Give every row one.")
    return np.unique(labels.astype(str) if labels.dtype == object else labels, return_inverse=True)[
        1
    ]


def most_lags(m: int, unknowns: int) -> int:
    return m // (unknowns + 2)


class Dependence:
    """Independent rows, independent `groups` of rows, or correlation up to `lags` rows apart."""

    def __init__(
        self,
        m: int,
        unknowns: int,
        groups: Any = None,
        lags: int | None = None,
        stated: bool = True,
    ) -> None:
        self.stated = stated  # by the user
        self.m, self.groups, self.lags = m, None, 0
        self.dof, self.description = m - 1.0, "independent"
        if groups is not None and lags is not None:
            raise ValueError("Give groups or lags, not both.")
        if groups is not None:
            self.groups = group_indices(groups, m)
            sizes = np.bincount(self.groups)
            if len(sizes) < unknowns + 2:
                raise ValueError(
                    f"There are {len(sizes)} groups, and {unknowns} unknown(s) need at least "
                    f"{unknowns + 2}. Use smaller groups, or lags."
                )
            # Unequal groups count as fewer.
            self.dof = max(float(unknowns), m**2 / float(np.square(sizes, dtype=float).sum()) - 1)
            self.description = f"in {len(sizes)} groups"
        elif lags is not None and whole_number("lags", lags, least=0):
            self.lags, most = int(lags), most_lags(m, unknowns)
            if self.lags > most:
                raise ValueError(f"lags={lags} is too many for {m} rows. Use at most {most}.")
            self.dof = min(self.dof, _BARTLETT_DOF * m / (self.lags + 1))
            self.description = f"correlated up to {lags} lags"
        self.worth = self.dof + 1  # in independent rows

    def given(self, moments: Floats) -> "Dependence":
        """Once each row's moments at the estimate are known."""
        return self

    def _window_sums(self, values: Floats) -> Floats:
        """The sums over every window of lags + 1 rows that overlaps the data, scaled."""
        padding = np.zeros((self.lags + 1, values.shape[1]))
        running = np.concatenate([padding, values, padding[1:]]).cumsum(0)
        return (running[self.lags + 1 :] - running[: -self.lags - 1]) / math.sqrt(self.lags + 1)

    def variances(self, values: Floats) -> Floats:
        """The diagonal of `covariance`."""
        return np.array([self.covariance(each[:, None])[0, 0] for each in values.T])

    def covariance(self, values: Floats) -> Floats:
        """m times the covariance of the mean of `values` (m, p)."""
        centred = values - values.mean(0)
        if self.groups is not None:
            sums: Floats = np.stack(
                [np.bincount(self.groups, column) for column in centred.T], 1, dtype=float
            )
        else:  # with lags, Newey and West's estimate
            sums = self._window_sums(centred) if self.lags else centred
        return products(sums, sums) / self.m * self._correction

    @property
    def _correction(self) -> float:
        """For what a sum of squares loses by centring, and by tapering any lags."""
        if self.groups is not None:
            return 1 + 1 / self.dof
        return self.m / (self.m - self.lags - 1)

    def multipliers(self, rng: np.random.Generator) -> Floats:
        """Wild-bootstrap weights (m,) of mean zero, correlated as the rows may be. The weighted
        sum of any values has m times their `covariance`."""
        count = self.m if self.groups is None else self.groups.max() + 1
        signs = rng.integers(2, size=count + self.lags) * 2.0 - 1
        if self.lags:
            signs = self._window_sums(signs[:, None])[self.lags : self.m + self.lags, 0]
        signs = signs if self.groups is None else signs[self.groups]
        return (signs - signs.mean()) * math.sqrt(self._correction)
