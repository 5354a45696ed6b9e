"""Fits to rare events, twin minima and small skewed samples, where a quadratic serves worst.

python -m studies.hard [--runs 100] [--only Weibull]
"""

import argparse
import functools
import re
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import kose_ext as kose
from kose_ext import Parameter
from kose_ext._speed import timing
from kose_ext.calibration.calibrate import quiet_fit
from kose_ext.models import GAndK, Weibull

from . import runner

Rng = np.random.Generator
# A fit, and the points that its set should hold. The first parameter's interval is reported.
Outcome = tuple[kose.Fit, list[dict[str, float]]]

_RUNS = 100


def _fit(model: Any, data: Any, kernel: Any, rng: Rng, **options: Any) -> kose.Fit:
    return quiet_fit(model, data, kernel, lags=0, seed=int(rng.integers(2**31)), **options)


def lifetimes(n: int, rng: Rng, shape: float, scale: float) -> np.ndarray:
    return scale * rng.weibull(shape, n)


def few_failures(rng: Rng, kernel: Any = None, built_in: bool = True) -> Outcome:
    """About 22 of 935 units of eight ages have failed. The likelihood gives log shape to ±0.2."""
    truth, ages = {"shape": 1.7, "scale": 130}, np.resize(np.arange(3.0, 25, 3), 935)
    times = np.minimum(lifetimes(len(ages), rng, **truth), ages)
    box = kose.BlackBox(lifetimes, shape=Parameter(1, lower=0), scale=Parameter(50, lower=0))
    model = Weibull(Parameter(), Parameter()) if built_in else box
    return _fit(model, times, kernel, rng, censored=(None, ages)), [truth]


def chance(n: int, rng: Rng, z: Any, a: float, b: float) -> np.ndarray:
    return 1.0 * (rng.random(n) < 1 / (1 + np.exp(np.clip(-a - b * z, -50, 50))))


def rarely_yes(rng: Rng, kernel: Any = None) -> Outcome:
    truth, z = {"a": -3.2, "b": 0.8}, rng.normal(size=400)
    model = kose.BlackBox(chance, z=kose.Condition("z"), a=Parameter(0.0), b=Parameter(0.0))
    return _fit(model, chance(len(z), rng, z, **truth), kernel, rng, conditions={"z": z}), [truth]


def choice(n: int, rng: Rng, p: np.ndarray) -> np.ndarray:
    return np.eye(len(p))[rng.choice(len(p), n, p=p / p.sum())]


def never_seen(rng: Rng) -> Outcome:
    """The first share's Wilson limit is 0.019."""
    model = kose.BlackBox(choice, p=kose.Probabilities(3))
    data = choice(200, rng, np.array([0, 3, 2]))
    return _fit(model, data, None, rng), [{"p[0]": 1e-4, "p[1]": 0.6, "p[2]": 0.3999}]


def stages(n: int, rng: Rng, a: float, b: float) -> np.ndarray:
    return rng.geometric(a, n) + rng.geometric(b, n)


def two_stages(rng: Rng) -> Outcome:
    a, b = (Parameter(start, lower=0, upper=1) for start in (0.3, 0.4))
    fit = _fit(kose.BlackBox(stages, a=a, b=b), stages(1000, rng, 0.15, 0.5), None, rng)
    return fit, [{"a": 0.15, "b": 0.5}, {"a": 0.5, "b": 0.15}]


def skewed(rng: Rng) -> Outcome:
    model, truth = GAndK(*(Parameter() for _ in range(4))), {"a": 3, "b": 1, "g": 2, "k": 0.5}
    data = model.sample(100, truth, seed=int(rng.integers(2**31)))
    return _fit(model, data, None, rng), [truth]


def shifted(n: int, least: Any, mu: Any, sigma: Any) -> torch.Tensor:
    return least + torch.exp(mu + sigma * torch.randn(n, dtype=torch.float64))


def threshold(rng: Rng) -> Outcome:
    """Its valley bends, and ends on the plateau of the normal distribution."""
    unknowns = {"least": Parameter(0.0), "mu": Parameter(0.0), "sigma": Parameter(1.0, lower=0)}
    model, truth = kose.Model(shifted, **unknowns), {"least": 5, "mu": 1, "sigma": 0.4}
    return _fit(model, 5 + rng.lognormal(1, 0.4, 150), None, rng), [truth]


CASES: dict[str, Callable[[Rng], Outcome]] = {
    "Weibull, about 22 of 935 units failed": few_failures,
    "The same, under `Fisher()`": functools.partial(few_failures, kernel=kose.Fisher()),
    "The same, as a black box": functools.partial(few_failures, built_in=False),
    "Logistic, 5% of 400 rows yes, under `Fisher()`": functools.partial(
        rarely_yes, kernel=kose.Fisher()
    ),
    "A category seen 0 times in 200": never_seen,
    "The sum of two geometric times, and its twin": two_stages,
    "g-and-k with g = 2, 100 rows": skewed,
    "A lognormal above an unknown threshold, 150 rows": threshold,
}


def _one(name: str, run: int) -> list[float]:
    fit, truths = CASES[name](np.random.default_rng([zlib.crc32(name.encode()), run]))
    record, region = fit._record, fit.confidence_set()
    bounded = not any(each.unbounded.any() for each in (record.minima[0], *record.rivals))
    covered = np.mean([each in region for each in truths])
    return [bounded, covered, *next(iter(fit.intervals().values()))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    runner.add_options(parser)
    options = parser.parse_args()
    print(timing.header(["Fit", "Covered", "Bounded", "Covered, if bounded", "Median interval"]))
    with runner.executor_from(options) as executor:
        for name in filter(functools.partial(re.search, options.only), CASES):
            task, runs = functools.partial(_one, name), range(options.runs or _RUNS)
            found = np.array(list((executor.map if executor else map)(task, runs)), float)
            bounded = found[found[:, 0] > 0]
            shares = found[:, 1].mean(), found[:, 0].mean(), bounded[:, 1].mean()
            ends = "{:.3g} to {:.3g}".format(*np.median(bounded[:, 2:], 0))
            print(timing.row([name, *(f"{each:.2f}" for each in shares), ends]), flush=True)


if __name__ == "__main__":
    main()
