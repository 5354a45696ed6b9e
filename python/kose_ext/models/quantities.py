"""Maps a model's marked arguments to its parameters. Arguments that share a name are one."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._checks import Floats
from .parameter import Unknown

_SUM_ROUNDING = 1e-6


def _merged(name: str, places: Sequence[Unknown]) -> Unknown:
    """Within the bounds of all, and with the first start that any has."""
    lower, upper = max(each.lower for each in places), min(each.upper for each in places)
    start = next((each.start for each in places if not math.isnan(each.start)), math.nan)
    kinds = {(each.integer, each.whole) for each in places}
    if len(kinds) > 1 or lower >= upper or start < lower or start > upper:
        raise ValueError(
            f"{' and '.join(each.name for each in places)} share the name {name!r}, but differ in "
            "their kind or have bounds that exclude each other. Give them one marker."
        )
    return places[0]._replace(name=name, start=start, lower=lower, upper=upper, shared=None)


class Quantities(NamedTuple):
    unknowns: tuple[Unknown, ...]  # by the names that a fit gives them
    estimates: tuple[Unknown, ...]  # by the name of the first place of each
    places: np.ndarray  # for each, the index of its quantity among those two in turn

    @classmethod
    def of(cls, places: Sequence[Unknown]) -> "Quantities":
        keys = [(each.std_error is not None, each.shared or each.name) for each in places]
        found: dict[tuple[bool, str], list[Unknown]] = {}
        for key, each in sorted(zip(keys, places, strict=True), key=lambda pair: pair[0][0]):
            found.setdefault(key, []).append(each)
        index = {key: k for k, key in enumerate(found)}
        return cls(
            tuple(_merged(name, own) for (known, name), own in found.items() if not known),
            tuple(_merged(own[0].name, own) for (known, _), own in found.items() if known),
            np.array([index[key] for key in keys], int),
        )

    @property
    def shares(self) -> np.ndarray:
        """(groups, unknowns): which sum to one."""
        wholes = [each.whole for each in self.unknowns]
        groups = [[each == name for each in wholes] for name in dict.fromkeys(wholes) if name]
        return np.array(groups, bool).reshape(len(groups), len(wholes))

    @property
    def repeated(self) -> list[str]:
        """The first few unknowns that were given one marker, and no name to share."""
        found: dict[Any, list[str]] = {}
        for each in self.unknowns:
            found.setdefault(each.origin or each.name, []).append(each.name)
        return next((names for names in found.values() if len(names) > 1), [])

    def check_shares(self, theta: Floats) -> None:
        for group in self.shares:
            if abs(theta[group].sum() - 1) > _SUM_ROUNDING:
                name = self.unknowns[int(group.argmax())].whole
                raise ValueError(f"{name} must sum to one, not {theta[group].sum():.9g}.")

    def in_places(self, theta: Floats) -> Floats:
        """From the unknowns' values, with each estimate at its own."""
        return np.append(theta, [each.start for each in self.estimates])[self.places]
