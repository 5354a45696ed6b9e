"""Fits to runs that were made elsewhere and to published targets, their samples, and the outputs
that they name.

python -m studies.waves [--runs 50] [--only targets]
"""

import argparse
import functools
import re
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

import kose_ext as kose
from kose_ext import Parameter
from kose_ext._speed import timing
from kose_ext.calibration.calibrate import quiet_fit

from . import runner

Rng = np.random.Generator
Figures = dict[str, Any]


def _seed(rng: Rng) -> int:
    return int(rng.integers(2**31))


def _is_unbounded(fit: kose.Fit) -> bool:
    record = fit._record
    return any(each.unbounded.any() for each in (record.minima[0], *record.rivals))


def _covered(fit: kose.Fit, truth: Mapping[str, float]) -> Figures:
    """An unbounded interval covers, and has no sample."""
    intervals, finite = fit.intervals(), not _is_unbounded(fit)
    sample = fit.sample(4000) if finite else {}
    central = {name: np.quantile(each, [0.025, 0.975]) for name, each in sample.items()}
    return {
        "finite": finite,
        "covered": [intervals[k][0] <= v <= intervals[k][1] for k, v in truth.items()],
        "by the sample": [finite and central[k][0] <= v <= central[k][1] for k, v in truth.items()],
    }


def _widths(fit: kose.Fit) -> np.ndarray:
    return np.ptp(list(fit.intervals().values()), axis=1)


def lifetimes(n: int, rng: Rng, shape: Any, scale: Any) -> np.ndarray:
    return scale * rng.weibull(shape, n)


def normals(n: int, rng: Rng, mean: Any, sd: Any) -> np.ndarray:
    return rng.normal(mean, sd, n)


ROWS = {
    lifetimes: {"shape": (1.8, 0.5, 6), "scale": (7.0, 1, 30)},
    normals: {"mean": (12.0, 0, 50), "sd": (3.0, 0.5, 10)},
}


def in_waves(simulate: Callable[..., Any], sizes: tuple[int, ...], rng: Rng) -> Figures:
    truth = {name: each[0] for name, each in ROWS[simulate].items()}
    bounds = {name: Parameter(lower=a, upper=b) for name, (_, a, b) in ROWS[simulate].items()}
    data, box, fit, waves = simulate(100, rng, **truth), kose.BlackBox(None, **bounds), None, []
    for size in sizes:
        runs = kose.suggest(box, size, fit, seed=_seed(rng))
        waves.append(runs | {"y": simulate(size, rng, **{name: runs[name] for name in truth})})
        table = {name: np.concatenate([each[name] for each in waves]) for name in waves[0]}
        fit = quiet_fit(box, data, runs=table, seed=_seed(rng))
    assert fit is not None
    unlimited = quiet_fit(kose.BlackBox(simulate, **bounds), data, seed=_seed(rng))
    return _covered(fit, truth) | {"median width ratio": _widths(fit) / _widths(unlimited)}


YEARS = np.arange(1, 21)
CANCER = {"relapse": 0.12, "death": 0.35, "other": 0.02}


def cohort(n: int, rng: Rng, relapse: Any, death: Any, other: Any, people: int = 0) -> Any:
    """The shares that are alive, and that live with a relapse, after each year. With `people`, of a
    cohort of so many."""
    well, ill, found = np.full(n, people or 1), np.zeros(n, int), []
    some: Any = rng.binomial if people else np.multiply
    for _ in YEARS:
        well, ill = some(well, np.exp(-other)), some(ill, np.exp(-other - death))
        new = some(well, -np.expm1(-relapse))
        well, ill = well - new, ill + new
        found.append([well + ill, ill])
    alive, relapsed = np.transpose(found, (1, 2, 0)) / (people or 1)
    return {"alive": alive, "relapsed": relapsed}


def cohort_box(budget: int | None, people: int = 0) -> kose.BlackBox:
    rates = {name: Parameter(lower=0, upper=2) for name in CANCER}
    return kose.BlackBox(cohort, budget=budget, people=people, **rates)


def published(rng: Rng) -> dict[str, kose.Estimate]:
    means = {name: each[0] for name, each in cohort(1, rng, **CANCER).items()}
    errors = {name: np.sqrt(each * (1 - each) / 500) for name, each in means.items()}
    return {k: kose.Estimate(rng.normal(means[k], errors[k]), errors[k]) for k in means}


def least_squares(targets: Mapping[str, kose.Estimate]) -> tuple[np.ndarray, np.ndarray]:
    """The estimates and their standard errors, by SciPy."""
    from scipy import optimize

    def gaps(theta: np.ndarray) -> np.ndarray:
        means = cohort(1, np.random.default_rng(), *theta)
        return np.concatenate([(means[k][0] - a.value) / a.std_error for k, a in targets.items()])

    found = optimize.least_squares(gaps, list(CANCER.values()), xtol=1e-12)
    return found.x, np.sqrt(np.linalg.inv(found.jac.T @ found.jac).diagonal())


def to_targets(budget: int, people: int, rng: Rng) -> Figures:
    fit = quiet_fit(cohort_box(budget, people), targets := published(rng), seed=_seed(rng))
    theta, errors = least_squares(targets)
    return _covered(fit, CANCER) | {
        "median runs": fit.draws,
        "median distance from least squares, in s.e.": abs([*fit.theta.values()] - theta) / errors,
        "median s.e. over its": [*fit.std_errors.values()] / errors,
        "misfit found": fit.inexactness.p_value < 0.05,
        "one named": any(each.verdict for each in fit.outputs.values()),
    }


def targets_in_waves(people: int, rng: Rng) -> Figures:
    targets, fit, waves = published(rng), None, []
    box = kose.BlackBox(None, **{name: Parameter(lower=0, upper=1) for name in CANCER})
    for _ in range(5):
        runs = kose.suggest(box, 100, fit, seed=_seed(rng))
        waves.append(runs | cohort(100, rng, *(runs[name] for name in CANCER), people=people))
        table = {name: np.concatenate([each[name] for each in waves]) for name in waves[0]}
        fit = quiet_fit(box, targets, runs=table, seed=0)
    assert fit is not None
    ratios = [*fit.std_errors.values()] / least_squares(targets)[1]
    return _covered(fit, CANCER) | {"median s.e. over that of least squares": ratios}


def two_phases(n: int, rng: Rng, first: float, second: float) -> np.ndarray:
    """The share that has passed neither of two stages, which cannot tell them apart."""
    return np.tile((np.exp(-first * YEARS / 2) + np.exp(-second * YEARS / 2)) / 2, (n, 1))


def mirrored(rng: Rng) -> Figures:
    truth = {"first": 0.15, "second": 0.9}
    targets = kose.Estimate(rng.normal(two_phases(1, rng, **truth)[0], 0.01), 0.01)
    rates = {name: Parameter(lower=0, upper=5) for name in truth}
    fit = quiet_fit(kose.BlackBox(two_phases, budget=500, **rates), targets, seed=_seed(rng))
    images, sample = (truth, {"first": 0.9, "second": 0.15}), fit.sample(1000)
    return {
        "each in the set": [each in fit.confidence_set() for each in images],
        "both sampled": 0.3 < np.mean(sample["first"] < sample["second"]) < 0.7,
    }


def wards(n: int, rng: Rng, rate: float, spread: float, shift: float = 0, wider: float = 1) -> Any:
    """Ten outputs that share a day's effect. The last can be shifted, or made wider."""
    day = rng.normal(size=(n, 1))
    logarithms = spread * (0.5 * day + rng.normal(size=(n, 10)) * [*[1] * 9, wider])
    found = rate * np.linspace(1, 3, 10) * np.exp(logarithms + shift * np.eye(10)[-1])
    return {f"ward {k + 1}": each for k, each in enumerate(found.T)}


def ten_outputs(shift: float, wider: float, rng: Rng) -> Figures:
    box = kose.BlackBox(wards, rate=Parameter(1.0, lower=0), spread=Parameter(1.0, lower=0))
    outputs = quiet_fit(box, wards(200, rng, 4, 0.4, shift, wider), seed=_seed(rng)).outputs
    return {
        "the last named first": next(iter(outputs)) == "ward 10"
        and bool(outputs["ward 10"].verdict),
        "one named": any(each.verdict for each in outputs.values()),
    }


CASES: dict[str, Callable[[Rng], Figures]] = {
    **{
        f"{words}, {simulate.__name__}": functools.partial(in_waves, simulate, sizes)
        for words, sizes in (("Five waves of 120", (120,) * 5), ("1,000 over the bounds", (1000,)))
        for simulate in ROWS
    },
    "40 targets, no noise, 500 runs": functools.partial(to_targets, 500, 0),
    "40 targets, cohorts of 200, 2,000 runs": functools.partial(to_targets, 2000, 200),
    "40 targets, no noise, five waves of 100": functools.partial(targets_in_waves, 0),
    "40 targets, cohorts of 200, five waves of 100": functools.partial(targets_in_waves, 200),
    "Targets with two mirror minima": mirrored,
    "Ten outputs, the last 20% higher": functools.partial(ten_outputs, 0.18, 1),
    "Ten outputs, the last 60% wider": functools.partial(ten_outputs, 0, 1.6),
    "Ten outputs, exact": functools.partial(ten_outputs, 0, 1),
}


def _one(name: str, first: int, run: int) -> Figures:
    return CASES[name](np.random.default_rng([zlib.crc32(name.encode()), first + run]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    runner.add_options(parser)
    parser.add_argument("--first", type=int, default=0, help="the number of the first run")
    options = parser.parse_args()
    print(timing.header(["Case", "Figures"]))
    with runner.executor_from(options) as executor:
        for name in (each for each in CASES if re.search(options.only, each)):
            task = functools.partial(_one, name, options.first)
            found = list((executor.map if executor else map)(task, range(options.runs or 300)))
            cells = []
            for key in found[0]:
                each = np.array([run[key] for run in found], float).reshape(len(found), -1)
                values = np.median(each, 0) if key.startswith("median") else each.mean(0)
                cells.append(f"{key} {', '.join(f'{value:.3f}' for value in values)}")
            print(timing.row([name, "; ".join(cells)]), flush=True)


if __name__ == "__main__":
    main()
