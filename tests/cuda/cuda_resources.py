"""Compiles the CUDA kernels, and tabulates what ptxas reports. It needs nvcc, but no GPU.

    python tests/cuda/cuda_resources.py [--arch 80]

It exits with 1 if a float32 pairwise kernel spills registers.
"""

import argparse
import collections
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from kose_ext._speed import timing

SOURCES = Path(__file__).parents[2] / "csrc"
_THREADS, _REGISTERS = 128, 65_536  # of a block, and of a multiprocessor
# For each architecture: a multiprocessor's warps, blocks and shared bytes, and a block's reserve.
_LIMITS = {75: (32, 16, 65_536, 0), 80: (64, 32, 167_936, 1024), 90: (64, 32, 233_472, 1024)}
_PAIRWISE = (
    "narrow",
    "ensemble",
    "tile",
    "quad",
    "terms",
    "centre",
    "piece_terms",
    "margins",
    "scan",
    "finish_products",
    "median",
    "crps",
    "energy",
    "curvature",
    "contraction",
)
_REPORT = re.compile(
    r"Compiling entry function '(\w+)'.*?(\d+) bytes spill stores, (\d+) bytes spill loads"
    r".*?Used (\d+) registers([^\n]*)",
    re.DOTALL,
)


class Usage(NamedTuple):
    kernel: str
    dtype: str
    registers: int
    shared: int
    spilled: int
    threads: int = _THREADS

    def occupancy(self, architecture: int) -> float:
        """The share of a multiprocessor's warps that registers and shared memory leave room for."""
        warps, blocks, shared, reserve = _LIMITS[architecture]
        by_registers = _REGISTERS // (-(-self.registers // 8) * 8 * self.threads)
        by_memory = shared // max(1, self.shared + reserve)
        return (
            min(blocks, by_registers, by_memory, warps * 32 // self.threads)
            * self.threads
            / 32
            / warps
        )


def demangled(symbol: str) -> tuple[str, str]:
    """A kernel's name and template arguments."""
    name = subprocess.check_output(["c++filt", symbol], text=True)
    return re.findall(r"(\w+)_kernel<(.*?)>\(", name)[0]


def rows_each(kernel: str, arguments: str) -> int:
    """Of a thread."""
    return int(arguments.split(", ")[-2]) if kernel == "narrow" else 1


def parse(report: str) -> list[Usage]:
    found = []
    for symbol, stores, loads, registers, rest in _REPORT.findall(report):
        kernel, arguments = demangled(symbol)
        threads = 32 if kernel in ("scan", "piece_terms") else _THREADS
        threads //= rows_each(kernel, arguments)
        if kernel in ("narrow", "ensemble"):
            kernel += f", d ≤ {arguments.rsplit(' ', 1)[1]}"
        elif kernel in ("scan", "queue"):
            kernel += ", one server" if "Servers<1>" in arguments else ", several servers"
        elif most := re.search(r"(?:Members<.*, |Sorted<)(\d+)>", arguments):
            kernel += f", up to {int(most[1]):2} members"
        shared = re.search(r"(\d+) bytes smem", rest)
        dtype = "float64" if "double" in arguments else "float32"
        found.append(
            Usage(
                kernel,
                dtype,
                int(registers),
                int(shared[1]) if shared else 0,
                int(stores) + int(loads),
                threads,
            )
        )
    return found


def compile_all(architecture: int, folder: Path | None = None, *stems: str) -> list[Usage]:
    """The compiled code is kept if there is a folder for it. `stems` name the files to compile, if
    not all."""

    def report(source: Path) -> str:
        flags = ["-std=c++17", "-O3", f"-arch=sm_{architecture}", "-Xptxas", "-v", f"-I{SOURCES}"]
        kept = (
            ["-lineinfo", "-o", f"{folder / source.stem}.cubin"] if folder else ["-o", os.devnull]
        )
        command = ["nvcc", *flags, "-cubin", str(source), *kept]
        result = subprocess.run(command, capture_output=True, text=True)
        if result.returncode:
            raise RuntimeError(result.stderr)
        return result.stderr

    sources = [
        each for each in sorted(SOURCES.glob("cuda/*.cu")) if each.stem in stems or not stems
    ]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return parse("".join(pool.map(report, sources)))


def spilling(usages: list[Usage]) -> list[Usage]:
    return [
        u for u in usages if u.spilled and u.dtype == "float32" and u.kernel.startswith(_PAIRWISE)
    ]


def _span(values: list[float], form: str) -> str:
    return " to ".join(dict.fromkeys(format(each, form) for each in (min(values), max(values))))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--arch", type=int, choices=_LIMITS, default=80)
    architecture = parser.parse_args().arch
    usages, groups = compile_all(architecture), collections.defaultdict(list)
    for each in usages:
        groups[each.kernel, each.dtype].append(each)
    print(
        timing.header(
            ["Kernel", "dtype", "Registers", "Shared bytes", "Spilled bytes", "Occupancy"]
        )
    )
    for key, group in sorted(groups.items()):
        spans = (_span([each[field] for each in group], ",") for field in (2, 3, 4))
        print(
            timing.row(
                [*key, *spans, _span([each.occupancy(architecture) for each in group], ".0%")]
            )
        )
    for each in spilling(usages):
        print(f"Spills: {each}", file=sys.stderr)
    return bool(spilling(usages))


if __name__ == "__main__":
    sys.exit(main())
