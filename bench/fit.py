"""A whole default fit with its confidence set, beside the paper's Algorithm 1 in plain torch.

python -m bench.fit [--device cuda]
KOSE_CPU=avx2 ATEN_CPU_CAPABILITY=avx2 MKL_ENABLE_INSTRUCTIONS=AVX2 python -m bench.fit
"""

import argparse
import math
import statistics
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

import kose_ext as kose
from kose_ext._speed import formulas, timing
from kose_ext.models import Gamma

from . import peers
from .experiments import SHAPES, experiment

_DATA_SETS, _TURNS = 20, 3


def algorithm_1(number: int, data: Tensor) -> Tensor:
    """Adam from 5 with a Python-loop Lindley recursion and a broadcast score. It stops at the
    estimate, and so does less than the fit that it is timed against."""
    setting = experiment(number)
    queue, device = setting.model, data.device
    size = len(data), queue.burn_in + queue.customers
    theta = torch.full((len(queue.parameter_names),), 5.0, device=device, requires_grad=True)
    adam, score = torch.optim.Adam([theta]), formulas.broadcast(None)
    for k in range(setting.adam_steps):
        adam.param_groups[0]["lr"] = 1 / math.sqrt(1 + k)
        service = -torch.rand(size, device=device).neg_().log1p_() / theta[-1]
        if number <= 2:
            gaps = -torch.rand(size, device=device).neg_().log1p_()
        else:  # the quickest way to a Gamma of shape ½
            gaps = torch.randn(size, device=device).square_() / (2 * theta[0])
        waits = peers.lindley_by_loop(service, gaps)[:, queue.burn_in :].mean(1, keepdim=True)
        adam.zero_grad()
        score(waits, data[:, None]).backward()
        adam.step()
        with torch.no_grad():
            theta.clamp_(min=0.005)
    return theta.detach()


class Case(NamedTuple):
    number: int
    shapes: Sequence[float]
    m: int
    target: int  # times faster


CASES = Case(2, [0.6], 500, 50), Case(4, SHAPES, 1000, 25)


def _fits(case: Case, shape: float, device: torch.device, draws: list[int]) -> Callable[[], None]:
    setting = experiment(case.number, shape)
    data = [setting.target.sample(case.m, seed=k, device=device) for k in range(_DATA_SETS)]

    def run() -> None:
        for seed, each in enumerate(data):
            fit = kose.calibrate(setting.model, each, seed=seed)
            assert fit.confidence_set().intervals
            draws.append(fit.draws)

    return run


def _rows(case: Case, device: torch.device) -> Iterator[list[object]]:
    """Plain torch does the same work for every shape, so its least time in any turn counts."""
    data = experiment(case.number).target.sample(case.m, seed=0, device=device)
    draws: dict[float, list[int]] = {shape: [] for shape in case.shapes}
    ours = {shape: _fits(case, shape, device, draws[shape]) for shape in case.shapes}
    times: dict[float, list[float]] = {shape: [] for shape in case.shapes}
    least = math.inf
    for _ in range(_TURNS):
        least = min(
            least, *(timing.seconds(lambda: algorithm_1(case.number, data)) for _ in range(2))
        )
        for shape, run in ours.items():
            times[shape].append(timing.seconds(run) / _DATA_SETS)
    for shape, each in times.items():
        ratio = least / (median := statistics.median(each))
        yield [
            f"{case.number}, a = {shape:g}, m = {case.m:,}",
            f"{statistics.mean(draws[shape]) / 1000:,.0f}",
            f"{1e3 * median:.0f}",
            f"{1e3 * least:.0f}",
            f"{ratio:.0f}×",
            f"{case.target}×" + ", missed" * (ratio < case.target),
        ]


def _million_rows(device: torch.device) -> str:
    model = Gamma(kose.Parameter(), kose.Parameter())
    data, seconds = Gamma(2, 3).sample(10**6, seed=0, device=device), []

    def run() -> None:
        seconds.append(timing.seconds(lambda: str(kose.calibrate(model, data, seed=0))))

    megabytes = timing.peak_megabytes(run, device)
    return (
        f"A million rows of Gamma data, to the summary: {seconds[0]:.1f} s, {megabytes:.0f} MB more"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--threads", type=int, default=2)
    options = parser.parse_args()
    if options.device.type == "cuda" and not torch.cuda.is_available():
        return print("Skipped: torch sees no GPU.")
    torch.set_num_threads(options.threads)
    warnings.simplefilter("ignore", kose.CalibrationWarning)
    print(f"{timing.machine(options.device)}; ours is the mean over {_DATA_SETS} data sets\n")
    names = "Experiment", "Draws, thousands", "Ours, ms", "Plain torch, ms", "Ratio", "Target"
    print(timing.header(names))
    for case in CASES:
        print(*map(timing.row, _rows(case, options.device)), sep="\n", flush=True)
    print(f"\n{_million_rows(options.device)}")
    return None


if __name__ == "__main__":
    main()
