"""The compiled backends, one in each folder here. `_native.pyi` is the stub of them all."""

import importlib
from types import ModuleType


def load(backend: str) -> ModuleType:
    """Raises ModuleNotFoundError if this build lacks the backend."""
    return importlib.import_module(f"{__name__}.{backend}._native")
