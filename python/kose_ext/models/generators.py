"""The global random generators, which a user's simulator may seed and draw from."""

import contextlib
import random
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

_TURN = threading.RLock()
_USES_THEM: dict[Any, bool] = {}  # by a simulator's code, once it has run in this process


@contextlib.contextmanager
def keeping_global_generators() -> Iterator[None]:
    states = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        with torch.random.fork_rng([]):
            yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])  # noqa: NPY002


def _states() -> tuple[Any, ...]:
    of_numpy: Any = np.random.get_state()  # noqa: NPY002
    return (
        random.getstate(),
        of_numpy[1].tobytes(),
        of_numpy[2],
        torch.get_rng_state().numpy().tobytes(),
    )


@contextlib.contextmanager
def taking_turns(simulate: Any) -> Iterator[None]:
    """Threads that share the generators would take each other's numbers. So a simulator's first
    call in a process runs alone, and so do the rest if that one used them."""
    simulate = getattr(simulate, "func", simulate)  # of a partial
    key = getattr(simulate, "__code__", None) or type(simulate).__qualname__
    if _USES_THEM.get(key, True):
        with _TURN:
            if key not in _USES_THEM:
                before = _states()
                yield
                _USES_THEM[key] = _states() != before
                return
            if _USES_THEM[key]:
                yield
                return
    yield
