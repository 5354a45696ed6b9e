"""Chooses the backend for a device."""

import functools
import os
import platform
import warnings
from importlib import metadata
from typing import Any

import torch

from .. import _lib
from . import cuda
from .cpu import Cpu
from .portable import Portable

Backend = Cpu | cuda.Cuda | Portable


def _runnable_sets() -> list[str]:
    """The sets that this processor can run, best first."""
    if platform.machine().lower() in ("aarch64", "arm64"):
        return ["neon"]
    sets = ["avx512", "avx2", "sse2"]
    best = torch.backends.cpu.get_cpu_capability().lower()
    return sets[sets.index(best) :] if best in sets else ["sse2"]


def vector_sets() -> list[str]:
    """Those of them that were built."""
    return [each for each in _runnable_sets() if _lib.is_built(each)]


def _chosen_set() -> str | None:
    """None if plain torch must stand in."""
    runnable, named = _runnable_sets(), os.environ.get("KOSE_CPU", "").lower()
    if named and named not in runnable:
        raise ValueError(
            f"KOSE_CPU={named} is not a vector set of this processor. "
            f"Unset it, or choose from {', '.join(runnable)}."
        )
    allowed = runnable[runnable.index(named) :] if named else runnable
    chosen = next((each for each in allowed if _lib.is_built(each)), None)
    # AVX2 in place of AVX-512 is not worth a warning.
    if chosen != allowed[0] and (named or chosen != "avx2"):
        warnings.warn(
            f"kose-ext was built without its {allowed[0]} kernels, so slower {chosen or 'torch'} "
            "code runs instead. To get them, reinstall it with KOSE_CPU_SETS=all and pip's "
            "--no-cache-dir.",
            RuntimeWarning,
            stacklevel=2,
        )
    return chosen


_VECTOR_SET = _chosen_set()
_cpu: Backend = Cpu(_lib.load(_VECTOR_SET)) if _VECTOR_SET else Portable()
_PORTABLE = Portable()


@functools.cache
def _for_gpu(device: torch.device) -> Backend:
    return cuda.checked_backend(device) or _PORTABLE


def backend_for(device: torch.device) -> Backend:
    if device.type == "cpu":
        return _cpu
    return _for_gpu(device) if device.type == "cuda" else _PORTABLE


def cpu_kernels() -> Cpu | None:
    """The CPU's own operations, unless another backend stands in for them."""
    return _cpu if isinstance(_cpu, Cpu) else None


def build_info() -> dict[str, Any]:
    """What this installation can do.

    `"cpu"` is the vector set in use, or `"torch"` for none, and `"cpu_sets"` those that were built
    and that this processor can run. `"cuda"` says whether the CUDA kernels were built, and
    `"cuda_devices"` how many GPUs torch sees. `"threads"` follows `torch.set_num_threads`.
    """
    return {
        "version": metadata.version("kose-ext"),
        "torch": str(torch.__version__),
        "cpu": _VECTOR_SET or "torch",
        "cpu_sets": vector_sets(),
        "threads": torch.get_num_threads(),
        "cuda": cuda.module() is not None,
        "cuda_devices": torch.cuda.device_count(),
    }
