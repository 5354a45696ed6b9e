"""Whether the CUDA kernels can be used on a device, and what to do if not."""

import warnings
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from . import cuda, cuda_products, driver
from .portable import Portable
from .problems import Arrays, Inputs, Pairs, Score, Wanted
from .trials import first_trials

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


class _Smallest(cuda.Cuda):
    """It plans for one multiprocessor, so that small calls reach every kernel on any card."""

    def _processors(self, device: torch.device) -> int:
        return 1


def _fault(module: ModuleType, device: torch.device, kernel: str) -> str | None:
    try:
        for trial in first_trials(kernel):
            if trial.error(trial.run(_Smallest(module), device)) > trial.tolerance():
                return (
                    f"The {trial.name} kernel disagrees with its plain-torch twin. Please report "
                    "that, with the output of `kose check`."
                )
    except RuntimeError as error:
        if "kose-ext kernel" not in str(error) or not any(k in str(error) for k in _NO_IMAGE):
            raise
        found = driver.version()
        remedy = f" To build them for this GPU, run: {driver.rebuilding(found)}" if found else ""
        return f"{error}.{remedy}"
    return None


def _warn(device: torch.device, fault: str | None) -> None:
    warnings.warn(
        f"The CUDA kernels cannot be used on {device}, so a slower torch path runs. {fault}",
        RuntimeWarning,
        stacklevel=2,
    )


def _after_trying(kernel: str, name: str) -> Any:
    def operation(self: "Checked", *arguments: Any) -> Any:
        return getattr(self._backend_for(kernel), name)(*arguments)

    return operation


class Checked(cuda.Cuda):
    """The kernels of one device. Each is tried just before its first use, beside its twin on the
    CPU. After a fault there is one warning, and plain torch runs. Any error that may pass, such as
    a lack of memory, is raised, and so the next call tries again."""

    def __init__(self, module: ModuleType, device: torch.device) -> None:
        super().__init__(module)
        self._unchecked, self._device = cuda.Cuda(module), device
        self._tried: set[str] = set()
        self._sound = True

    def _trusts(self, kernel: str) -> bool:
        if self._sound and kernel not in self._tried:
            if torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing():
                raise RuntimeError(
                    f"kose-ext checks each kernel on its first use on {self._device}, which a CUDA "
                    "graph cannot capture. Take the same step once before the capture."
                )
            if fault := _fault(self.module, self._device, kernel):
                self._sound = False
                _warn(self._device, fault)
            self._tried.add(kernel)
        return self._sound

    def _backend_for(self, kernel: str) -> cuda.Cuda | Portable:
        return self._unchecked if self._trusts(kernel) else Portable()

    def fuses(self, inputs: Inputs, score: Score) -> bool:  # type: ignore[override]
        numbers = inputs.y.shape[-score.vector_axes() :].numel() == 1
        return super().fuses(inputs, score) and self._trusts("crps" if numbers else "energy")

    def scores_graphs(self) -> bool:
        return self._trusts("graphs")

    def shares_median(self, pairs: Pairs, y: Tensor, x: Tensor) -> bool:
        return super().shares_median(pairs, y, x) and self._trusts("products")

    def pair_sums(self, pairs: Pairs, arrays: Arrays, wanted: Wanted) -> list[Tensor]:
        assert arrays[0] is not None
        kernel = "products" if cuda_products.suits(pairs, arrays[0]) else "pairs"
        return self._backend_for(kernel).pair_sums(pairs, arrays, wanted)

    curvature = _after_trying("derivatives", "curvature")
    contraction = _after_trying("derivatives", "contraction")
    median_distances = _after_trying("median", "median_distances")
    lindley = _after_trying("scans", "lindley")
    lindley_tangent = _after_trying("scans", "lindley_tangent")
    lindley_adjoint = _after_trying("scans", "lindley_adjoint")
    simulate_queue = _after_trying("queue", "simulate_queue")


def checked_backend(device: torch.device) -> Checked | None:
    """The kernels for `device`, or None after a warning that says why not."""
    if (fault := obstacle()) or (native := cuda.module()) is None:
        _warn(device, fault)
        return None
    return Checked(native, device)
