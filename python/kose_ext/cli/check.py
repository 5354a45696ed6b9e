"""`kose check`: a report of the kernels' errors and the losses' speed on one device."""

import contextlib
import itertools
import platform
from collections.abc import Iterator
from typing import Any

import torch

from .._ops import cuda, cuda_checks, dispatch
from .._ops.trials import Trial, large_trials, small_trials
from .._speed import report, timing
from .._speed.cases import cases


def _verdict(backend: Any, trials: list[Trial]) -> tuple[str, str]:
    """The worst error, and "ok" or what is wrong."""
    worst, repeats = 0.0, True
    try:
        for trial in trials:
            results = trial.run(backend)
            worst = max(worst, trial.error(results))
            repeats &= all(map(torch.equal, results, trial.run(backend)))
    except RuntimeError as error:
        return "", report.failure(error)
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


def _describe(device: torch.device) -> None:
    info = dispatch.build_info()
    print(f"- kose-ext {info['version']}, torch {info['torch']}, CUDA {torch.version.cuda}")
    print(f"- Python {platform.python_version()} on {platform.system()} {platform.machine()}")
    nvcc = f"nvcc {info['nvcc']}" if info["nvcc"] else "no nvcc"
    driver = f"a driver for CUDA {info['driver']}" if info["driver"] else "no NVIDIA driver"
    print(f"- Built with {nvcc}. This machine has {driver}.")
    if device.type == "cuda":
        major, minor = torch.cuda.get_device_capability(device)
        print(f"- {torch.cuda.get_device_name(device)}, sm_{major}{minor}")
    else:
        print(f"- CPU ({info['cpu']}, {info['threads']} threads). No CUDA kernel is checked.")


def _row(*cells: str) -> None:
    print(timing.row(cells), flush=True)


def _kernels(backend: Any, device: torch.device, large: bool) -> Iterator[str]:
    """Prints the table of the kernels, and gives their verdicts."""

    def label(trial: Trial) -> tuple[str, str]:
        return trial.name, str(trial.dtype).removeprefix("torch.")

    print("\n" + timing.header(["Kernel", "dtype", "Error", "Verdict"]))
    small = sorted(small_trials(device, True, isinstance(backend, cuda.Cuda)), key=label)
    trials = itertools.chain(small, large_trials(device) if large else [])
    for cells, group in itertools.groupby(trials, label):
        error, verdict = _verdict(backend, list(group))
        _row(*cells, error, verdict)
        yield verdict


def _losses(device: torch.device) -> Iterator[str]:
    """Prints the two tables of the public losses, and gives their verdicts."""
    print("\nEach loss's value and gradients, against its formula in float64:")
    print("\n" + timing.header(report.ERROR_TITLES))
    right = []
    for case in cases(device):
        error, *verdicts = report.errors(case, device)
        _row(case.name, error, *verdicts)
        yield from (each for each in verdicts if each != report.NOT_TRIED)
        if verdicts[0] == "ok":
            right.append(case)
    print(
        "\nForward plus backward. The speed-up is over the fastest other column. MB is the most "
        "that a step adds. GB/s counts one read of the inputs and one write of the results; a "
        f"plain copy reaches {report.copy_rate(device):.3g} here."
    )
    print("\n" + timing.header(report.SPEED_TITLES))
    for case in right:
        _row(case.name, *report.speeds(case, device))


def check(name: str | None, timed: bool) -> bool:
    """Prints the report as Markdown, and says whether all is well."""
    device = _device(name)
    backend = _backend(device)
    _describe(device)
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        verdicts = [*_kernels(backend, device, timed), *(_losses(device) if timed else [])]
    failures = sum(verdict != "ok" for verdict in verdicts)
    print(f"\n{failures} of {len(verdicts)} checks failed." if failures else "\nAll checks passed.")
    return not failures
