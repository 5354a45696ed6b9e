"""Forward plus backward in float32, beside every peer that can do the case.

python -m bench.losses [--device cuda] [--only "d = 3"] [--all-peers]
"""

import argparse
import functools
import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

import kose_ext as kose

from . import peers, timing
from .peers import Loss

_LARGEST_TEMPORARY = 3e8  # elements; a peer that needs more cannot do the case
_MOST_PAIRS = 1e10


class Case(NamedTuple):
    name: str
    target: float
    kernel: str
    n: int
    m: int
    d: int
    batch: tuple[int, ...] = ()


CASES = [
    Case("Riesz, d = 1, n = m = 5,000", 4, "riesz", 5000, 5000, 1),
    Case("Riesz, d = 1, n = m = 10⁶", 4, "riesz", 10**6, 10**6, 1),
    Case("Gaussian, d = 1, n = m = 5,000", 100, "gaussian", 5000, 5000, 1),
    Case("Riesz β = 1.5, d = 1, n = m = 5,000", 25, "power", 5000, 5000, 1),
    Case("Riesz, d = 3, n = m = 4,096", 25, "riesz", 4096, 4096, 3),
    Case("Gaussian, d = 3, n = m = 4,096", 40, "gaussian", 4096, 4096, 3),
    Case("Riesz, d = 32, n = m = 2,048", 4, "riesz", 2048, 2048, 32),
    Case("Gaussian, d = 32, n = m = 2,048", 4, "gaussian", 2048, 2048, 32),
    Case("Gaussian, d = 512, n = m = 1,024", 1.5, "gaussian", 1024, 1024, 512),
    Case("CRPS, 100,000 ensembles of 16", 4, "crps", 16, 1, 1, (100_000,)),
    Case("Energy score, 4,096 ensembles of 16, d = 16", 3, "riesz", 16, 1, 16, (4096,)),
    Case("`lindley`, 25,000 × 60", 4, "lindley", 60, 60, 0, (25_000,)),
    Case("Riesz, d = 1, n = m = 32", 1, "riesz", 32, 32, 1),
    Case("Riesz, d = 3, n = m = 32", 1, "riesz", 32, 32, 3),
    Case("Gaussian, d = 3, n = m = 32", 1, "gaussian", 32, 32, 3),
    Case("MMD², d = 3, n = m = 32", 1, "mmd", 32, 32, 3),
    Case("CRPS, 32 ensembles of 32", 1, "crps", 32, 1, 1, (32,)),
]


def _contestants(case: Case) -> dict[str, Callable[[], Loss]]:
    """Makers of each loss, ours first."""
    if case.kernel == "lindley":
        return {
            "ours": lambda: kose.lindley,
            "cumsum and cummin": lambda: peers.lindley_by_scans,
            "compiled cumsum and cummin": lambda: torch.compile(peers.lindley_by_scans),
            "Python loop": lambda: peers.lindley_by_loop,
        }
    if case.kernel == "power":
        return {
            "ours": lambda: functools.partial(kose.energy_score, beta=1.5),
            "broadcast": lambda: peers.broadcast_power(1.5),
            "compiled broadcast": lambda: torch.compile(peers.broadcast_power(1.5)),
            "KeOps": lambda: peers.keops_power(1.5),
        }
    h = None if case.kernel in ("riesz", "crps") else math.sqrt(case.d)
    kernel = kose.Riesz() if h is None else kose.Gaussian(h)
    found = {"ours": lambda: functools.partial(kose.kernel_score, kernel=kernel)}
    if case.kernel == "mmd":
        ours = functools.partial(kose.mmd2, kernel=kernel)
        return {"ours": lambda: ours, "broadcast": lambda: peers.broadcast_mmd(h)}
    if case.kernel == "crps":
        found["ours"] = lambda: lambda y, x: kose.crps(y.squeeze(-1), x.view(-1))
    pairs = math.prod(case.batch) * case.n * (case.n + case.m)
    if pairs * case.d <= _LARGEST_TEMPORARY:
        found["broadcast"] = lambda: peers.broadcast(h)
    if case.n == 32:  # the question there is the cost of a call, beside eager torch
        return found
    if pairs * case.d <= _LARGEST_TEMPORARY:
        found["compiled broadcast"] = lambda: torch.compile(peers.broadcast(h))
    if pairs <= _LARGEST_TEMPORARY:
        found["cdist"] = lambda: peers.cdist(h)
        found["compiled cdist"] = lambda: torch.compile(peers.cdist(h))
        found["GeomLoss, tensorized"] = lambda: peers.geomloss(h, "tensorized")
    if pairs <= _MOST_PAIRS:
        found["KeOps"] = lambda: peers.keops(h)
        found["GeomLoss, online"] = lambda: peers.geomloss(h, "online")
    if h is None and case.d == 1:
        found["sort formula"] = lambda: peers.sort_formula
        if not case.batch:
            found["sort and search"] = lambda: peers.sort_and_search
    return found


def _inputs(case: Case, device: torch.device) -> tuple[Tensor, Tensor, Tensor | None]:
    """Two inputs and the upstream gradient. A loss is differentiated in its samples."""
    torch.manual_seed(0)
    if case.kernel == "lindley":
        service, gaps, upstream = (torch.rand(*case.batch, case.n, device=device) for _ in range(3))
        return service.requires_grad_(), gaps.requires_grad_(), upstream
    y, x = (torch.randn(*case.batch, size, case.d, device=device) for size in (case.n, case.m))
    return y.requires_grad_(), x + 0.5, None


def _measure(case: Case, device: torch.device, all_peers: bool) -> list[object]:
    torch.compiler.reset()
    first, second, upstream = _inputs(case, device)
    leaves = [each for each in (first, second) if each.requires_grad]

    def step(loss: Loss) -> tuple[Tensor, ...]:
        value = loss(first, second)
        return value, *torch.autograd.grad(value, leaves, upstream)

    runners: dict[str, Callable[[], object]] = {}
    for name, make in _contestants(case).items():
        try:
            run = functools.partial(step, make())
            value = run()[0].detach()
        except Exception as error:
            if name == "ours":
                raise
            print(f"{case.name}: {name} did not run: {error!r:.150}", file=sys.stderr)
            continue
        if name == "ours":
            expected = value
        elif "GeomLoss" not in name:
            torch.testing.assert_close(value, expected, rtol=2e-3, atol=2e-3)
        runners[name] = run

    # One short turn finds the peers that could be the fastest.
    times = timing.race(runners, rounds=1)
    if all_peers:
        print({name: round(1e3 * each, 3) for name, each in times.items()}, file=sys.stderr)
    best = min(each for name, each in times.items() if name != "ours")
    times = timing.race({n: r for n, r in runners.items() if n == "ours" or times[n] < 2 * best}, 9)
    ours, peer = times.pop("ours"), min(times, key=times.__getitem__)
    ratio = times[peer] / ours
    memory = [timing.peak_megabytes(runners[name], device) for name in ("ours", peer)]
    target = f"{case.target}×" + ("" if ratio >= case.target else ", missed")
    return [
        case.name,
        f"{1e3 * ours:.3g}",
        f"{peer}, {1e3 * times[peer]:.3g}",
        f"{ratio:.1f}×",
        target,
        "{:.0f} / {:.0f}".format(*memory),
    ]


def _large_case_memory(device: torch.device) -> float:
    y, x = (torch.randn(100_000, 3, device=device, requires_grad=True) for _ in range(2))
    return timing.peak_megabytes(lambda: kose.energy_score(y, x).backward(), device)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--only", default="", help="run the cases whose name contains this")
    parser.add_argument("--all-peers", action="store_true", help="also print every peer's time")
    options = parser.parse_args()
    if options.device.type == "cuda" and not torch.cuda.is_available():
        return print("Skipped: torch sees no GPU.")
    torch.set_num_threads(options.threads)
    print(timing.machine(options.device), end="\n\n")
    print(
        timing.header(
            ["Case", "Ours, ms", "Fastest peer, ms", "Ratio", "Target", "Peak MB, ours / peer"]
        )
    )
    for case in CASES:
        if options.only in case.name:
            print(timing.row(_measure(case, options.device, options.all_peers)), flush=True)
    if not options.only:
        peak = _large_case_memory(options.device)
        print(f"\nn = m = 100,000 at d = 3, both gradients: {peak:.0f} MB beyond the inputs.")
    return None


if __name__ == "__main__":
    main()
