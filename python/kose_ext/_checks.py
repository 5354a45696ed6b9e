"""Checks of plain arguments, and seeds."""

import math
import numbers
import secrets
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
TINY = 1e-300  # keeps a divisor from being zero


def whole_number(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Integral)):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    if int(value) > most:
        raise ValueError(
            f"{name} must be at most {most:,.0f}, for the sake of memory, not {value:,}."
        )
    return int(value)


def confidence_level(level: Any) -> float:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def seed_or_fresh(seed: int | None) -> int:
    """A fresh seed comes from the system, which leaves the global generators alone."""
    return secrets.randbits(48) if seed is None else whole_number("seed", seed, least=0)


def subseed(seed: int, purpose: str, *indices: int) -> int:
    """An independent 63-bit seed for each purpose, so that data sampled with one seed and a fit
    given the same share no random numbers."""
    sequence = np.random.SeedSequence(seed, spawn_key=(zlib.crc32(purpose.encode()), *indices))
    return int(sequence.generate_state(1, np.uint64)[0]) >> 1
