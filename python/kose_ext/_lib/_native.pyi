# Arrays are addresses. Nothing is checked at this level: call through kose_ext._ops.native.
from collections.abc import Sequence
from typing import TypeAlias

from kose_ext._lib import structs as s

_Plan: TypeAlias = tuple[int, list[tuple[str, int]]]  # scratch bytes and launches; none on the CPU
_Floats: TypeAlias = Sequence[float]

class Prepared:
    def __init__(self, score: s.Score, layouts: s.Slots, /) -> None: ...

def score(context: s.Context, call: Prepared, addresses: s.Slots, guess: float, /) -> _Plan: ...
def pair_sums(
    context: s.Context, pairs: s.Pairs, given: s.Arrays, gradient: s.Arrays, value: int, /
) -> _Plan: ...
def curvature(
    context: s.Context, pairs: s.Pairs, given: s.Arrays, tangent: s.Arrays, out: s.Arrays, /
) -> _Plan: ...
def contraction(
    context: s.Context, pairs: s.Pairs, given: s.Arrays, jacobian: int, count: int, out: int, /
) -> _Plan: ...
def lindley(
    context: s.Context, rows: s.Rows, service: int, gaps: int, waits: int, route: int, /
) -> _Plan: ...
def lindley_tangent(
    context: s.Context, rows: s.Rows, route: int, service: int, gaps: int, waits: int, /
) -> _Plan: ...
def lindley_adjoint(
    context: s.Context, rows: s.Rows, route: int, waits: int, service: int, gaps: int, /
) -> _Plan: ...
def simulate_queue(
    context: s.Context,
    queue: s.Queue,
    arrival: s.Input,
    service: s.Input,
    patience: s.Input,
    values: int,
    channels: int,
    /,
) -> _Plan: ...
def graph_score(
    context: s.Context,
    loss: s.GraphLoss,
    batch: Sequence[int],
    layouts: s.Slots,
    addresses: s.Slots,
    /,
) -> _Plan: ...

# Only in the CUDA module: csrc/common/gpu.h and products.h.
def mixed_pair_sums(
    context: s.Context,
    pairs: s.Pairs,
    given: s.Arrays,
    gradient: s.Arrays,
    value: int,
    times: _Floats,
    /,
) -> _Plan: ...
def distances(context: s.Context, pairs: s.Pairs, given: s.Arrays, out: int, /) -> _Plan: ...
def centre_points(
    context: s.Context, pairs: s.Pairs, given: s.Arrays, work: s.Workspace, /
) -> _Plan: ...
def tile_terms(
    context: s.Context,
    pairs: s.Pairs,
    given: s.Arrays,
    work: s.Workspace,
    tile: s.ProductTile,
    times: _Floats,
    /,
) -> _Plan: ...
def finish_products(
    context: s.Context,
    pairs: s.Pairs,
    given: s.Arrays,
    work: s.Workspace,
    gradient: s.Arrays,
    value: int,
    /,
) -> _Plan: ...

# Only in the CPU modules: csrc/common/score.h and cpu.h.
def product_sums(
    context: s.Context, product: s.Product, first: s.Factor, second: s.Factor, values: int, /
) -> bool: ...
def variogram(
    context: s.Context, problem: s.Variogram, y: int, x: int, values: int, gradients: int, /
) -> _Plan: ...
def median_distance(context: s.Context, family: int, points: int, n: int, d: int, /) -> float: ...
def force_algorithm(algorithm: int, /) -> None: ...
def score_work(context: s.Context, call: Prepared, addresses: s.Slots, /) -> list[list[float]]: ...
