"""The kernels' threads under LLVM's OpenMP runtime, which is torch's on macOS."""

import ctypes.util
import shutil
import subprocess
import sys

import pytest

import kose_ext as kose

LIBOMP = ctypes.util.find_library("omp") or ctypes.util.find_library("omp5")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        sys.platform != "linux" or not LIBOMP or not shutil.which("cc"),
        reason="needs Linux, a C compiler and libomp",
    ),
]

# On Linux libomp has GCC's entry points too. This shows only those that it has on macOS.
AS_ON_MACOS = """
#include <dlfcn.h>
#include <stdarg.h>
#define REAL(result, name, ...) ((result (*)(__VA_ARGS__))dlsym(dlopen(LIBOMP, RTLD_NOW), name))
int __kmpc_global_thread_num(void* at) { return REAL(int, __func__, void*)(at); }
void __kmpc_push_num_threads(void* at, int own, int count) {
  REAL(void, __func__, void*, int, int)(at, own, count);
}
void __kmpc_fork_call(void* at, int count, void* task, ...) {
  va_list rest;
  va_start(rest, task);
  REAL(void, __func__, void*, int, void*, ...)(at, count, task, va_arg(rest, void*));
  va_end(rest);
}
"""
# Without torch, which would bring its own runtime.
SCRIPT = """
import ctypes, os, sys
import numpy as np
from kose_ext import _lib

if sys.argv[2]:
    ctypes.CDLL(sys.argv[2], ctypes.RTLD_GLOBAL)
native, y = _lib.load(sys.argv[1]), np.random.default_rng(0).random((3000, 3))

def sums(threads):
    gradient, value = np.empty_like(y), np.empty(1)
    pairs = 1, len(y), 0, 3, 0, 1.0, 0, 1.0, 0.0, 0.0, 0.0
    given, out = ((each.ctypes.data, 0, 0, 0) for each in (y, gradient))
    native.pair_sums((True, threads, 0, 0), pairs, given, out, value.ctypes.data)
    return np.append(gradient, value), len(os.listdir("/proc/self/task"))

(alone, before), (together, after) = sums(1), sums(3)
print(hasattr(ctypes.CDLL(None), "GOMP_parallel"), after - before, (alone == together).all())
"""


def run(runtime):
    command = [sys.executable, "-c", SCRIPT, kose.build_info()["cpu"], runtime]
    return subprocess.check_output(command, text=True).split()


def test_by_gccs_entry_point():
    assert run(LIBOMP) == ["True", "2", "True"]


def test_by_llvms_own_entry_points(tmp_path):
    library = tmp_path / "as_on_macos.so"
    command = ["cc", "-shared", "-fPIC", f'-DLIBOMP="{LIBOMP}"', "-xc", "-", "-o", library, "-ldl"]
    subprocess.run(command, input=AS_ON_MACOS, text=True, check=True)
    assert run(library) == ["False", "2", "True"]


def test_with_no_runtime_there_is_one_thread():
    assert run("") == ["False", "0", "True"]
