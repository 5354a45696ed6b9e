"""The CUDA backend: launches on torch's stream, and a check of each device before it is trusted."""

import functools
import warnings
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from .. import _lib
from . import sorted_line
from .native import Native, _Call
from .portable import Portable
from .problems import (
    EXPONENTIAL,
    GAUSSIAN,
    INVERSE_MULTIQUADRIC,
    LAPLACIAN,
    RIESZ,
    UNIFORM,
    Arrays,
    Input,
    Pairs,
    Paths,
    Wanted,
)

# Sorting takes some twenty launches, which at 10 µs each buy about this many pairs.
_SORT_ABOVE_PAIRS = 2**25


class Cuda(Native):
    def _run(self, name: str, call: _Call, scratch: tuple[Any, ...], *arguments: Any) -> None:
        size = getattr(self.module, scratch[0])(*scratch[1:])
        with torch.cuda.device(call.device):
            # Torch's allocator reuses this only for later work on the same stream.
            memory = torch.empty(size, dtype=torch.uint8, device=call.device)
            stream = torch.cuda.current_stream(call.device).cuda_stream
            getattr(self.module, name)((call.is_double, 0, stream, memory.data_ptr()), *arguments)

    def pair_sums(self, pairs: Pairs, arrays: Arrays, wanted: Wanted) -> list[Tensor]:
        if _prefers_sorting(pairs, arrays):
            return sorted_line.pair_sums(pairs, arrays, wanted)
        return super().pair_sums(pairs, arrays, wanted)

    def contraction(self, pairs: Pairs, y: Tensor, x: Tensor, jacobian: Tensor) -> list[Tensor]:
        if _prefers_sorting(pairs, (y, x)):
            return sorted_line.contraction(pairs, y, x, jacobian)
        return super().contraction(pairs, y, x, jacobian)


def _prefers_sorting(pairs: Pairs, arrays: Arrays) -> bool:
    y, x = arrays[:2]
    if y is None or not pairs.is_absolute(y.shape[-1]):
        return False
    n, m = y.shape[-2], 0 if x is None else x.shape[-2]
    partners = (n if pairs.yy else 0) + m + (m * m / n if pairs.xx else 0)
    return partners > 1024 and y.numel() * partners > _SORT_ABOVE_PAIRS


@functools.cache
def module() -> ModuleType | None:
    try:
        return _lib.load("cuda")
    except ModuleNotFoundError:
        return None


def _trials(device: torch.device) -> Iterator[tuple[str, tuple[Any, ...]]]:
    """A small call of each kind of kernel."""
    generator = torch.Generator().manual_seed(0)

    def draw(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=dtype, device="cpu").to(device)

    for family, (batch, n, d), dtype in [
        (RIESZ, (1, 140, 3), torch.float32),
        (RIESZ, (1, 140, 1), torch.float64),
        (RIESZ, (7, 12, 1), torch.float32),
        (GAUSSIAN, (1, 70, 19), torch.float32),
        (INVERSE_MULTIQUADRIC, (1, 70, 19), torch.float64),
        (LAPLACIAN, (5, 9, 2), torch.float32),
    ]:
        pairs = Pairs(family, 1.0, 1 / n**2, -1 / n**2, 1 / n**2, power=0.5)
        arrays = [draw(*shape, dtype=dtype) for shape in [(batch, n, d)] * 2 + [(batch, n)] * 2]
        yield "pair_sums", (pairs, arrays, [True] * 4)
    yield "curvature", (pairs, arrays, [draw(*each.shape) for each in arrays], [True] * 4)
    yield "contraction", (pairs, *arrays[:2], draw(batch, 2, n, d))
    yield "lindley", (draw(3, 40), draw(3, 40), 1)
    yield "lindley_tangent", (draw(3, 40) - 0.3, draw(3, 40), draw(3, 40), 1)
    yield "lindley_adjoint", (draw(3, 40) - 0.3, draw(3, 40), 1)
    inputs = Input(EXPONENTIAL, draw(2, 5)), Input(UNIFORM, draw(2, 5))
    yield "simulate_queue", (Paths(5, 2, 5, 2, False, 1), *inputs)


def self_check(backend: Native, device: torch.device) -> None:
    """Raises RuntimeError if a launch is refused or a kernel disagrees with its twin."""
    for name, arguments in _trials(device):
        results = (getattr(each, name)(*arguments) for each in (backend, Portable()))
        for got, expected in zip(*results, strict=True):
            if not (got - expected).abs().max() <= 1e-3 * expected.abs().max():
                raise RuntimeError(f"{name} disagrees with its plain-torch twin")


def checked_backend(device: torch.device) -> Native | None:
    """The kernels for `device`, or None after a warning that says why not."""
    try:
        native = module()
        if native is None:
            raise RuntimeError("kose-ext was built without them")
        backend = Cuda(native)
        self_check(backend, device)
    except (RuntimeError, ImportError) as error:
        if "out of memory" in str(error):  # which may pass, so the next call checks again
            raise
        warnings.warn(
            f"The CUDA kernels cannot be used on {device} ({error}), so a slower torch path runs "
            "instead. To get them, reinstall kose-ext on this machine with KOSE_CUDA=ON and an "
            "nvcc that suits its driver.",
            RuntimeWarning,
            stacklevel=2,
        )
        return None
    return backend
