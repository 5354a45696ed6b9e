"""Chooses the backend for a device."""

import functools
import os
import platform
from importlib import metadata
from typing import Any

import torch

from .. import _lib
from . import cuda
from .cpu import Cpu
from .native import Native
from .portable import Portable

Backend = Native | Portable


def vector_sets() -> list[str]:
    """The sets that this processor can run, best first."""
    if platform.machine().lower() in ("aarch64", "arm64"):
        return ["neon"]
    sets = ["avx512", "avx2", "sse2"]
    best = torch.backends.cpu.get_cpu_capability().lower()
    return sets[sets.index(best) :] if best in sets else ["sse2"]


def _chosen_set() -> str:
    usable = vector_sets()
    chosen = os.environ.get("KOSE_CPU", "").lower() or usable[0]
    if chosen not in usable:
        raise ValueError(
            f"KOSE_CPU={chosen} is not a vector set of this processor. "
            f"Unset it, or choose from {', '.join(usable)}."
        )
    return chosen


_VECTOR_SET = _chosen_set()
_cpu: Backend = Cpu(_lib.load(_VECTOR_SET))
_PORTABLE = Portable()


@functools.cache
def _for_gpu(device: torch.device) -> Backend:
    return cuda.checked_backend(device) or _PORTABLE


def backend_for(device: torch.device) -> Backend:
    if device.type == "cpu":
        return _cpu
    return _for_gpu(device) if device.type == "cuda" else _PORTABLE


def cpu_kernels() -> Cpu | None:
    """The CPU's own operations, unless a test has put another backend in their place."""
    return _cpu if isinstance(_cpu, Cpu) else None


def build_info() -> dict[str, Any]:
    """What this installation can do.

    `"cpu"` is the vector set in use and `"cpu_sets"` those that `KOSE_CPU` may name. `"cuda"` says
    whether the CUDA kernels were built, and `"cuda_devices"` how many GPUs torch sees. `"threads"`
    follows `torch.set_num_threads`.
    """
    return {
        "version": metadata.version("kose-ext"),
        "torch": str(torch.__version__),
        "cpu": _VECTOR_SET,
        "cpu_sets": vector_sets(),
        "threads": torch.get_num_threads(),
        "cuda": cuda.module() is not None,
        "cuda_devices": torch.cuda.device_count(),
    }
