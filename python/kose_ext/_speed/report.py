"""The rows of `kose check` on the public losses: their errors, times and memory."""

import contextlib
import importlib.util
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from . import steps, timing
from .cases import Case

ERROR_TITLES = "Loss", "Error", "Verdict", "On a side stream", "In a CUDA graph"
SPEED_TITLES = (
    *("Loss", "Ours, ms", "Eager torch", "Compiled torch", "KeOps", "Speed-up"),
    *("MB, ours", "MB, fastest other", "GB/s"),
)
NOT_TRIED = "not tried"
_PEERS = "eager", "compiled", "KeOps"
# A wrong kernel is off by far more. In float32 these losses are differences of sums that can be a
# thousand times their size, and in bfloat16 a gradient is rounded to eight bits.
_TOLERANCES = {torch.float32: 1e-3, torch.bfloat16: 2**-7}
_ROUNDS, _TURN = 3, 0.1  # turns for each contender, and the least seconds in a turn
_COPIED = 2**26  # floats, which is more than any cache holds

Run = Callable[[], list[Tensor]]


def failure(error: Exception) -> str:
    return "FAILED: " + str(error).partition("\n")[0]


def errors(case: Case, device: torch.device) -> list[str]:
    """The cells under `ERROR_TITLES`, after the name."""
    inputs, step = case.inputs(device), steps.step_of(case.ours, case.both)
    expected = steps.step_of(case.formulas[0], case.both)(*(each.double() for each in inputs))

    def judged(run: Run) -> tuple[str, str]:
        try:
            error = steps.error(run(), expected)
        except RuntimeError as raised:
            return "", failure(raised)
        return f"{error:.1e}", "ok" if error <= _TOLERANCES[case.dtype] else "WRONG"

    cells = [*judged(partial(step, *inputs))]
    cells.append(judged(partial(steps.on_a_side_stream, step, inputs))[1])
    if case.captures and has_graphs(device):
        return [*cells, judged(lambda: steps.captured(step, inputs)())[1]]
    return [*cells, NOT_TRIED]


def has_graphs(device: torch.device) -> bool:
    return device.type == "cuda"


def has_keops() -> bool:
    return importlib.util.find_spec("pykeops") is not None


def _peers(case: Case) -> Iterator[tuple[str, Callable[[], steps.Loss]]]:
    for formula in case.formulas:
        yield "eager", lambda formula=formula: formula  # type: ignore[misc]
        yield "compiled", partial(torch.compile, formula)
    if case.keops and has_keops():
        yield "KeOps", case.keops


def _contenders(case: Case, inputs: Sequence[Tensor]) -> tuple[dict[str, Run], set[str]]:
    """Each has run once. Their names start with their kind. Also the kinds that failed."""
    torch.compiler.reset()  # or a formula that has met other shapes is compiled for any shape
    runs: dict[str, Run] = {"ours": partial(steps.step_of(case.ours, case.both), *inputs)}
    failed = set()
    for kind, make in _peers(case):
        try:
            with contextlib.redirect_stdout(sys.stderr):  # where KeOps says what it compiles
                run = partial(steps.step_of(make(), case.both), *inputs)
                run()
        except Exception as error:  # it has no compiler, or too little memory
            print(f"{case.name}, {kind}: {failure(error)}", file=sys.stderr)
            failed.add(kind)
        else:
            runs[f"{kind} {len(runs)}"] = run
    return runs, failed


def _milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:.3g}" if seconds < 0.1 else f"{1e3 * seconds:.0f}"


def speeds(case: Case, device: torch.device) -> list[str]:
    """The cells under `SPEED_TITLES`, after the name."""
    inputs = case.inputs(device)
    runs, failed = _contenders(case, inputs)
    least_bytes = sum(each.nbytes for each in (*inputs, *runs["ours"]()))
    times = timing.race(runs, _ROUNDS, _TURN)
    ours = times.pop("ours")
    cells = [_milliseconds(ours)]
    for kind in _PEERS:
        best = min((each for name, each in times.items() if name.startswith(kind)), default=None)
        cells.append(_milliseconds(best) if best else "failed" if kind in failed else "")
    fastest = min(times, key=times.__getitem__, default=None)
    cells.append(f"{times[fastest] / ours:.2f}" if fastest else "")
    for name in "ours", fastest:
        megabytes = timing.peak_megabytes(runs[name], device) if name else math.nan
        cells.append("" if math.isnan(megabytes) else f"{megabytes:.1f}")
    return [*cells, f"{least_bytes / ours / 1e9:.3g}"]


def copy_rate(device: torch.device) -> float:
    """The gigabytes that a plain copy reads and writes in a second."""
    source, target = torch.zeros(2, _COPIED, device=device)
    seconds = timing.race({"copy": partial(target.copy_, source)}, _ROUNDS, _TURN)["copy"]
    return 2 * source.nbytes / seconds / 1e9
