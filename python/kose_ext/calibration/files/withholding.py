"""What a saved fit keeps in place of the observed values: enough for its plot and a comparison."""

from dataclasses import replace

import numpy as np

from ..._checks import Floats
from ..report.data_facts import RANK_BINS, ByRow
from ..report.record import TARGETS, Record

_ROWS_IN_A_BIN, _MOST_BINS = 5, 40


def _from_bins(data: Floats, model: Floats) -> Floats:
    """The data's quantiles as their counts in bins would give them. The edges are the model's."""
    count = max(1, min(_MOST_BINS, len(data) // _ROWS_IN_A_BIN))
    inner = np.unique(np.quantile(model, np.linspace(0, 1, count + 1)))
    width = (np.ptp(inner) or abs(inner[0]) or 1) / count
    reach = np.array([inner[0] - data.min(), data.max() - inner[-1]]).clip(width)
    below, above = width * 2 ** np.ceil(np.log2(reach / width))
    edges = np.concatenate([[inner[0] - below], inner, [inner[-1] + above]])
    ends = np.append(0, np.searchsorted(data, edges[1:], "right"))
    places = np.arange(len(data)) + 0.5
    bins = np.searchsorted(ends, places) - 1
    return edges[bins] + np.diff(edges)[bins] * (places - ends[bins]) / np.diff(ends)[bins]


def _averaged(rows: ByRow, in_order: bool) -> ByRow:
    """Each row gets the mean of a few: its neighbours in time, or else in what was predicted."""
    found = ByRow(**{name: each.copy() for name, each in vars(rows).items()})
    for k, observed in enumerate(rows.observed.T):
        seen = np.flatnonzero(~np.isnan(observed))
        order = seen if in_order else seen[np.argsort(rows.mean[seen, k])]
        for each in np.array_split(order, max(1, len(order) // _ROWS_IN_A_BIN)):
            found.observed[each, k] = observed[each].mean() if len(each) > 1 else np.nan
        bins = np.floor(np.sort(rows.ranks[seen, k]) * RANK_BINS).clip(max=RANK_BINS - 1)
        found.ranks[seen, k] = (bins + 0.5) / RANK_BINS
    return found


def binned(record: Record) -> Record:
    if record.binned or record.gradients == TARGETS:  # which are published
        return record
    pairs = zip(record.data_quantiles.T, record.model_quantiles.T, strict=True)
    return replace(
        record,
        data_quantiles=np.column_stack([_from_bins(*each) for each in pairs]),
        by_row=record.by_row and _averaged(record.by_row, record.trajectory),
        binned=True,
    )
