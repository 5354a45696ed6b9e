"""A whole default fit with its confidence set, beside the paper's Algorithm 1 in plain torch.

python -m bench.fit [--device cuda]
"""

import argparse
import itertools
import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

import kose_ext as kose

from . import peers, timing
from .experiments import SHAPES, experiment

_DATA_SETS = 20


def algorithm_1(number: int, data: Tensor) -> Tensor:
    """Adam from 5 with a Python-loop Lindley recursion and a broadcast score. It stops at the
    estimate, and so does less than the fit that it is timed against."""
    setting = experiment(number)
    queue, device = setting.model, data.device
    size = len(data), queue.burn_in + queue.customers
    theta = torch.full((len(queue.parameter_names),), 5.0, device=device, requires_grad=True)
    adam, score = torch.optim.Adam([theta]), peers.broadcast(None)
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
    shape: float
    m: int


def _measure(case: Case, device: torch.device) -> list[object]:
    setting = experiment(case.number, case.shape)
    data = [setting.target.sample(case.m, seed=k, device=device) for k in range(_DATA_SETS)]
    turns = itertools.cycle(data)

    def ours() -> None:
        for seed, each in enumerate(data):
            assert kose.calibrate(setting.model, each, seed=seed).confidence_set().intervals

    ours()
    times = timing.race({"ours": ours, "torch": lambda: algorithm_1(case.number, next(turns))}, 3)
    each = times["ours"] / _DATA_SETS
    name = f"{case.number}, a = {case.shape:g}, m = {case.m:,}"
    ratio = times["torch"] / each
    return [
        name,
        f"{1e3 * each:.0f}",
        f"{1e3 * times['torch']:.0f}",
        f"{ratio:.0f}×",
        "25×" + ", missed" * (ratio < 25),
    ]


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
    print(timing.header(["Experiment", "Ours, ms", "Plain torch, ms", "Ratio", "Target"]))
    for case in Case(2, 0.6, 500), *(Case(4, shape, 1000) for shape in SHAPES):
        print(timing.row(_measure(case, options.device)), flush=True)
    return None


if __name__ == "__main__":
    main()
