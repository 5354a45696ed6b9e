"""Our error at 4,000 draws beside pyABC's. It needs `pip install pyabc`.

python -m bench.against_abc [--runs 20]

pyABC's SMC sampler gets a log-uniform prior within a factor of 20 of our start, the mean and the
mean logarithm of each column as summaries, and its adaptive distance. Each setting is also given
Beaumont, Zhang and Balding's linear adjustment, and the best of them all is chosen afterwards.
"""

import argparse
import logging
import math

import numpy as np
import pyabc

from kose_ext._speed import timing
from kose_ext.calibration.calibrate import quiet_fit

from .black_boxes import CASES, Case

_BUDGET, _ROWS = 4000, 100
# Our search spans a factor of 100. A prior of 5 gives the answer away: along the Gamma's valley it
# is narrow and centred on the truth, and ABC then beats the Cramér–Rao bound.
_PRIOR_FACTOR = 20
_SETTINGS = (10, 40), (20, 25)  # the draws in one simulated data set, and the particles


def _summaries(draws: np.ndarray) -> dict[str, float]:
    columns = draws.reshape(len(draws), -1)
    return {f"s{k}": each for k, each in enumerate([*columns.mean(0), *np.log(columns).mean(0)])}


def _abc(case: Case, data: np.ndarray, size: int, particles: int, seed: int) -> np.ndarray:
    """The posterior mean of log θ, plain and adjusted, from the last generation within budget."""
    rng, reach, seen = np.random.default_rng([seed, 1]), math.log(_PRIOR_FACTOR), {}
    np.random.seed(seed)  # noqa: NPY002

    def model(logs: dict[str, float]) -> dict[str, float]:
        point = tuple(logs[name] for name in case.starts)
        # A queue that nobody waits in has no logarithm.
        seen[point] = _summaries(np.maximum(case.simulate(size, rng, *np.exp(point)), 1e-6))
        return seen[point]

    ranges = {
        k: pyabc.RV("uniform", math.log(v) - reach, 2 * reach) for k, v in case.starts.items()
    }
    sampler = pyabc.ABCSMC(
        model,
        pyabc.Distribution(**ranges),
        pyabc.AdaptivePNormDistance(),
        particles,
        sampler=pyabc.sampler.SingleCoreSampler(),
    )
    observed = _summaries(data)
    sampler.new("sqlite://", observed)
    history = sampler.run(max_total_nr_simulations=_BUDGET // size)
    generations = history.get_all_populations()
    last = generations.t[generations.samples.cumsum() <= _BUDGET // size].max()
    table, weights = history.get_distribution(t=int(last))
    logs = table[list(case.starts)].to_numpy()
    offsets = np.array([list(seen[tuple(each)].values()) for each in logs]) - list(
        observed.values()
    )
    design, root = np.column_stack([np.ones(len(logs)), offsets]), np.sqrt(weights)[:, None]
    return np.array([weights @ logs, np.linalg.lstsq(root * design, root * logs, rcond=None)[0][0]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    runs = parser.parse_args().runs
    logging.disable(logging.WARNING)
    print(timing.header(["Simulator", "Ours", "pyABC", "Its best setting"]))
    for name in "Queue", "Gamma", "Epidemic":
        case, ours, theirs = CASES[name], [], []
        for seed in range(runs):
            data = case.target(_ROWS, np.random.default_rng(seed))
            ours.append(
                np.log(list(quiet_fit(case.model(_BUDGET), data, seed=seed).theta.values()))
            )
            theirs.append([_abc(case, data, *each, seed) for each in _SETTINGS])
        star = np.log(list(case.theta_star.values()))
        own, others = (np.sqrt(np.square(each - star).mean((0, -1))) for each in (ours, theirs))
        setting, adjusted = np.unravel_index(others.argmin(), others.shape)
        best = "{} draws a data set, {} particles".format(*_SETTINGS[setting])
        print(
            timing.row(
                [name, f"{own:.3f}", f"{others.min():.3f}", best + ", adjusted" * int(adjusted)]
            ),
            flush=True,
        )


if __name__ == "__main__":
    main()
