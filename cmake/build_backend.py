"""scikit-build-core, which also fetches nvcc for a machine that has a driver and no nvcc."""

import os
import runpy
import shutil
from pathlib import Path
from typing import Any

from scikit_build_core import build

_DRIVER = runpy.run_path(str(Path(__file__).parents[1] / "python/kose_ext/_ops/driver.py"))


def __getattr__(name: str) -> Any:
    """Every other hook."""
    return getattr(build, name)


def _has_nvcc() -> bool:
    """In the places where cuda.cmake looks."""
    homes = *map(os.environ.get, ("CUDA_HOME", "CUDA_PATH")), "/usr/local/cuda", "/opt/cuda"
    paths = None, *(f"{home}/bin" for home in homes if home)
    return "CUDACXX" in os.environ or any(shutil.which("nvcc", path=each) for each in paths)


def _nvcc() -> list[str]:
    if os.environ.get("KOSE_CUDA", "").upper() in ("OFF", "0", "NO", "FALSE") or _has_nvcc():
        return []
    driver = _DRIVER["version"]()
    return [_DRIVER["PACKAGED_NVCC"]] if driver and driver[0] >= _DRIVER["PACKAGED"] else []


def get_requires_for_build_wheel(config_settings: Any = None) -> list[str]:
    return build.get_requires_for_build_wheel(config_settings) + _nvcc()


def get_requires_for_build_editable(config_settings: Any = None) -> list[str]:
    return build.get_requires_for_build_editable(config_settings) + _nvcc()
