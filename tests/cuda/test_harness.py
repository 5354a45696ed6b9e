"""The CUDA kernel and launch source, compiled for the host and run under the sanitizers."""

import hashlib
import os
import platform
import shutil
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
HARNESS, CACHE = Path(__file__).parent / "harness", ROOT / "build" / "harness"
RUNTIMES = {"address": "libasan.so", "thread": "libtsan.so"}

pytestmark = [
    pytest.mark.slow,
    pytest.mark.long,
    pytest.mark.skipif(
        sys.platform != "linux" or not shutil.which("g++"), reason="needs Linux and g++"
    ),
]


def _compile(source, flags):
    """Objects are kept under a hash of all that they are made from."""
    pybind11 = pytest.importorskip("pybind11")
    headers = [
        *ROOT.glob("csrc/common/*"),
        *ROOT.glob("csrc/cuda/*.cuh"),
        HARNESS / "cuda_runtime.h",
    ]
    text = repr([flags, sys.version, source, *(path.read_text() for path in sorted(headers))])
    target = CACHE / f"{hashlib.sha256(text.encode()).hexdigest()[:24]}.o"
    if not target.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        folders = HARNESS, ROOT / "csrc", pybind11.get_include(), sysconfig.get_path("include")
        draft = target.with_suffix(f".{os.getpid()}")
        command = ["g++", "-std=c++17", "-O1", "-g1", "-fPIC", "-fvisibility=hidden", *flags]
        command += [*(f"-I{folder}" for folder in folders), "-x", "c++", "-c", "-", "-o", draft]
        subprocess.run(command, input=source, text=True, check=True)
        draft.replace(target)
    return target


def run_checks(folder, sanitizer, *checks, change=None):
    """`change` is (file, old, new): a fault to plant."""
    flags = [f"-fsanitize={sanitizer}"]
    if sanitizer == "address":  # a GPU faults on a word that is not aligned
        flags += "-fsanitize=alignment", "-fsanitize-undefined-trap-on-error"
    sources = {path.name: path.read_text() for path in sorted(ROOT.glob("csrc/cuda/*.cu"))}
    if change:
        assert sources[change[0]].count(change[1]) == 1
        sources[change[0]] = sources[change[0]].replace(*change[1:])
    jobs = [(f'#line 1 "{name}"\n{text}', flags) for name, text in sources.items()]
    jobs.append(((ROOT / "csrc/bindings.cpp").read_text(), []))
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        objects = list(pool.map(lambda job: _compile(*job), jobs))
    module = folder / "_native.so"
    subprocess.run(["g++", "-shared", "-pthread", *flags, *objects, "-o", module], check=True)

    libraries = (
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in (RUNTIMES[sanitizer], "libstdc++.so")
    )
    # Older sanitizers cannot cope with newer kernels' address randomisation.
    fixed = ["setarch", platform.machine(), "-R"]
    fixed = fixed if shutil.which("setarch") and not subprocess.call([*fixed, "true"]) else []
    command = [
        *fixed,
        "env",
        f"LD_PRELOAD={' '.join(libraries)}",
        sys.executable,
        HARNESS / "checks.py",
    ]
    settings = {
        "PYTHONPATH": str(ROOT / "tests"),
        "ASAN_OPTIONS": "detect_leaks=0",
        "TSAN_OPTIONS": "halt_on_error=1",
        "OMP_NUM_THREADS": "1",
    }
    return subprocess.run(
        [*command, module, *checks],
        env=os.environ | settings,
        capture_output=True,
        text=True,
        timeout=2400,
    )


@pytest.mark.parametrize("sanitizer", RUNTIMES)
def test_kernels_match_their_twins(tmp_path, sanitizer):
    result = run_checks(tmp_path, sanitizer)
    assert result.returncode == 0, result.stdout + result.stderr[-5000:]
    assert "passed first_use" in result.stdout


def test_a_removed_barrier_is_caught(tmp_path):
    change = "pairs_narrow.cu", "__syncthreads();  // the tile is free", ""
    result = run_checks(tmp_path, "thread", "shared_tile", change=change)
    assert result.returncode != 0
    assert "ThreadSanitizer: data race" in result.stderr


def test_an_off_by_one_is_caught(tmp_path):
    change = "pairs_narrow.cu", "thread < columns.size", "thread <= columns.size"
    result = run_checks(tmp_path, "address", "narrow", change=change)
    assert result.returncode != 0
    assert "buffer-overflow" in result.stderr
