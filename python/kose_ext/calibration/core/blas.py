"""Keeps NumPy's and SciPy's matrix products on one thread. More could change a sum, and they spin
afterwards on the cores that torch's threads need."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_LOCK = threading.RLock()


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401, for it loads a library of its own
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """The limit is the whole process's, so Python's threads take turns."""
    with _LOCK, _libraries().limit(limits=1):
        yield
