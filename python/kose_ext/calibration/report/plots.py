"""The pictures of a fit and of a prediction."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..._checks import TINY, Floats
from ..core.region import LEVEL, Ellipsoid, ellipsoids
from .data_facts import RANK_BINS
from .record import TARGETS, Record

try:
    from matplotlib import pyplot, ticker
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("Plots need matplotlib, the `plot` extra: pip install matplotlib") from error

_DATA, _MODEL, _RIVAL, _SET = "#222222", "#0072b2", "#d55e00", "#b5d7ec"
_MOST_OUTPUTS = 4  # of a prediction, that each get a panel
_MOST_GAPS = 20  # outputs in the panel that has them side by side
_MOST_PAIRED = 4  # parameters whose every pair gets a panel


def _label(name: str) -> str:
    return name.replace("$", r"\$")


def _use_log_scale(panel: Axes, axis: str, values: Floats) -> None:
    """Where the values are positive and span more than a factor of 10."""
    if values.min() > 0 and values.max() > 10 * values.min():
        panel.set(**{f"{axis}scale": "log"})
        getattr(panel, f"{axis}axis").set_minor_formatter(ticker.NullFormatter())
    else:
        panel.locator_params(axis="x" if axis == "x" else "y", nbins=5)


def _column_name(record: Record, k: int) -> str:
    names, one = record.form.scored, record.data_quantiles.shape[1] == 1
    k = record.plotted[k] if k < len(record.plotted) else k
    return _label(names[k]) if names else "output" if one else f"column {k}"


def _data(record: Record, name: str = "data") -> str:
    return f"{name}, in bins" if record.binned else name


def _distribution(panel: Axes, record: Record, k: int) -> None:
    levels = (np.arange(len(record.data_quantiles)) + 0.5) / len(record.data_quantiles)
    panel.plot(record.data_quantiles[:, k], levels, color=_DATA, linewidth=1.2, label=_data(record))
    panel.plot(
        record.model_quantiles[:, k], levels, color=_MODEL, linewidth=1.2, label="fitted model"
    )
    panel.set(title="Distribution", xlabel=_column_name(record, k), ylabel="cumulative probability")
    panel.legend(frameon=False, loc="lower right")


def _diagonal(panel: Axes, values: Floats) -> None:
    middle = float(np.nanmedian(values))
    panel.axline((middle, middle), slope=1, color="grey", linewidth=0.8)


def _quantile_pairs(panel: Axes, record: Record, k: int) -> None:
    data = record.data_quantiles[:, k]
    panel.plot(record.model_quantiles[:, k], data, ".", color=_MODEL, markersize=4)
    _diagonal(panel, data)
    title = f"Q–Q: {_column_name(record, k)}"
    panel.set(title=title, xlabel="fitted model's quantiles", ylabel="data's quantiles")


def _against_predicted(panel: Axes, record: Record, k: int) -> None:
    rows = record.by_row
    assert rows is not None
    mean, observed = rows.mean[:, k], rows.observed[:, k]
    panel.vlines(mean, rows.low[:, k], rows.high[:, k], color=_SET, label="the row's 90% band")
    panel.plot(mean, observed, ".", color=_DATA, markersize=3)
    _diagonal(panel, mean)
    panel.set(
        title=_column_name(record, k), xlabel="predicted mean", ylabel=_data(record, "observed")
    )
    panel.legend(frameon=False, loc="upper left")


def _ranks(panel: Axes, record: Record, k: int) -> None:
    """Too wide a model gives a hump, too narrow a one a U, and a biased one a slope."""
    from scipy import stats

    assert record.by_row is not None
    ranks = record.by_row.ranks[:, k]
    ranks = ranks[~np.isnan(ranks)]
    by_chance = stats.binom.interval(LEVEL, len(ranks), 1 / RANK_BINS)
    panel.axhspan(*by_chance, color=_SET, label="if exact and independent")
    panel.hist(ranks, RANK_BINS, range=(0, 1), histtype="step", color=_DATA, linewidth=1.2)
    title = f"Ranks: {_column_name(record, k)}"
    panel.set(title=title, xlabel="a row's rank among its own draws", ylabel="rows")
    panel.legend(frameon=False, loc="lower center")


def _trajectory(panel: Axes, record: Record, k: int) -> None:
    rows = record.by_row
    assert rows is not None
    steps = np.flatnonzero(~np.isnan(rows.observed[:, k]))
    panel.fill_between(steps, rows.low[steps, k], rows.high[steps, k], color=_SET, label="90% band")
    panel.plot(steps, rows.mean[steps, k], color=_MODEL, linewidth=1.2, label="fitted model's mean")
    panel.plot(steps, rows.observed[steps, k], ".", color=_DATA, markersize=4, label=_data(record))
    panel.set(title="Trajectory", xlabel="step", ylabel=_column_name(record, k).removesuffix("[0]"))
    panel.legend(frameon=False)


def curves_among(names: Sequence[str]) -> dict[str, list[int]]:
    """Where each curve's steps are. "I[3]" is step 3 of I, and "y[3, 1]" that of y[:, 1]."""
    found: dict[str, list[int]] = {}
    for k, name in enumerate(names):
        stem, bracket, index = name.partition("[")
        rest = index.partition(",")[2]
        found.setdefault((f"{stem}[:,{rest}" if rest else stem) if bracket else "", []).append(k)
    return found


def _gaps(panel: Axes, record: Record) -> None:
    shown = list(record.outputs.items())[:_MOST_GAPS]
    panel.axvspan(-2, 2, color=_SET)
    for place, (_, each) in enumerate(shown):
        panel.plot(each.distance, place, "o", color=_RIVAL if each.verdict else _DATA, markersize=4)
    names = [_label(f"{name} ({a.verdict})" if a.verdict else name) for name, a in shown]
    panel.set_yticks(range(len(shown)), names, fontsize="small" if len(shown) < 12 else "x-small")
    some = f"{len(shown)} of {len(record.outputs)}, " if len(shown) < len(record.outputs) else ""
    panel.set(title=f"{some}worst first".capitalize(), ylim=(len(shown) - 0.5, -0.5))
    panel.set_xlabel("observed − fitted mean, in s.e.")


def _target_curve(panel: Axes, record: Record, name: str, names: Sequence[str]) -> None:
    own = [record.outputs[each] for each in names]
    observed, errors = [each.observed for each in own], [2 * each.observed_spread for each in own]
    panel.plot([each.fitted for each in own], color=_MODEL, linewidth=1.2, label="fitted model")
    style = {"fmt": ".", "color": _DATA, "linewidth": 0.8}
    panel.errorbar(range(len(own)), observed, errors, label="target ± 2 s.e.", **style)  # type: ignore[arg-type]
    panel.set(title=_label(name), xlabel="step")
    panel.locator_params("x", integer=True)
    panel.legend(frameon=False)


def _comparisons(record: Record) -> tuple[list[Callable[[Axes], None]], str]:
    """The panels of the data against the model, and what they leave out."""
    found: list[Callable[[Axes], None]] = []
    if len(record.outputs) > 1 or record.gradients == TARGETS:
        found.append(functools.partial(_gaps, record=record))
    if record.gradients == TARGETS:
        names, ranks = record.form.scored or (), list(record.outputs)
        curves = [(a, [names[k] for k in b]) for a, b in curves_among(names).items() if a]
        curves.sort(key=lambda each: min(map(ranks.index, each[1])))
        shown = curves[: 2 * _MOST_OUTPUTS]
        found += [
            functools.partial(_target_curve, record=record, name=a, names=b) for a, b in shown
        ]
        return found, f"The {len(shown)} worst of {len(curves)} curves" if shown != curves else ""
    kinds = [_against_predicted, _ranks] if record.by_row else [_distribution, _quantile_pairs]
    count, whole = record.data_quantiles.shape[1], len(record.outputs or record.form.scored or ())
    if record.trajectory:
        kinds, whole = [_trajectory], int(np.prod((record.form.shape or ())[1:]))
    found += [functools.partial(draw, record=record, k=k) for k in range(count) for draw in kinds]
    which = f"The {count} worst" if record.outputs else f"The first {count}"
    return found, f"{which} of {whole} outputs are drawn in full" if whole > count else ""


def _interval(panel: Axes, record: Record, parts: list[Ellipsoid], k: int) -> None:
    for index, (part, minimum) in enumerate(zip(parts, record.minima, strict=False)):
        ends = np.array(part.extent())[:, k]
        if part.unbounded[k]:
            panel.text(0.5, 0.7, "unbounded", ha="center", transform=panel.transAxes)
        else:
            panel.plot(ends, [0, 0], color=_SET, linewidth=14, solid_capstyle="butt")
        panel.plot(minimum.theta[k], 0, "o", color=_RIVAL if index else _MODEL)
    panel.set(title="95% set", xlabel=_label(record.names[k]), yticks=[])
    _use_log_scale(panel, "x", panel.dataLim.intervalx)


def _shadow(panel: Axes, record: Record, parts: list[Ellipsoid], pair: list[int]) -> None:
    for index, part in enumerate(parts):
        if part.unbounded[pair].any():
            panel.text(0.5, 0.7, "unbounded", ha="center", transform=panel.transAxes)
        else:
            for outline in part.shadow(pair):
                panel.fill(*outline.T, color=_SET, linewidth=0.6)
        name = "competing minimum" if index else "estimate"
        centre = part.link.theta(part.centre)[pair]
        panel.plot(
            *centre,
            "o",
            color=_RIVAL if index else _MODEL,
            markersize=4,
            label=name if index < 2 else None,
        )
    panel.set(
        title="95% set", xlabel=_label(record.names[pair[0]]), ylabel=_label(record.names[pair[1]])
    )
    _use_log_scale(panel, "x", panel.dataLim.intervalx)
    _use_log_scale(panel, "y", panel.dataLim.intervaly)
    if len(parts) > 1:
        panel.legend(frameon=False)


def _path(panel: Axes, record: Record, shown: int) -> None:
    names, paths = [_label(name) for name in record.names], record.paths[:shown]
    panel.set_title("Path of the search")
    if len(names) > 2:
        # The parameters differ in size, so each is shown by its own distance from the estimate.
        offsets = paths[0] - record.minima[0].theta
        panel.plot(offsets / (np.abs(offsets).max(0) + TINY), label=names)
        panel.set(xlabel="step", ylabel="relative offset from the estimate")
        panel.legend(frameon=False, fontsize="small", ncols=1 + len(names) // 7)
        return
    for index, path in enumerate(paths):
        across = np.arange(len(path)) if len(names) == 1 else path[:, 0]
        colour = _RIVAL if index else _MODEL
        panel.plot(across, path[:, -1], ".-", color=colour, linewidth=0.8, markersize=4)
        panel.plot(across[-1], path[-1, -1], "*", color=colour, markersize=11)
    panel.set(xlabel="step" if len(names) == 1 else names[0], ylabel=names[-1])
    _use_log_scale(panel, "x", panel.dataLim.intervalx)
    _use_log_scale(panel, "y", panel.dataLim.intervaly)


def plot_fit(record: Record, search: bool) -> Figure:
    parts, (drawings, left_out) = ellipsoids(record.minima, LEVEL), _comparisons(record)
    free = np.flatnonzero(~record.minima[0].fixed).tolist()
    if len(free) <= _MOST_PAIRED:
        groups = [list(pair) for pair in itertools.combinations(free, 2)] or [free]
    else:  # each parameter once
        groups = [free[k : k + 2] for k in range(0, len(free), 2)]
    if search:
        drawings.append(functools.partial(_path, record=record, shown=len(parts)))
    for group in groups if search or len(groups) == 1 else ():
        own = functools.partial(_interval, record=record, parts=parts, k=group[0])
        pair = functools.partial(_shadow, record=record, parts=parts, pair=group)
        drawings.append(own if len(group) == 1 else pair)
    figure, panels = _grid(len(drawings))
    for draw, panel in zip(drawings, panels, strict=True):
        draw(panel)
    codes = ", ".join(each.code for each in record.warnings)
    if title := ". ".join(filter(None, [left_out, codes and f"Warnings: {codes}"])):
        figure.suptitle(_label(title), color=_RIVAL if codes else _DATA, fontsize="medium")
    return figure


def _grid(count: int) -> tuple[Figure, list[Axes]]:
    across = count if count < 4 else 2 if count == 4 else 3 if count <= 9 else 4
    down = -(-count // across)
    size = 4 * across, 3.2 * down
    figure, grid = pyplot.subplots(down, across, figsize=size, layout="constrained", squeeze=False)
    for panel in grid.flat[count:]:
        panel.remove()
    return figure, list(grid.flat[:count])


def _titled(title: str, ends: Floats) -> str:
    return title if np.isfinite(ends).all() else f"{title}, some unbounded"


def _plot_curves(ends: Floats, names: Sequence[str], lines: Sequence[str], title: str) -> Figure:
    """A panel for each, with a line for each row of conditions."""
    curves = curves_among(names)
    figure, panels = _grid(len(curves))
    for panel, (name, steps) in zip(panels, curves.items(), strict=True):
        for (value, low, high), line in zip(ends[..., steps].swapaxes(0, 1), lines, strict=True):
            if name:
                (drawn,) = panel.plot(value, linewidth=1.2, label=_label(line))
                panel.fill_between(
                    range(len(steps)), low, high, color=drawn.get_color(), alpha=0.25
                )
            else:  # single outputs beside the curves
                errors = np.nan_to_num([value - low, high - value], posinf=np.nan)
                places = [_label(names[k]) for k in steps]
                panel.errorbar(places, value, errors, fmt="o", capsize=3, label=_label(line))
        panel.set(title=_titled(title, ends[..., steps]), ylabel=_label(name))
        if name:
            panel.set_xlabel("step")
            panel.locator_params("x", integer=True)
    if any(lines):
        panels[0].legend(frameon=False, fontsize="small")
    return figure


def plot_prediction(
    ends: Floats,
    names: Sequence[str],
    conditions: Mapping[str, np.ndarray],
    quantity: str,
    level: float,
) -> Figure:
    """`ends` is (3, rows, outputs). Conditions other than the one along the axis get a line for
    each combination of theirs. Many outputs are taken for the steps of curves."""
    varied = {name: each for name, each in conditions.items() if len(set(each)) > 1}
    title = f"{quantity.removeprefix('a ').capitalize()}, {100 * level:g}%"
    if ends.shape[2] > _MOST_OUTPUTS:
        rows = range(ends.shape[1])
        labels = [", ".join(f"{k} = {v[row]}" for k, v in varied.items()) for row in rows]
        return _plot_curves(ends, names, labels, title)
    along = max(varied, key=lambda name: len(set(varied[name])), default="")
    across = varied.pop(along) if along else np.full(ends.shape[1], "")
    lines = np.array(
        [", ".join(f"{k} = {v[row]}" for k, v in varied.items()) for row in range(len(across))]
    )
    figure, panels = pyplot.subplots(
        1, ends.shape[2], figsize=(4 * ends.shape[2], 3.2), layout="constrained", squeeze=False
    )
    for k, panel in enumerate(panels[0]):
        for line in dict.fromkeys(lines.tolist()):
            (value, low, high), x = ends[:, lines == line, k], across[lines == line]
            x = np.array(list(map(_label, x))) if x.dtype.kind == "U" else x
            style = "o-" if x.dtype.kind != "U" and (np.diff(x) > 0).all() else "o"
            errors = np.nan_to_num([value - low, high - value], posinf=np.nan)
            panel.errorbar(x, value, errors, fmt=style, capsize=3, markersize=4, label=_label(line))
        if "difference" in quantity:
            panel.axhline(0, color="grey", linewidth=0.8)
        if across.dtype.kind != "U" and not (across % 1).any():
            panel.locator_params("x", integer=True)
        output = _label(names[k]) if names else "output"
        panel.set(title=_titled(title, ends[..., k]), xlabel=_label(along), ylabel=output)
    if varied:
        panels[0, 0].legend(frameon=False, fontsize="small")
    return figure
