"""Black boxes on few draws, with no common random numbers and starts at least twice off.

python -m bench.slow [--runs 300] [--only Gamma]
"""

import argparse
import re
import time
from typing import NamedTuple

import numpy as np

import kose_ext as kose
from kose_ext.calibration.calibrate import quiet_fit
from kose_ext.calibration.objective.choice import make_target
from kose_ext.calibration.objective.differences import Differences
from kose_ext.calibration.objective.objective import Budget
from kose_ext.calibration.optimizers.quadratic import Quadratic

from . import studies, timing
from .black_boxes import CASES, Case
from .studies import Cell

_RUNS, _RUNS_FOR_FOUR, _DEFAULT_FITS = 300, 150, 9
_USABLE, _BAND, _WIDER, _FOUR_UNKNOWNS = 0.95, (0.92, 0.98), 1.2, 0.90
_REFERENCE_ROWS, _REFERENCE_DRAWS = 8000, 2**16
_FEW = "Queue", "Inexact queue", "Gamma", "Epidemic"


class Row(NamedTuple):
    name: str
    m: int
    budget: int


ROWS = [Row(name, m, 40 * m) for m in (100, 1000) for name in _FEW]
ROWS += [Row(name, 100, 20_000) for name in ("g-and-k", "Lotka–Volterra")]


def unlimited_deviations(case: Case) -> np.ndarray:
    """Over √m, the standard errors with no limit on draws: the sandwich at θ*, by differences."""
    model, rows = case.model(), case.target(_REFERENCE_ROWS, np.random.default_rng(0))
    objective = Differences(model, make_target(model, rows, kose.Riesz(), None), Budget())
    star = np.array(list(case.theta_star.values()))
    found = Quadratic.near(objective, star, _REFERENCE_DRAWS // 4, seed=0)
    found = found.with_hessian(
        found.plan._replace(hessian_draws=_REFERENCE_DRAWS, step_length=objective.longest_step / 2)
    )
    errors = np.sqrt(found.sandwich.covariance.diagonal() * _REFERENCE_ROWS)
    return errors * found.stencil.link.slope(found.w)


def _coverage(options: argparse.Namespace) -> None:
    print(
        timing.header(
            [
                "Simulator",
                "m",
                "Draws",
                "Runs",
                "Finite",
                "Coverage",
                "Median s.e. / unlimited",
                "Target",
            ]
        )
    )
    deviations = {}
    with studies.executor_from(options) as executor:
        for name, m, budget in ROWS:
            case, title = CASES[name], f"{name}, m = {m}, budget = {budget}"
            if not re.search(options.only, title):
                continue
            cell = Cell(title, case.model(budget), case.target, m, case.theta_star.copy)
            result = studies.study(
                cell,
                options.runs or (_RUNS if name in _FEW else _RUNS_FOR_FOUR),
                options.results,
                executor,
            )
            finite = np.mean(
                [not run.failure and np.isfinite(run.std_errors).all() for run in result.results]
            )
            met, wider = result.coverage >= _FOUR_UNKNOWNS, ""
            if name in _FEW:
                if name not in deviations:
                    deviations[name] = unlimited_deviations(case)
                ratios = np.array(list(result.std_errors.values())) * m**0.5 / deviations[name]
                met = (
                    finite >= _USABLE
                    and _BAND[0] <= result.coverage <= _BAND[1]
                    and ratios.max() <= _WIDER
                )
                wider = ", ".join(f"{each:.2f}" for each in ratios)
            coverage = f"{result.coverage:.3f} ± {result.coverage_error:.3f}"
            figures = [name, m, f"{budget:,}", result.runs, f"{finite:.3f}", coverage, wider]
            print(timing.row([*figures, "met" if met else "missed"]), flush=True)


def _default_draws(only: str) -> None:
    print("\n" + timing.header(["Simulator", "m", "Draws with no budget: median", "most"]))
    for name, m, _ in ROWS:
        if re.search(only, f"default {name}, m = {m}"):
            case, rngs = CASES[name], map(np.random.default_rng, range(_DEFAULT_FITS))
            draws = [
                quiet_fit(case.model(), case.target(m, rng), seed=k).draws
                for k, rng in enumerate(rngs)
            ]
            print(timing.row([name, m, f"{np.median(draws):,.0f}", f"{max(draws):,}"]), flush=True)


def _own_time() -> None:
    case, spent, own = CASES["M/G/1"], [0.0], []

    def timed(n: int, rng: np.random.Generator, **theta: float) -> np.ndarray:
        started, draws = time.perf_counter(), case.simulate(n, rng, **theta)
        spent[0] += time.perf_counter() - started
        return draws

    for k in range(_DEFAULT_FITS):
        data, started, spent[0] = case.target(200, np.random.default_rng(k)), time.perf_counter(), 0
        quiet_fit(case._replace(simulate=timed).model(20_000), data, seed=k)
        own.append(time.perf_counter() - started - spent[0])
    print(
        f"\nM/G/1, 200 × 5 values, 20,000 draws: {np.median(own):.2f} s outside the simulator "
        f"(most {max(own):.2f})"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    studies.add_options(parser)
    options = parser.parse_args()
    _coverage(options)
    _default_draws(options.only)
    if re.search(options.only, "own time"):
        _own_time()


if __name__ == "__main__":
    main()
