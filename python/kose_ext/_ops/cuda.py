"""The CUDA backend: launches on torch's stream, and a check of each device before it is trusted."""

import functools
import warnings
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from .. import _lib
from . import sorted_line, sorted_median
from .ensembles import EnsembleCall, layout, state_size
from .native import Native, _Call, _PairCall
from .problems import GAUSSIAN, LAPLACIAN, RIESZ, Arrays, Inputs, Pairs, Score, Wanted
from .trials import TOLERANCE, small_trials

# An estimate. Sorting takes about 40 launches of 10 µs, and then 2 ns a point. The narrow kernel
# takes 12 instructions a pair, or about a picosecond on an A100.
_SORT_ABOVE_PAIRS, _SORT_ABOVE_PARTNERS = 2**29, 2048
_FLOAT64_COST = 8  # between an A100's 2 and a consumer GPU's 64
_MOST_MIXED = 16  # kMostMixed in csrc/common/gpu.h
# Mixed bandwidths share the frame of the least, so their ratios squared must suit float32.
_WIDEST_MIXTURE = 2.0**20


class Cuda(Native):
    def _run(self, name: str, call: _Call | EnsembleCall, *arguments: Any) -> None:
        operation = getattr(self.module, name)
        size, _ = operation((call.is_double, 0, 0, 0), *arguments)  # which launches nothing
        with torch.cuda.device(call.device):
            # Torch's allocator reuses this only for later work on the same stream.
            memory = torch.empty(max(1, size), dtype=torch.uint8, device=call.device)
            stream = torch.cuda.current_stream(call.device).cuda_stream
            operation((call.is_double, 0, stream, memory.data_ptr()), *arguments)

    def pair_sums(self, pairs: Pairs, arrays: Arrays, wanted: Wanted) -> list[Tensor]:
        if _prefers_sorting(pairs, arrays):
            return sorted_line.pair_sums(pairs, arrays, wanted)
        times = pairs.times
        if not 0 < len(times) <= _MOST_MIXED or max(times) > _WIDEST_MIXTURE * min(times):
            return super().pair_sums(pairs, arrays, wanted)
        call = _PairCall(pairs.stretched(min(times)), arrays)
        value, ratios = call.write(call.batch), [each / min(times) for each in times]
        return self._run_pairs("mixed_pair_sums", call, call.write_all(wanted), value, ratios)

    def contraction(self, pairs: Pairs, y: Tensor, x: Tensor, jacobian: Tensor) -> list[Tensor]:
        if _prefers_sorting(pairs, (y, x)):
            return sorted_line.contraction(pairs, y, x, jacobian)
        return super().contraction(pairs, y, x, jacobian)

    def ensemble_score(
        self,
        call: EnsembleCall,
        tensors: Arrays,
        state: Tensor,
        results: Arrays,
        upstream: Tensor | None = None,
        gradients: Arrays = (None, None),
    ) -> None:
        """Fills the results and the state, or with `upstream` the gradients. `tensors` are a loss's
        `Inputs`, and lie as the call's did."""
        y, x, u, _, w, c, _ = tensors
        outputs = *results, *[None] * (4 - len(results)), state, upstream
        layouts = [
            layout(each, call.problem[0] if each is not None and each.dim() else ())
            for each in outputs[:4]
        ]
        layouts += None, layout(upstream, call.problem[0])
        addresses = [self._address(each) for each in (y, x, u, w, c, *outputs, *gradients)]
        self._run(
            "ensemble_score", call, call.problem, call.inputs + layouts + call.gradients, addresses
        )

    def _address(self, tensor: Tensor | None) -> int:
        return 0 if tensor is None else tensor.data_ptr()

    def energy(self, y: Tensor, x: Tensor) -> list[Tensor]:
        """As `plain_energy`, for the check of a device."""
        inputs, score = Inputs(y, x), Score("kernel_score", RIESZ, [1.0], 1.0, "omit", "sum")
        value, gradient = (
            y.new_ones((), dtype=torch.promote_types(y.dtype, torch.float32)),
            torch.empty_like(y),
        )
        call = EnsembleCall.of(inputs, score, (gradient, None))
        state, one = y.new_empty(state_size(inputs, score), dtype=torch.float64), value.clone()
        self.ensemble_score(call, inputs, state, [value])
        self.ensemble_score(call, inputs, state, [], one, (gradient, None))
        return [value, gradient]

    def median_distances(self, points: Tensor, counts: Tensor | None, family: int) -> Tensor:
        return sorted_median.median_distances(self._distances, points, counts, family)

    def _distances(self, points: Tensor, taxicab: bool) -> Tensor:
        pairs = Pairs(LAPLACIAN if taxicab else GAUSSIAN, 1.0, 1.0, 0.0, 0.0)  # which scale nothing
        call = _PairCall(pairs, (points, None, None, None))
        out = call.write((*points.shape[:-1], points.shape[-2]))
        return self._run_pairs("distances", call, out)[0]


def _prefers_sorting(pairs: Pairs, arrays: Arrays) -> bool:
    y, x = arrays[:2]
    if y is None or not pairs.is_absolute(y.shape[-1]):
        return False
    n, m = y.shape[-2], 0 if x is None else x.shape[-2]
    partners = (n if pairs.yy else 0) + m + (m * m / n if pairs.xx else 0)
    partners *= _FLOAT64_COST if y.dtype == torch.float64 else 1
    return partners > _SORT_ABOVE_PARTNERS and y.numel() * partners > _SORT_ABOVE_PAIRS


@functools.cache
def module() -> ModuleType | None:
    try:
        return _lib.load("cuda")
    except ModuleNotFoundError:
        return None


def self_check(backend: Native, device: torch.device) -> None:
    """Raises RuntimeError if a launch is refused or a kernel disagrees with its twin."""
    for trial in small_trials(device, thorough=False):
        if trial.error(trial.run(backend)) > TOLERANCE[trial.dtype]:
            raise RuntimeError(f"{trial.name} disagrees with its plain-torch twin")


def checked_backend(device: torch.device) -> Cuda | None:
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
            "nvcc that suits its driver. `kose check` gives a report.",
            RuntimeWarning,
            stacklevel=2,
        )
        return None
    return backend
