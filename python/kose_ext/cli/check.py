"""`kose check`: a report of each kernel's error and speed on one device."""

import itertools
import math
import platform
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .._ops import cuda, cuda_checks, dispatch
from .._ops.portable import Portable
from .._ops.problems import GAUSSIAN
from .._ops.trials import ENERGY, Maker, Trial, small_trials

# (batch, n, m, d) of the energy scores that are timed.
_TIMED = [
    ("ensemble", (1_000_000, 4, 1, 1)),
    ("ensemble", (20_000, 50, 1, 1)),
    ("narrow", (1, 16_000, 16_000, 1)),  # just below where sorting takes over
    ("narrow", (1, 4096, 4096, 3)),
    ("narrow", (1, 512, 100_000, 3)),
    ("quads", (1, 2, 1, 1_000_000)),
    ("quads", (8, 16, 1, 12_288)),
    ("tiles", (1, 256, 10_000, 48)),
    ("products", (1, 1024, 1024, 512)),
]
_ROUNDS = 5


def _large_trials(device: torch.device) -> Iterator[Trial]:
    make = Maker(device, torch.float32)
    yield from (make.score(f"{name} {shape}", shape) for name, shape in _TIMED)
    yield make.energy(1_000_000, 4, 1, torch.bfloat16)
    yield make.energy(8, 4, 100_000, torch.bfloat16)
    yield from make.derivatives((1, 2000, 1000, 3), ENERGY)
    yield make.median((1, 1024, 64), GAUSSIAN)
    yield from make.scans(25_000, 60, 1)
    yield make.queue(25_000, 50, 1)


def _in_torch(trial: Trial) -> list[Callable[[], object]]:
    """What a user might write instead."""
    if trial.operation != "pair_sums" or trial.arguments[1][0].shape[1] > 8192:
        return [lambda: trial.run(Portable())]
    pairs, (y, x, _, _), _ = trial.arguments

    def broadcast(a: Tensor, b: Tensor) -> Tensor:
        return torch.linalg.vector_norm(a[:, :, None] - b[:, None], dim=-1)

    def score(distances: Callable[[Tensor, Tensor], Tensor]) -> object:
        leaf = y.detach().requires_grad_()
        total = pairs.yy / 2 * distances(leaf, leaf).sum() + pairs.yx * distances(leaf, x).sum()
        return torch.autograd.grad(total, leaf)

    fits = y.numel() * (y.shape[1] + x.shape[1]) <= 2**27
    return [lambda: score(torch.cdist), *([lambda: score(broadcast)] if fits else [])]


def _milliseconds(run: Callable[[], object], device: torch.device) -> float:
    times = []
    for _ in range(1 + _ROUNDS):  # the first warms up
        started = time.perf_counter()
        run()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - started)
    return 1e3 * statistics.median(times[1:])


def _speed(backend: Any, trial: Trial, device: torch.device) -> list[str]:
    ours, theirs = _milliseconds(lambda: trial.run(backend), device), math.inf
    for run in _in_torch(trial):
        try:
            theirs = min(theirs, _milliseconds(run, device))
        except RuntimeError:  # torch has run out of memory, or cannot launch so large a batch
            continue
    if theirs == math.inf:
        return [f"{ours:.3g}", "failed", ""]
    return [f"{ours:.3g}", f"{theirs:.3g}", f"{theirs / ours:.2f}"]


def _verdict(backend: Any, trials: list[Trial]) -> tuple[str, str]:
    """The worst error, and "ok" or what is wrong."""
    worst, repeats = 0.0, True
    try:
        for trial in trials:
            results = trial.run(backend)
            worst = max(worst, trial.error(results))
            repeats &= all(map(torch.equal, results, trial.run(backend)))
    except RuntimeError as error:
        return "", "FAILED: " + str(error).partition("\n")[0]
    if worst > trials[0].tolerance():
        return f"{worst:.1e}", "WRONG"
    return f"{worst:.1e}", "ok" if repeats else "DOES NOT REPEAT"


def _backend(device: torch.device) -> Any:
    """Never the fallback, which would only be compared with itself."""
    if device.type == "cpu":
        return dispatch.backend_for(device)
    if (module := cuda.module()) is None:
        raise ValueError(cuda_checks.obstacle())
    return cuda.Cuda(module)


def _device(name: str | None) -> torch.device:
    gpus = torch.cuda.device_count()
    usable = ["cpu", *(["cuda"] if gpus else []), *(f"cuda:{k}" for k in range(gpus))]
    if name is not None and name not in usable:
        raise ValueError(f"Torch sees no device {name}. Choose from {', '.join(usable)}.")
    return torch.device(name or ("cuda" if gpus else "cpu"))


def _row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def _header(*names: str) -> None:
    print()
    _row(*names)
    _row(*["---"] * len(names))


def check(name: str | None, timed: bool) -> bool:
    """Prints the report as Markdown, and says whether all is well."""
    device = _device(name)
    backend, info = _backend(device), dispatch.build_info()
    print(f"- kose-ext {info['version']}, torch {info['torch']}, CUDA {torch.version.cuda}")
    print(f"- Python {platform.python_version()} on {platform.system()} {platform.machine()}")
    if device.type == "cuda":
        major, minor = torch.cuda.get_device_capability(device)
        print(f"- {torch.cuda.get_device_name(device)}, sm_{major}{minor}")
        print(f"- Built by nvcc {info['nvcc']}, on a driver for CUDA {info['driver']}")
    else:
        print(f"- CPU ({info['cpu']}, {info['threads']} threads). No CUDA kernel is checked.")

    def label(trial: Trial) -> tuple[str, str]:
        return trial.name, str(trial.dtype).removeprefix("torch.")

    verdicts = []
    _header("Kernel", "dtype", "Error", "Verdict")
    trials = small_trials(device, True, isinstance(backend, cuda.Cuda))
    for cells, group in itertools.groupby(sorted(trials, key=label), label):
        verdicts.append(_verdict(backend, list(group)))
        _row(*cells, *verdicts[-1])
    if timed:
        _header("Kernel (batch, n, m, d)", "Error", "Verdict", "ms", "Torch's ms", "Speed-up")
        for trial in _large_trials(device):
            verdicts.append(_verdict(backend, [trial]))
            speed = _speed(backend, trial, device) if verdicts[-1][1] == "ok" else [""] * 3
            _row(trial.name, *verdicts[-1], *speed)
    failures = sum(verdict != "ok" for _, verdict in verdicts)
    print(f"\n{failures} of {len(verdicts)} checks failed." if failures else "\nAll checks passed.")
    return not failures
