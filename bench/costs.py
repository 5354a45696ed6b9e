"""Times every CPU algorithm on random shapes, and fits the costs that choose among them.

python -m bench.costs [--shapes 600] [--seed 1] [--write csrc/cpu/costs.h]

Each cost is a weighted sum of the counts of work in csrc/cpu/choice.cpp. The report says how much
slower than the best algorithm the chosen one is, by the built-in weights and by the fitted ones.
"""

import argparse
import math
import random
import statistics
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize

from kose_ext import _lib
from kose_ext._ops import dispatch
from kose_ext._ops.cpu import Cpu
from kose_ext._ops.problems import ALGORITHMS, GAUSSIAN, LAPLACIAN, RIESZ, Inputs, Score
from kose_ext._speed import timing
from kose_ext._speed.work import prepared, work_of

_COUNTS = 8
_HOPELESS = 6  # an algorithm that takes this many times the chosen one's time is timed only once
_STALL = 0.01  # seconds that a busy machine can add to one call
_HEADER = """\
// Nanoseconds on two threads for each count of work in choice.cpp, by algorithm. Only their ratios
// matter. `python -m bench.costs --write csrc/cpu/costs.h` measures them and writes this file.
#pragma once

#include "cpu/problem.h"

namespace kose {{

constexpr int kCounts = {counts};

// clang-format off
constexpr double kCosts[kAlgorithms][kCounts] = {{
#if XSIMD_WITH_AVX512F
{avx512}
#else  // measured with AVX2
{avx2}
#endif
}};
// clang-format on

}}  // namespace kose
"""


class Trial(NamedTuple):
    description: str
    work: dict[int, np.ndarray]  # by algorithm, for the whole batch
    seconds: dict[int, float]  # with −1 for the built-in choice


def _random_call(generator: random.Random) -> tuple[str, tuple]:
    def size(low: int, high: int) -> int:
        return round(math.exp(generator.uniform(math.log(low), math.log(high))))

    while True:
        batch, n, m, d = size(1, 8192), size(2, 2048), size(1, 2048), size(1, 16384)
        both = generator.random() < 0.2
        family = generator.choice([RIESZ] * 5 + [GAUSSIAN, GAUSSIAN, LAPLACIAN])
        if generator.random() < 0.3:  # ensembles
            m, both = 1, False
            d, family = generator.choice([(1, RIESZ), (d, family)])
        m = max(m, 1 + both)
        pairs = batch * (n * (n / 2 + m) + both * m * m / 2)
        if 3e5 <= pairs * (d + 8) <= 4e8 and batch * (n + m) * d <= 4e6:
            break
    dtype = generator.choice([torch.float32] * 7 + [torch.float64])
    y, x = torch.randn(batch, n, d, dtype=dtype), torch.randn(batch, m, d, dtype=dtype)
    if d == 1 and generator.random() < 0.5:
        y = torch.randn(n, batch, d, dtype=dtype).transpose(0, 1)
    wanted = generator.choice([(True, both)] * 5 + [(True, True), (False, False)])
    gradients = [
        torch.empty_like(a) if want else None for a, want in zip((y, x), wanted, strict=True)
    ]
    parameters = [{RIESZ: 1.0, GAUSSIAN: d**0.5, LAPLACIAN: float(d)}[family]]
    score = Score("mmd2" if both else "kernel_score", family, parameters, 1.0, "propagate", "sum")
    description = f"{score.loss}, family {family}, {(batch, n, m, d)}, {dtype}, gradients {wanted}"
    return description, (score, Inputs(y, x), gradients)


def _trial(kernels: Cpu, description: str, call: tuple) -> Trial:
    arguments = prepared(kernels, *call)

    def run(algorithm: int) -> None:
        kernels.module.force_algorithm(algorithm)
        kernels.score(*arguments)

    batch, counts = len(call[1][0]), work_of(kernels, *arguments)
    work = {k: batch * np.array(each) for k, each in enumerate(counts) if each}
    runners = {k: partial(run, k) for k in [-1, *work]}
    run(-1)
    seconds = timing.race(runners, 1, 0)
    for _ in range(4):  # a stall only ever adds time
        close = {k: runners[k] for k in runners if seconds[k] < _HOPELESS * seconds[-1] + _STALL}
        seconds |= {k: min(each, seconds[k]) for k, each in timing.race(close, 1, 0.001).items()}
    return Trial(description, work, seconds)


def _fit(trials: list[Trial], algorithm: int) -> np.ndarray:
    """Least relative error, where the algorithm is near enough the best for errors to matter."""
    rows, weights = [], []
    for trial in trials:
        if algorithm in trial.work:
            seconds = trial.seconds[algorithm]
            weights.append(math.sqrt(min(trial.seconds.values()) / seconds))
            # The last column takes the cost of a call, which is the same for all.
            rows.append(np.append(trial.work[algorithm], 1) / (1e9 * seconds) * weights[-1])
    scale = np.linalg.norm(rows, axis=0) + 1e-300
    return (optimize.nnls(np.array(rows) / scale, np.array(weights))[0] / scale)[:-1]


def _report(name: str, trials: list[Trial], chosen: list[int]) -> None:
    losses = [t.seconds[k] / min(t.seconds.values()) for t, k in zip(trials, chosen, strict=True)]
    worst = max(zip(losses, (trial.description for trial in trials), strict=True))
    print(
        f"{name}: {statistics.geometric_mean(losses):.2f}× the best on average, "
        f"{np.quantile(losses, 0.95):.2f}× at the 95th percentile, {worst[0]:.2f}× at {worst[1]}"
    )


def _table(vector_set: str, options: argparse.Namespace) -> str:
    kernels, generator = Cpu(_lib.load(vector_set)), random.Random(options.seed)
    trials = [_trial(kernels, *_random_call(generator)) for _ in range(options.shapes)]
    costs = [_fit(trials, k) for k in range(len(ALGORITHMS))]
    _report(f"{vector_set}, built in", trials, [-1] * len(trials))
    fitted = [min(t.work, key=lambda k, t=t: t.work[k] @ costs[k]) for t in trials]
    _report(f"{vector_set}, fitted", trials, fitted)
    return "\n".join(
        f"    {{{', '.join(f'{each:.3g}' for each in row)}}},  // {name}"
        for name, row in zip(ALGORITHMS, costs, strict=True)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shapes", type=int, default=600)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--write", type=Path, help="needs a processor with AVX-512")
    options = parser.parse_args()
    sets = [each for each in dispatch.vector_sets() if each != "sse2"]
    if options.write and "avx512" not in sets:
        parser.error("--write measures both AVX-512 and AVX2, and this processor lacks the first.")
    torch.set_num_threads(2)
    tables = {each: _table(each, options) for each in sets}
    if options.write:
        options.write.write_text(_HEADER.format(counts=_COUNTS, **tables))


if __name__ == "__main__":
    main()
