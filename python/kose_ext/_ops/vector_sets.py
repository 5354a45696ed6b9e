"""Which of the CPU modules to load."""

import os
import platform
import warnings
from pathlib import Path

import torch

from .. import _lib

# Best first, with what each needs in the words of Linux.
_X86 = {
    "avx512": {"avx512f", "avx512cd", "avx512dq", "avx512bw", "avx512vl", "fma", "f16c"},
    "avx2": {"avx2", "fma", "f16c"},
    "sse2": set(),
}


def _torchs_sets() -> list[str]:
    """The set that torch uses, and those below it."""
    if platform.machine().lower() in ("aarch64", "arm64"):
        return ["neon"]
    sets, best = list(_X86), torch.backends.cpu.get_cpu_capability().lower()
    return sets[sets.index(best) :] if best in sets else ["sse2"]


def _processors_sets() -> list[str]:
    """Torch may have been built for, or held to, less than these."""
    try:
        flags = set(Path("/proc/cpuinfo").read_text(errors="replace").split())
    except OSError:
        return []
    return [name for name, needs in _X86.items() if needs <= flags]


def vector_sets() -> list[str]:
    """Those that were built and can run, best first."""
    built = list(filter(_lib.is_built, _torchs_sets()))
    return built or list(filter(_lib.is_built, _processors_sets()))


def chosen_set() -> str | None:
    """None if plain torch must stand in."""
    known, usable, named = _torchs_sets(), vector_sets(), os.environ.get("KOSE_CPU", "").lower()
    if named and named not in known + usable:
        raise ValueError(
            f"KOSE_CPU={named} is not a vector set of this processor. "
            f"Unset it, or choose from {', '.join(known)}."
        )
    if named in usable:
        return named
    chosen = usable[0] if usable else None
    # AVX2 in place of AVX-512 is not worth a warning.
    if named or chosen is None or (chosen == "sse2" and known != ["sse2"]):
        warnings.warn(
            f"kose-ext was built without its {named or known[0]} kernels, so "
            f"{chosen or 'far slower torch'} code runs instead. To get them, reinstall it with "
            "KOSE_CPU_SETS=all and pip's --no-cache-dir.",
            RuntimeWarning,
            stacklevel=2,
        )
    return chosen
