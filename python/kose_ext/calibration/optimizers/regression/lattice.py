"""Steps between the values of the integers that tracks hold."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ...._checks import Floats
from .track import Track


def untried_neighbours(track: Track, tried: Sequence[Track]) -> Iterator[Floats]:
    """Its θ with one or two held integers moved by one, where no other track has been."""
    objective = track.objective
    axes = [sign * each for each in np.eye(objective.p)[~track.free] for sign in (-1, 1)]
    diagonals = (a + b for a, b in itertools.combinations(axes, 2) if not a @ b)
    for step in (*axes, *diagonals):
        theta = track.theta + step
        if objective.link.allows(theta) and not any(
            each.holds(theta, track.free) for each in tried
        ):
            yield theta


def carried_on(track: Track, theta: Floats, fitted: Iterable[Track]) -> Floats:
    """A neighbour, with the free parameters moved as over the step before, if that is known."""
    link, behind = track.objective.link, 2 * track.theta - theta
    for other in fitted:
        if other.holds(behind, track.free):
            w = 2 * link.locate(track.theta) - link.locate(other.theta)
            return np.where(track.free, link.theta(link.clip(w)), theta)
    return theta
