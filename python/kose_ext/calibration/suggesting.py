"""`suggest`: which runs to make next, where they are made elsewhere."""

import zlib
from typing import Any

import numpy as np
import torch

from .._checks import Floats, seed_or_fresh, subseed, whole_number
from ..models.conditions import read_conditions
from ..models.protocol import Simulator
from ..models.reduction import Reduction
from .core.region import Ellipsoid
from .core.space import Link
from .preparation import check_model
from .report.record import Record
from .result import Fit

_RUN_SEEDS = 2**31  # every simulation library takes a seed below this
_NARROWER = 0.75  # than the design, since the table's earlier runs are spread more widely


def _filling(model: Simulator, n: int, seed: int) -> Floats:
    reduction = Reduction(model.quantities)
    link = Link.of(reduction.unknowns)
    if not (bounded := np.isfinite(link.upper - link.lower)).all():
        name = reduction.unknowns[bounded.argmin()].name
        raise ValueError(
            f"Without a fit, the runs fill the bounds, and {name} lacks one. Give it "
            "Parameter(lower=, upper=), or on the command line ?[low:high]."
        )
    engine = torch.quasirandom.SobolEngine(len(bounded), scramble=True, seed=seed % _RUN_SEEDS)
    uniform = engine.draw(n, dtype=torch.float64).cpu().numpy()
    theta = link.theta(link.locate(link.lower + uniform * (link.upper - link.lower)))
    return reduction.full(link.rounded(theta))[:, : reduction.p]


def _on_designs(record: Record, n: int, rng: np.random.Generator) -> Floats:
    """In opposite pairs, spread as each minimum's next design is. Minima take turns by the pair."""
    found = np.empty((-(-n // 2), 2, len(record.names)))
    for k, points in enumerate(record.ahead):
        own, chosen = record.minima[k], found[k :: len(record.ahead)]
        part = Ellipsoid(own, own.link, own.covariance, 0.5, own.dof)
        offsets = own.link.locate(points) - part.centre
        _, sizes, axes = np.linalg.svd(offsets - offsets.mean(0), full_matrices=False)
        u = rng.normal(size=(len(chosen), len(sizes)))
        u *= np.minimum(1, (len(sizes) ** 0.5 + 1) / np.linalg.norm(u, axis=1, keepdims=True))
        steps = _NARROWER * u * sizes @ axes / len(points) ** 0.5
        for side, sign in enumerate((1, -1)):
            chosen[:, side] = part.moved(offsets.mean(0) + sign * steps)
    return found.reshape(-1, len(record.names))[:n]


def suggest(
    model: Simulator,
    n: int,
    fit: Fit | None = None,
    *,
    seed: int | None = None,
    conditions: Any = None,
) -> dict[str, np.ndarray]:
    """The runs of a slow simulator that would help a fit most.

    Make them anywhere, add their outputs as further columns, and pass all the runs so far to
    `calibrate` as `runs`. Then ask again with that fit.

    Args:
        model: The model, such as `BlackBox(None, rate=Parameter(lower=0, upper=5))`.
        n: How many runs.
        fit: The fit to the runs so far, which may have been saved. The new ones are spread where
            its solver would go next, and shared among any competing minima. Without a fit, or with
            one that found nothing, they fill the bounds evenly.
        seed: Fixes the suggestion, together with the fit. Without it, each call gives other runs.
        conditions: The data's conditions, if the model has any. The runs take their rows in turn.

    Returns:
        A dict of NumPy columns with n rows: one for each unknown and condition, and "seed", an
        `int` below 2³¹ from which that run should take its random numbers.

    Raises:
        ValueError: There is no fit and an unknown lacks a bound, or the fit has other unknowns.

    Example:
        >>> import numpy as np, kose_ext as kose
        >>> box = kose.BlackBox(None, mean=kose.Parameter(lower=1, upper=10))
        >>> runs = kose.suggest(box, 1000, seed=0)
        >>> rng = np.random.default_rng(0)
        >>> runs["wait"] = rng.exponential(runs["mean"])  # the cluster's work
        >>> fit = kose.calibrate(box, rng.exponential(4, 50), runs=runs, seed=0)
        >>> list(kose.suggest(box, 200, fit))
        ['mean', 'seed']
    """
    check_model(model)
    n, names = whole_number("n", n), model.parameter_names
    if fit is not None and not isinstance(fit, Fit):
        raise TypeError(
            f"fit must come from kose.calibrate or kose.load, not {type(fit).__name__}."
        )
    record = fit and fit._record  # noqa: SLF001
    if "seed" in (*names, *model.condition_names):
        raise ValueError('The runs have a column "seed". Give the model\'s own another name.')
    if record and set(record.names) != set(names):
        raise ValueError(
            f"The fit has the unknowns {list(record.names)}, and the model {list(names)}."
        )
    # One seed must not give two waves the same runs.
    own = subseed(seed_or_fresh(seed), "suggest", zlib.crc32(repr(fit and fit.theta).encode()))
    rng, found = np.random.default_rng(own), {}
    if record and record.ahead:
        found = record.columns(_on_designs(record, n, rng))
    else:
        whole = (each.integer for each in model.quantities.unknowns)
        for name, each, integer in zip(names, _filling(model, n, own).T, whole, strict=True):
            found[name] = each.astype(int if integer else float)
    if rows := read_conditions(model.needs, conditions):
        count = len(rows.values)
        turns = np.concatenate([rng.permutation(count) for _ in range(n // 2 // count + 1)])
        chosen = [rows.row(k) for k in turns.repeat(2)[:n]]
        found |= {name: np.array([each[name] for each in chosen]) for name in model.condition_names}
    return found | {"seed": rng.choice(_RUN_SEEDS, n, replace=False)}
