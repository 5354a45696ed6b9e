"""Whether the data look like a draw of the fitted model."""

import numpy as np

from ..._blas import one_thread
from ..._checks import Floats
from .basis import SeriesBasis

_SHRINKAGE = 0.1  # of the terms' correlations, which a few hundred draws measure only roughly
_ROUNDING = 1e-5  # of a term, which is of order one and may be a float32


def p_value(data: Floats, draws: Floats, shape: tuple[int, int]) -> float:
    """The share of the draws that lie as far out as the data, by Mahalanobis' distance among the
    basis's terms. The fit has moved the model towards the data, so it errs on the high side."""
    known, others = np.array_split(draws, 2)
    basis = SeriesBasis.of(known, shape)
    with one_thread():
        terms, judged = basis(known), basis(np.vstack([data, others]))
        mean, sizes = terms.mean(0), terms.std(0)
        varies = sizes > _ROUNDING
        terms, judged = ((each - mean)[:, varies] / sizes[varies] for each in (terms, judged))
        spread = terms.T @ terms / len(terms) + _SHRINKAGE * np.eye(varies.sum())
        distances = (judged * np.linalg.solve(spread, judged.T).T).sum(1)
    return float((distances >= distances[0]).mean())
