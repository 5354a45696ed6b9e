"""The native modules' arguments. Each mirrors the struct of its name in csrc/common, whose comments
say what the fields hold. Arrays are addresses, and zero is one that is absent."""

from collections.abc import Sequence
from typing import Any, NamedTuple


class Context(NamedTuple):
    is_double: bool
    threads: int = 0
    stream: int = 0
    scratch: int = 0
    processors: int = 1


class Arrays(NamedTuple):
    y: int = 0
    x: int = 0
    u: int = 0
    v: int = 0


class Pairs(NamedTuple):
    batch: int
    n: int
    m: int
    d: int
    family: int
    parameter: float
    yy: float
    yx: float
    xx: float
    bandwidths: int = 0
    power: float = 0


class Rows(NamedTuple):
    rows: int
    length: int
    servers: int


class Input(NamedTuple):
    law: int = 0
    tangents: int = 0
    rows: int = 1
    affine: int = 0
    table: int = 0
    table_stride: int = 0
    row_tables: int = 0
    shape_moves: bool = False


class Queue(NamedTuple):
    points: int
    paths: int
    burn_in: int
    customers: int
    servers: int
    keep_waits: bool
    seed: int
    rows: int
    row_servers: int
    first_block: int


class Workspace(NamedTuple):
    frames: int
    tallies: int
    centred: int
    field: int
    median: bool


class ProductTile(NamedTuple):
    matrix: int
    top: int
    rows: int
    left: int
    columns: int


class Variogram(NamedTuple):
    batch: int
    n: int
    d: int
    bands: int
    order: float
    fair: float
    pair_weights: int
    scales: int


class KernelSpec(NamedTuple):
    family: int
    constants: Sequence[float]
    times: Sequence[float]
    power: float
    program: Sequence[int]
    parameters: int
    definite: bool = False


class Factor(NamedTuple):
    kernel: KernelSpec
    d: int
    rows: int
    columns: int
    parameters: int
    to_rows: int
    to_columns: int
    to_parameters: int


class Product(NamedTuple):
    batch: int
    n: int
    m: int
    unbiased: bool


class GraphLoss(NamedTuple):
    kind: int
    n: int
    nodes: int
    edges: int
    reach: int
    power: float
    fair: float
    spread_weight: float
    floors: bool
    missing: int
    reduce: int
    table: int
    weights: int


class Layout(NamedTuple):
    dtype: int
    strides: Sequence[int]


class Score(NamedTuple):
    batch: Sequence[int]
    vector: Sequence[int]
    n: int
    m: int
    kernel: KernelSpec
    fair: float
    spread_weight: float
    both: bool
    missing: int
    reduce: int
    keep: Sequence[int] = ()


class Slots(NamedTuple):
    """A fused loss's tensors, or their layouts, or their addresses."""

    y: Any
    x: Any
    u: Any = None
    v: Any = None
    w: Any = None
    c: Any = None
    parameters: Any = None
    to_y: Any = None
    to_x: Any = None
    to_parameters: Any = None
    state: Any = None
    upstream: Any = None
    values: Any = None
    skill: Any = None
    spread: Any = None
    kept: Any = None
