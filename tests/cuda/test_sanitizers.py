"""The CUDA kernels on the emulator under the host's sanitizers, and faults that must be caught."""

import subprocess
import sys
from pathlib import Path

import pytest

import emulator

KERNELS = Path(__file__).with_name("test_kernels.py")
FREE = "__syncthreads();  // the tile is free"

pytestmark = [
    pytest.mark.slow,
    pytest.mark.long,
    pytest.mark.skipif(not emulator.POSSIBLE, reason="needs Linux, g++ and pybind11"),
]


def run(sanitizer, fault=None):
    module = emulator.build(sanitizer, fault and ("pairs_narrow.cu", *fault))
    command = [*(emulator.under(sanitizer) if sanitizer else []), sys.executable, "-m", "pytest"]
    command += ["-qxs", "-p", "no:cacheprovider", f"--emulator={module}"]
    command.append(f"{KERNELS}::test_a_block_reuses_its_tile" if fault else KERNELS)
    result = subprocess.run(command, capture_output=True, text=True, timeout=2400)
    return result.returncode, result.stdout[-5000:] + result.stderr[-10_000:]


@pytest.mark.parametrize("sanitizer", ["address", "thread", None])
def test_the_kernels_are_clean(sanitizer):
    code, output = run(sanitizer)
    assert code == 0, output
    assert " passed" in output
    assert "skipped" not in output


@pytest.mark.parametrize(
    ("sanitizer", "fault", "words"),
    [
        ("thread", (FREE, ""), "ThreadSanitizer: data race"),
        ("address", ("j < columns.size;", "j <= columns.size;"), "buffer-overflow"),
        (None, (FREE, ""), "relative error"),
        (None, (FREE, f"if (thread < rows.size) {FREE}"), "threads diverged"),
    ],
    ids=["a race", "an off-by-one", "a race, by its result", "a divergent barrier"],
)
def test_a_planted_fault_is_caught(sanitizer, fault, words):
    code, output = run(sanitizer, fault)
    assert code != 0
    assert words in output
