"""Which minimum is best, and how far the data rule out each of the others."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._checks import TINY, Floats
from .blas import one_thread
from .minimum import Minimum
from .moments import whitening
from .space import complement

_REFUTED = 0.01  # a p-value


def _chance(judge: Minimum, other: Minimum) -> float:
    """The p-value of "the data match the other's draws", in the statistics that the judge learned.
    For a rare event those tell far more than the energy score does."""
    from scipy import special

    own = judge.evidence
    offset = own.wave.apparent(own.moments, other.sample) if own.converged else None
    known = complement(judge.flat)
    if offset is None or not known.size:
        return 1.0
    rank, white = min(known.shape[1], len(offset)), whitening(known.T @ judge.covariance @ known)
    square = np.square(white @ known.T @ judge.design.shape @ offset).sum()
    return float(special.fdtrc(rank, own.dependence.dof, square / rank))


def _doubt(own: Minimum, minima: Sequence[Minimum]) -> float:
    """The least such p-value. Two that refute each other show only that the model is wrong."""
    if len(minima) == 1:
        return 1.0
    wave = own.evidence.wave
    placed = own.evidence.converged and wave.size >= wave.enough
    if not placed or _chance(own, own) <= _REFUTED:  # its draws may be far from its minimum
        return 1.0
    judges = (a for a in minima if a is not own and _chance(own, a) > _REFUTED)
    return min((_chance(each, own) for each in judges), default=1.0)


def _p_value(own: Minimum, best: Minimum) -> float:
    """Of "no worse than the best", by the score."""
    from scipy import special

    # Where the score is flat, a basin has ended. Within one, the test of the score's gradient has
    # twice the t of this test. A few slopes may be missing only for want of draws.
    plateau = own.flat.size and not (own.starved and own.covariance.any())
    return float(special.stdtr(best.dof, -own.sample.excess(best.sample) * (2 if plateau else 1)))


def ranked(minima: Sequence[Minimum], start: Floats) -> list[Minimum]:
    """Best first, each with its loss and its p-value. One that has not converged is unbounded."""
    with one_thread():
        doubts = {each: _doubt(each, minima) for each in minima}
    order = sorted(minima, key=lambda each: (doubts[each] < _REFUTED, each.sample.loss))
    first = next((each for each in order if each.evidence.converged), order[0])
    if first.sample.excess(order[0].sample) >= 2:
        first = order[0]

    rivals, twins = [first], [first]
    for each in order:
        alone = (each.theta != first.theta)[each.held | first.held].any()
        # A point on a slope or a ridge is no minimum, unless it alone has its whole values.
        if each is first or not (alone or each.settled):
            continue
        rivals.append(each)
        if not alone and each.sample.excess(first.sample) < 3 and first.sample.is_like(each.sample):
            twins.append(each)

    # Between minima that no data could tell apart, the user's start decides.
    scale = np.ptp([start, *(each.theta for each in twins)], axis=0) + TINY
    best = min(twins, key=lambda each: np.square((each.theta - start) / scale).sum())

    def finished(each: Minimum) -> Minimum:
        p_value = 1.0 if each is best else min(_p_value(each, best), doubts[each])
        p_value = max(p_value, 0.5) if each in twins else p_value
        found = replace(each, loss=each.sample.loss, p_value=p_value)
        return found if found.evidence.converged else found.freeing(~found.held)

    rivals.sort(key=lambda each: (each is not best, each.sample.loss))
    return [finished(each) for each in rivals]
