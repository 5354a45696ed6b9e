"""Whether the CUDA kernels can be used on a device, and what to do if not."""

import warnings
from pathlib import Path

import torch

from . import cuda, driver
from .native import Native
from .trials import small_trials

# CUDA's words for a build that holds no code for this GPU and driver. Nothing else is lasting.
_NO_IMAGE = (
    "no kernel image is available",
    "invalid device function",
    "driver version is insufficient",
    "compiled with an unsupported toolchain",
    "JIT compiler library not found",
)


def nvcc_version() -> driver.Version | None:
    """Of the compiler that built the kernels."""
    path = getattr(cuda.module(), "__file__", None)
    if path is None or not (note := Path(path).with_name("nvcc.txt")).exists():
        return None
    major, minor, *_ = note.read_text().split(".")
    return int(major), int(minor)


def obstacle() -> str | None:
    return driver.obstacle(driver.version(), cuda.module() is not None, nvcc_version())


def disagreement(backend: Native, device: torch.device) -> str | None:
    """The first kernel whose result is not its twin's."""
    trials = small_trials(device, thorough=False, shares_median=isinstance(backend, cuda.Cuda))
    return next((k.name for k in trials if k.error(k.run(backend)) > k.tolerance()), None)


def _fault(backend: cuda.Cuda, device: torch.device) -> str | None:
    try:
        wrong = disagreement(backend, device)
    except RuntimeError as error:
        if "kose-ext kernel" not in str(error) or not any(k in str(error) for k in _NO_IMAGE):
            raise
        found = driver.version()
        return obstacle() or f"{error}." + (
            f" To build them for this GPU, run: {driver.rebuilding(found)}" if found else ""
        )
    return wrong and (
        f"The {wrong} kernel disagrees with its plain-torch twin. Please report that, with the "
        "output of `kose check`."
    )


def checked_backend(device: torch.device) -> cuda.Cuda | None:
    """The kernels for `device`, or None after a warning that says why not. Any error that may pass,
    such as a lack of memory, is raised, and so the next call checks again."""
    if (native := cuda.module()) is None:
        fault = obstacle()
    elif torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            f"kose-ext checks its kernels on their first use on {device}, which a CUDA graph "
            "cannot capture. Call the loss once before the capture."
        )
    elif not (fault := _fault(backend := cuda.Cuda(native), device)):
        return backend
    warnings.warn(
        f"The CUDA kernels cannot be used on {device}, so a slower torch path runs. {fault}",
        RuntimeWarning,
        stacklevel=2,
    )
    return None
