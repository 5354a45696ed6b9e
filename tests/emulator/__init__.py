"""A GPU on the CPU. While it is on, the real CUDA backend serves the CPU's tensors, with the real
kernels and launch plans, and the package takes those tensors for a GPU's.

It cannot show a tensor on the wrong device, streams, graphs, the rounding of a GPU's own maths
functions, or speed.
"""

import contextlib
import ctypes
import functools
import importlib.util
import platform
import shutil
import subprocess
import types
from unittest import mock

import torch

from kose_ext._ops import cuda, dispatch
from kose_ext._ops.cuda_checks import Checked

from .build import POSSIBLE, build

__all__ = ["POSSIBLE", "Emulator", "build", "under"]

PROCESSORS = 108  # an A100's
_RUNTIMES = {"address": "libasan.so", "thread": "libtsan.so"}


@functools.cache
def _loaded(path):
    specification = importlib.util.spec_from_file_location(f"{path.stem}._native", path)
    module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module


class Emulator:
    """Of the module that `build` left at `path`."""

    def __init__(self, path):
        library, self.module = ctypes.CDLL(path), _loaded(path)
        self.backend, self._cpu = Checked(self.module, torch.device("cpu")), dispatch._cpu
        self.largest_grid = ctypes.c_int.in_dll(library, "largest_grid")
        stream = ctypes.c_size_t.in_dll(library, "only_stream").value
        self.stream = types.SimpleNamespace(cuda_stream=stream)

    @contextlib.contextmanager
    def _serving(self, backend, is_cpu):
        with (
            mock.patch.object(dispatch, "_cpu", backend),
            mock.patch.object(torch.Tensor, "is_cpu", property(lambda _: is_cpu)),
        ):
            yield

    @contextlib.contextmanager
    def on(self):
        # This fills new memory with NaN, so that a read of what was never written shows.
        torch.use_deterministic_algorithms(True)
        try:
            with (
                self._serving(self.backend, is_cpu=False),
                mock.patch.object(cuda, "processors", return_value=PROCESSORS),
                mock.patch.multiple(
                    torch.cuda, device=contextlib.nullcontext, current_stream=lambda _: self.stream
                ),
            ):
                yield
        finally:
            torch.use_deterministic_algorithms(False)

    def off(self):
        """Within `on`, for a result from the CPU's own kernels."""
        return self._serving(self._cpu, is_cpu=True)


def under(sanitizer):
    """The start of a command that runs under a sanitizer, which must be loaded before Python is."""
    libraries = (
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in (_RUNTIMES[sanitizer], "libstdc++.so")
    )
    # Older sanitizers cannot cope with newer kernels' address randomisation.
    fixed = ["setarch", platform.machine(), "-R"]
    fixed = fixed if shutil.which("setarch") and not subprocess.call([*fixed, "true"]) else []
    options = [
        "ASAN_OPTIONS=detect_leaks=0:detect_stack_use_after_return=0",
        "TSAN_OPTIONS=halt_on_error=1",
        "OMP_NUM_THREADS=1",
    ]
    return [*fixed, "env", f"LD_PRELOAD={' '.join(libraries)}", *options]
