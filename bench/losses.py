"""Forward plus backward beside every peer that can do the case, for each vector set.

python -m bench.losses [--sets avx2] [--groups fields sweep] [--seed 1] [--only "d = 3"]
"""

import argparse
import os
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

import kose_ext as kose
from kose_ext._speed import timing
from kose_ext._speed.formulas import Loss

from . import kernel_cases, loss_cases
from .loss_cases import Case

# What holds torch's own kernels, MKL, oneDNN and Inductor to a vector set, as well as us.
_ENVIRONMENTS = {
    "avx512": {"KOSE_CPU": "avx512"},
    "avx2": {
        "KOSE_CPU": "avx2",
        "ATEN_CPU_CAPABILITY": "avx2",
        "MKL_ENABLE_INSTRUCTIONS": "AVX2",
        "ONEDNN_MAX_CPU_ISA": "AVX2",
        "TORCHINDUCTOR_CPP_MARCH": "haswell",
    },
}
_GROUPS = loss_cases.GROUPS | {"kernels": kernel_cases.cases}
_SWEEP_SHAPES, _SWEEP_MEDIAN = 60, 4
_SQUARE = 1024  # a product of this size runs at about the processor's peak
_AGREEMENT = {"rtol": 2e-3, "atol": 2e-3}

Runners = dict[str, Callable[[], object]]


class Result(NamedTuple):
    case: Case
    ours: float
    peer: str
    theirs: float
    megabytes: list[float]  # ours, the peer's, and our allowance
    least: float  # seconds for its operations or traffic, at the rate of torch's product or sum

    @property
    def ratio(self) -> float:
        return self.theirs / self.ours

    def cells(self) -> list[str]:
        ours, theirs, allowed = self.megabytes
        over = ", over" if self.case.lean and ours > allowed else ""
        target = f"{self.case.target}×"
        if self.ratio < self.case.target:
            target += ", missed" + (
                f"; bound {self.theirs / self.least:.3g}×" if self.least else ""
            )
        return [
            self.case.name,
            f"{1e3 * self.ours:.3g}",
            f"{self.peer}, {1e3 * self.theirs:.3g}",
            f"{self.ratio:.{1 if self.ratio >= 2 else 2}f}×",
            target,
            f"{ours:.1f} / {theirs:.1f}" + (f" ({allowed:.1f}{over})" if self.case.lean else ""),
        ]


def _runners(case: Case, first: Tensor, second: Tensor) -> Runners:
    """Ours, and the peers that run and agree with it."""
    expected = case.ours(first, second).detach()
    upstream = torch.rand_like(expected) if expected.dim() else None

    def stepping(loss: Loss, *inputs: Tensor) -> Callable[[], tuple[Tensor, ...]]:
        leaves = [each for each in (*inputs, *case.learned) if each.requires_grad]
        return lambda: (value := loss(*inputs), *torch.autograd.grad(value, leaves, upstream))

    ours = torch.compile(case.ours, fullgraph=True) if case.compiles else case.ours
    runners: Runners = {"ours": stepping(ours, first, second)}
    if case.compiles:
        torch.testing.assert_close(runners["ours"]()[0], expected)
    if case.peer_inputs:
        first, second = case.peer_inputs(first), case.peer_inputs(second)
    for name, make in case.peers.items():
        try:
            run = stepping(loss := make(), first, second)
            value = run()[0].detach()
        except Exception as error:
            print(f"{case.name}: {name} did not run: {error!r:.150}", file=sys.stderr)
            continue
        if case.same_value and "GeomLoss" not in name:
            if not torch.allclose(value, expected, **_AGREEMENT):
                # In float32 a Gram matrix can lose that much to cancellation.
                value = loss(first.double(), second.double()).detach().to(expected)
            torch.testing.assert_close(value, expected, **_AGREEMENT)
        runners[name] = run
    return runners


def _measure(case: Case, options: argparse.Namespace, seconds: float) -> Result:
    torch.compiler.reset()
    torch.manual_seed(0)
    inputs = [a.detach().to(options.device).requires_grad_(a.requires_grad) for a in case.inputs()]
    runners = _runners(case, *inputs)

    # One short turn finds the peers that could be the fastest.
    times = timing.race(runners, 1, seconds)
    if options.all_peers:
        print({name: round(1e3 * each, 3) for name, each in times.items()}, file=sys.stderr)
    best = min(each for name, each in times.items() if name != "ours")
    finalists = {name: run for name, run in runners.items() if times[name] < 2 * best}
    if case.operations:
        square = torch.randn(_SQUARE, _SQUARE, device=options.device)
        finalists["matrix product"] = lambda: square @ square
    if case.traffic:
        arrays = torch.zeros(6, int(case.traffic / 24), device=options.device)
        finalists["traffic"] = lambda: [
            torch.add(a, b, out=c) for a, b, c in (arrays[:3], arrays[3:])
        ]
    times = timing.race({"ours": runners["ours"], **finalists}, 9, seconds)
    least = times.pop("matrix product", 0) * case.operations / _SQUARE**3 + times.pop("traffic", 0)
    ours, peer = times.pop("ours"), min(times, key=times.__getitem__)
    memory = [timing.peak_megabytes(runners[name], options.device) for name in ("ours", peer)]
    allowed = sum((0.1 + each.requires_grad) * each.nbytes for each in inputs) / 1e6
    return Result(case, ours, peer, times[peer], [*memory, allowed], least)


def _table(
    title: str, cases: Iterable[Case], options: argparse.Namespace, seconds: float = 0.1
) -> list[Result]:
    columns = ["Ours, ms", "Fastest peer, ms", "Ratio", "Target", "MB, ours / peer (allowed)"]
    print("\n" + timing.header([title, *columns]))
    results = []
    for case in cases:
        if options.only in case.name:
            results.append(_measure(case, options, seconds))
            print(timing.row(results[-1].cells()), flush=True)
    return results


def _sweep(options: argparse.Namespace) -> None:
    cases = loss_cases.sweep(options.seed, _SWEEP_SHAPES)
    results = _table("Energy score at (batch, n, m, d)", cases, options, seconds=0.03)
    if not results:
        return
    median = statistics.median(each.ratio for each in results)
    worst = min(results, key=lambda each: each.ratio)
    met = median >= _SWEEP_MEDIAN and worst.ratio >= worst.case.target
    print(
        f"\nSweep with seed {options.seed}: median {median:.1f}×, worst {worst.ratio:.2f}× at "
        f"{worst.case.name}. Target: median {_SWEEP_MEDIAN}×, none under {worst.case.target}×"
        + ("." if met else ", missed.")
    )


def _large_case_memory(device: torch.device) -> None:
    y, x = (torch.randn(100_000, 3, device=device, requires_grad=True) for _ in range(2))
    peak = timing.peak_megabytes(lambda: kose.energy_score(y, x).backward(), device)
    print(f"\nn = m = 100,000 at d = 3, both gradients: {peak:.0f} MB beyond the inputs.")


def _run(options: argparse.Namespace) -> None:
    torch.set_num_threads(options.threads)
    print("\n" + timing.machine(options.device))
    for group in options.groups:
        if group == "sweep":
            _sweep(options)
        else:
            _table(group.capitalize(), _GROUPS[group](), options)
    if "samples" in options.groups and not options.only:
        _large_case_memory(options.device)


def main() -> None:
    groups = [*_GROUPS, "sweep"]
    sets = [each for each in kose.build_info()["cpu_sets"] if each in _ENVIRONMENTS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument(
        "--sets", nargs="*", choices=sets, default=sets, help="none for this process as it is"
    )
    parser.add_argument("--groups", nargs="+", choices=groups, default=groups)
    parser.add_argument("--seed", type=int, default=0, help="for the sweep's shapes")
    parser.add_argument("--only", default="", help="run the cases whose name contains this")
    parser.add_argument("--all-peers", action="store_true", help="also print every peer's time")
    options = parser.parse_args()
    if options.device.type == "cuda" and not torch.cuda.is_available():
        print("Skipped: torch sees no GPU.")
    elif options.device.type != "cpu" or not options.sets:
        _run(options)
    else:  # the libraries choose their vector sets as they load, so each needs a process
        for name in options.sets:
            command = [sys.executable, "-m", "bench.losses", *sys.argv[1:], "--sets"]
            subprocess.run(command, env=os.environ | _ENVIRONMENTS[name], check=True)


if __name__ == "__main__":
    main()
