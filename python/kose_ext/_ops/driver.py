"""The NVIDIA driver, and what a build needs for it.

The package's build runs this file too, so it imports nothing but the standard library.
"""

import ctypes
import json
import shlex
from importlib import metadata

Version = tuple[int, int]  # of CUDA. Code from one nvcc runs on any driver of its major version.

OLDEST = 12  # major version that compiles the sources
# NVIDIA's Python packages hold a whole compiler only from CUDA 13.
PACKAGED, PACKAGED_NVCC = 13, "cuda-toolkit[nvcc,cccl]==13.0.*"
_FIRST_DRIVERS = {12: 525, 13: 580}


def version() -> Version | None:
    """The newest CUDA that the driver runs, if there is one. No GPU is started."""
    found = ctypes.c_int()
    try:
        failed = ctypes.CDLL("libcuda.so.1").cuDriverGetVersion(ctypes.byref(found))
    except (OSError, AttributeError):
        return None
    return None if failed or not found.value else (found.value // 1000, found.value % 1000 // 10)


def _source() -> str:
    """What this installation was built from, where the installer recorded it."""
    try:
        origin = json.loads(metadata.distribution("kose-ext").read_text("direct_url.json") or "")
    except (metadata.PackageNotFoundError, ValueError):
        origin = {}
    if git := origin.get("vcs_info"):
        return shlex.quote(f"{git['vcs']}+{origin['url']}@{git['commit_id']}")
    if origin.get("url", ".whl").endswith(".whl"):
        return "PATH_TO_ITS_SOURCE"
    return "-e " * bool(origin.get("dir_info", {}).get("editable")) + shlex.quote(origin["url"])


def rebuilding(driver: Version) -> str:
    """The command that builds kernels for this driver."""
    install = f"pip install --force-reinstall --no-deps --no-cache-dir {_source()}"
    if driver[0] >= PACKAGED:
        return f"KOSE_CUDA=ON {install}"
    return (
        f"conda create -y -p ./nvcc -c conda-forge 'cuda-nvcc<{driver[0]}.{driver[1] + 1}' && "
        f'CUDACXX="$PWD/nvcc/bin/nvcc" KOSE_CUDA=ON {install}'
    )


def obstacle(driver: Version | None, built: bool, nvcc: Version | None) -> str | None:
    """Why the kernels cannot run and what mends that, as far as the versions tell."""
    if driver is None:
        return "No NVIDIA driver was found."
    has = f"The driver runs CUDA {driver[0]}.{driver[1]}"
    if driver[0] < OLDEST:
        return f"{has}. Update it to driver {_FIRST_DRIVERS[OLDEST]} or later."
    if not built:
        return f"kose-ext was built without CUDA kernels. To build them, run: {rebuilding(driver)}"
    if nvcc is None or nvcc[0] <= driver[0]:
        return None
    needed = f" to {_FIRST_DRIVERS[nvcc[0]]} or later" if nvcc[0] in _FIRST_DRIVERS else ""
    return (
        f"{has}, and the kernels were built by nvcc {nvcc[0]}.{nvcc[1]}. Update the "
        f"driver{needed}, or run: {rebuilding(driver)}"
    )
