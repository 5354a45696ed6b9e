"""Chooses the backend for a device."""

import functools
from importlib import metadata
from typing import Any

import torch

from .. import _lib
from . import cuda, cuda_checks, driver
from .cpu import Cpu
from .portable import Portable
from .torch_internals import are_plain
from .vector_sets import chosen_set, vector_sets

Backend = Cpu | cuda.Cuda | Portable

_VECTOR_SET = chosen_set()
_cpu: Backend = Cpu(_lib.load(_VECTOR_SET)) if _VECTOR_SET else Portable()
_PORTABLE, _CPU = Portable(), torch.device("cpu")


@functools.cache
def _for_gpu(device: torch.device) -> Backend:
    return cuda_checks.checked_backend(device) or _PORTABLE


def backend_for(device: torch.device) -> Backend:
    if device == _CPU or device.type == "cpu":  # the type is slow to ask for
        return _cpu
    return _for_gpu(device) if device.type == "cuda" else _PORTABLE


def may_be_native(tensor: torch.Tensor) -> bool:
    """Whether its device has kernels. A trace cannot try a GPU's, and takes them to work."""
    if tensor.is_cpu:
        return not isinstance(_cpu, Portable)
    if torch.compiler.is_compiling() or not (tensor.is_meta or are_plain([tensor])):
        return tensor.device.type in ("cpu", "cuda")
    return not isinstance(backend_for(tensor.device), Portable)


def cpu_kernels() -> Cpu | None:
    """The CPU's own operations, unless another backend stands in for them."""
    return _cpu if isinstance(_cpu, Cpu) else None


def build_info() -> dict[str, Any]:
    """What this installation can do. `kose info` prints the same.

    Returns:
        A dict. "version" and "torch" are the versions of the two packages, and "threads" follows
        `torch.set_num_threads`. "cpu" is the vector instruction set in use, such as "avx2", or
        "torch" if there is none. "cpu_sets" lists those that were built and that this processor can
        run. "cuda" says whether the CUDA kernels were built, and "cuda_devices" how many GPUs torch
        sees. "nvcc" is the CUDA version that built the kernels, and "driver" the newest that the
        driver runs; either may be None. "cuda_problem" says why the kernels cannot run and what to
        do about it, or is None.

    Example:
        >>> import kose_ext as kose
        >>> kose.build_info()["cpu"] in ("avx512", "avx2", "sse2", "neon")
        True
    """
    nvcc, found = cuda_checks.nvcc_version(), driver.version()
    return {
        "version": metadata.version("kose-ext"),
        "torch": str(torch.__version__),
        "cpu": _VECTOR_SET or "torch",
        "cpu_sets": vector_sets(),
        "threads": torch.get_num_threads(),
        "cuda": cuda.module() is not None,
        "cuda_devices": torch.cuda.device_count(),
        "nvcc": nvcc and "{}.{}".format(*nvcc),
        "driver": found and "{}.{}".format(*found),
        "cuda_problem": cuda_checks.obstacle(),
    }
