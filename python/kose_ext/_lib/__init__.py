"""The compiled backends, one in each folder here. `_native.pyi` is the stub of them all."""

import importlib.util
from types import ModuleType


def load(backend: str) -> ModuleType:
    """Raises ModuleNotFoundError if this build lacks the backend."""
    return importlib.import_module(f"{__name__}.{backend}._native")


def is_built(backend: str) -> bool:
    """Without loading it, which could crash a processor that lacks its instructions."""
    try:
        return importlib.util.find_spec(f"{__name__}.{backend}._native") is not None
    except ModuleNotFoundError:
        return False
