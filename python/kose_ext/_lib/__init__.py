"""The compiled backends, one in each folder here, and the interface that they share."""

import importlib
from collections.abc import Sequence
from typing import Protocol, cast

# The tuples hold the fields of the structs in csrc/common/backend.h; arrays are their addresses.
_Context = tuple[bool, int, int, int]
_Pairs = tuple[int, int, int, int, int, float, int, float, float, float]
_Arrays = Sequence[int]
_Rows = tuple[int, int, int]
_Input = tuple[int, int, int, int, int, bool]
_Queue = tuple[int, int, int, int, int, bool, int]


class NativeModule(Protocol):
    """The stub of each `_native` module. Nothing here is checked: call through `_ops.native`."""

    def pair_sums(
        self, c: _Context, p: _Pairs, a: _Arrays, out: _Arrays, value: int, /
    ) -> None: ...
    def curvature(
        self, c: _Context, p: _Pairs, a: _Arrays, by: _Arrays, out: _Arrays, /
    ) -> None: ...
    def contraction(
        self, c: _Context, p: _Pairs, a: _Arrays, by: int, count: int, out: int, /
    ) -> None: ...
    def lindley(
        self, c: _Context, r: _Rows, service: int, gaps: int, waits: int, route: int, /
    ) -> None: ...
    def lindley_tangent(
        self, c: _Context, r: _Rows, route: int, service: int, gaps: int, waits: int, /
    ) -> None: ...
    def lindley_adjoint(
        self, c: _Context, r: _Rows, route: int, waits: int, service: int, gaps: int, /
    ) -> None: ...
    def simulate_queue(
        self,
        c: _Context,
        q: _Queue,
        arrival: _Input,
        service: _Input,
        values: int,
        jacobian: int,
        /,
    ) -> None: ...
    def pair_scratch(self, is_double: bool, p: _Pairs, count: int, /) -> int: ...
    def lindley_scratch(self, is_double: bool, r: _Rows, /) -> int: ...
    def queue_scratch(self, q: _Queue, tangents: int, /) -> int: ...


def load(backend: str) -> NativeModule:
    """Raises ModuleNotFoundError if this build lacks the backend."""
    return cast(NativeModule, importlib.import_module(f"{__name__}.{backend}._native"))
