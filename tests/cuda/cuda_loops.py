"""Counts the instructions in the inner loops of the compiled float32 pairwise CUDA kernels.

    python tests/cuda/cuda_loops.py [--arch 80]

It needs nvcc and nvdisasm, but no GPU. A loop's count is its length over the pairs that one trip
takes, which is told from the bytes that it loads. Both sides of a branch count.
"""

import argparse
import collections
import functools
import importlib.util
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from cuda_resources import SOURCES, compile_all, demangled, rows_each

from kose_ext._speed import timing

_FUNCTIONS = {
    "Distance": "Riesz, β = 1",
    "Power": "Riesz, other β",
    "InverseMultiquadric": "inverse multiquadric",
}
_LINE = re.compile(
    r'File "[^"]*/([^/"]+)", line (\d+)|^(\.L_x_\d+):|/\*[0-9a-f]{4,}\*/\s+(@\S+ )?(\S+)([^;]*);',
    re.MULTILINE,
)


class Instruction(NamedTuple):
    opcode: str
    places: tuple[tuple[str, int], ...]  # its source line, then those that it is inlined at
    conditional: bool
    target: int | None  # the number of the instruction that it branches to


class Count(NamedTuple):
    kernel: str
    case: str
    unit: str
    instructions: float


def nvdisasm() -> str | None:
    """From the PATH, or from PyPI's nvidia-cuda-nvdisasm."""
    package = importlib.util.find_spec("nvidia")
    folders = package.submodule_search_locations if package else []
    found = (path for folder in folders for path in Path(folder).glob("*/bin/nvdisasm"))
    return shutil.which("nvdisasm") or next(map(str, found), None)


def listings(folder: Path, *stems: str) -> Iterator[tuple[str, str, str]]:
    """Each kernel's name, template arguments and code, from what `compile_all` left there."""
    for cubin in sorted(each for each in folder.glob("*.cubin") if each.stem in stems or not stems):
        text = subprocess.check_output([nvdisasm(), "-c", "-gi", cubin], text=True)
        for found in re.finditer(r"^\.text\.(\w+):(.*?)(?=^\.text\.|\Z)", text, re.M | re.S):
            yield *demangled(found[1]), found[2]


def parsed(listing: str) -> list[Instruction]:
    code, labels, places, fresh = [], {}, [], True
    for file, line, label, guard, opcode, operands in _LINE.findall(listing):
        if file:
            places = [*([] if fresh else places), (file, int(line))]
            fresh = False
        elif label:
            labels[label] = len(code)
        else:
            target = re.search(r"\.L_x_\d+", operands) if opcode.startswith("BRA") else None
            conditional = bool(guard) or "," in operands
            code.append((opcode, tuple(places), conditional, target and target[0]))
            fresh = True
    return [Instruction(*each[:3], labels.get(each[3])) for each in code]


def loops(listing: str) -> list[list[Instruction]]:
    """The innermost loops of one function, which are closed by backward branches."""
    code = parsed(listing)
    spans = [(each.target, k + 1) for k, each in enumerate(code) if (each.target or k + 1) <= k]
    # A loop that touches no memory, over bandwidths, counts as part of the one around it.
    spans = [(a, b) for a, b in spans if _bytes(code[a:b], "LD[GS]?")]
    return [
        code[a:b] for a, b in spans if not any(a <= c and d <= b for c, d in set(spans) - {(a, b)})
    ]


def _bytes(loop: list[Instruction], opcode: str) -> int:
    used = (each.opcode.split(".") for each in loop if re.match(rf"{opcode}(\.|$)", each.opcode))
    return sum(16 if "128" in parts else 8 if "64" in parts else 4 for parts in used)


def _is_from(each: Instruction, file: str) -> bool:
    return any(name == file for name, _ in each.places)


@functools.cache
def _struct_at(line: int) -> str:
    before = (SOURCES / "common/kernels.h").read_text(encoding="utf-8").splitlines()[:line]
    return re.findall(r"^struct (\w+)", "\n".join(before), re.MULTILINE)[-1]


def _function(loop: list[Instruction], metric: str) -> str:
    structs = {_struct_at(n) for each in loop for file, n in each.places if file == "kernels.h"}
    if "Decay" in structs and any(
        _is_from(a, "pairs.cuh") and _is_from(a, "row.cuh") for a in loop
    ):
        return "a mixture, of one"
    if "Decay" in structs:
        return "Gaussian" if metric == "Euclidean" else "Laplacian"
    return next((_FUNCTIONS[each] for each in _FUNCTIONS if each in structs), "Riesz, β = 1")


def _of_rows(
    kernel: str, metric: str, arguments: str, found: list[list[Instruction]]
) -> Iterator[Count]:
    d, rows = int(arguments.rsplit(" ", 1)[1]), rows_each(kernel, arguments)
    main = [loop for loop in found if any(_is_from(each, "row.cuh") for each in loop)]
    # An ensemble's thread also passes over its entry for the magnitudes and for the value.
    others = [loop for loop in found if loop not in main and kernel == "ensemble"]
    scans = sum(len(loop) / (_bytes(loop, "LDS") / 4) for loop in others)
    for loop in main:
        function, pairs = _function(loop, metric), _bytes(loop, "LDS") // (4 * (d + 1)) * rows
        if function != "Riesz, β = 1" or (metric == "Taxicab") == (d == 1):  # or it never runs
            yield Count(f"{kernel}, d ≤ {d}", function, "pair", len(loop) / pairs + scans)


def _of_kernel(kernel: str, arguments: str, found: list[list[Instruction]]) -> Iterator[Count]:
    metric = "Euclidean" if "Euclidean" in arguments else "Taxicab"
    name, unit = kernel.replace("_", " "), "pair and coordinate"
    if kernel in ("narrow", "ensemble"):
        yield from _of_rows(kernel, metric, arguments, found)
    for k, loop in enumerate(found):
        if kernel == "terms" and _bytes(loop, "STG"):
            yield Count(name, _function(loop, metric), "pair", len(loop) * 4 / _bytes(loop, "STG"))
        elif kernel.startswith("tile") and any(each.opcode == "LDS.128" for each in loop):
            yield Count(name, metric, unit, len(loop) / _bytes(loop, "LDS") * 48 / 32)
        elif kernel.startswith("quad") and not any("SHFL" in each.opcode for each in loop):
            each_pair = 32 / 16 if kernel == "quad_distances" else 20 / 4
            yield Count(name, metric, unit, len(loop) / _bytes(loop, "LDG") * each_pair)
        elif kernel in ("curvature", "contraction"):  # a difference is one multiply-add
            pairs = sum(i.opcode == "FFMA" and i.places[0][0] == "burst.cuh" for i in loop)
            yield Count(name, f"{metric}, loop {k + 1}", unit, len(loop) / pairs)


def count_all(folder: Path) -> list[Count]:
    """From the files that `compile_all` left there."""
    return [
        count
        for kernel, arguments, listing in listings(folder)
        if arguments.startswith("float")
        for count in _of_kernel(kernel, arguments, loops(listing))
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--arch", type=int, default=80)
    if not nvdisasm():
        parser.error("nvdisasm was not found: pip install nvidia-cuda-nvdisasm")
    groups = collections.defaultdict(set)
    with tempfile.TemporaryDirectory() as folder:
        compile_all(parser.parse_args().arch, Path(folder))
        for each in count_all(Path(folder)):
            groups[each[:3]].add(round(each.instructions, 1))
    print(timing.header(["Kernel", "Case", "For each", "Instructions"]))
    for key, counts in sorted(groups.items()):
        print(timing.row([*key, ", ".join(f"{each:g}" for each in sorted(counts))]))


if __name__ == "__main__":
    main()
