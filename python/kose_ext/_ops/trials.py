"""Calls that reach each CUDA kernel, and how far a backend's results are from the twin's.

A trial's tensors and its twin stay on the CPU, so a GPU is asked for nothing but the kernel.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._lib.structs import Slots
from . import graph_scores
from .portable import Portable
from .problems import (
    EXPONENTIAL,
    GAUSSIAN,
    INVERSE_MULTIQUADRIC,
    LAPLACIAN,
    MEDIAN,
    RIESZ,
    UNIFORM,
    Input,
    Inputs,
    Pairs,
    Paths,
    Score,
)
from .scores import ScoreCall
from .torch_internals import with_autograd

# Of a result's largest element. A wrong kernel is off by far more, and rounding by far less.
TOLERANCE = {torch.float32: 2e-4, torch.float64: 1e-10, torch.float16: 1e-3, torch.bfloat16: 8e-3}
_CPU = torch.device("cpu")
# Family, parameter, and multiples of the bandwidth.
Function = tuple[int, float, tuple[float, ...]]
ENERGY: Function = RIESZ, 1.0, ()
_FUNCTIONS: list[Function] = [
    ENERGY,
    (GAUSSIAN, 1.0, (0.5, 3.0)),
    (LAPLACIAN, 4.0, ()),
    (RIESZ, 1.5, ()),
    (INVERSE_MULTIQUADRIC, 1.0, ()),
]
# The least (batch, n, m, d) that take each algorithm, on one multiprocessor.
_SHAPES = {
    "ensemble, d = 1": (7, 12, 3, 1),
    "narrow, d = 3": (1, 140, 70, 3),
    "quads": (2, 9, 5, 300),
    "tiles": (2, 28, 22, 32),
    "products": (2, 40, 9, 70),
}
_OTHER_WIDTHS = {
    "tiles": (400, 28, 22, 32),  # on a whole card
    "ensemble, d = 3": (300, 5, 4, 3),
    "narrow, d = 1": (1, 140, 70, 1),
    "ensemble, d = 8": (7, 9, 9, 8),
    **{f"narrow, d = {d}": (1, 70, 33, d) for d in (8, 16, 32, 64)},
}


class Trial(NamedTuple):
    name: str
    dtype: torch.dtype
    operation: str
    arguments: tuple[Any, ...]

    def run(self, backend: Any, device: torch.device) -> list[Tensor]:
        arguments = _changed(self.arguments, lambda each: each.to(device))
        if self.operation == "graph":
            return _on_a_ring(backend, *arguments)
        if self.operation == "energy":
            return _energy(backend, *arguments)
        results = getattr(backend, self.operation)(*arguments)
        return [results] if isinstance(results, Tensor) else results

    def tolerance(self) -> float:
        """Matrix products follow torch's TF32 setting, which the user may have turned on."""
        rough = self.name.startswith("products") and self.dtype == torch.float32
        return TOLERANCE[torch.bfloat16 if rough else self.dtype]

    def error(self, results: list[Tensor]) -> float:
        """Beside the twin in float64. A NaN gives infinity."""
        twin = self._replace(arguments=_changed(self.arguments, Tensor.double)).run(
            Portable(), _CPU
        )
        errors = [
            float((got.cpu() - expected).abs().max() / expected.abs().max())
            for got, expected in zip(results, twin, strict=True)
        ]
        return math.inf if any(map(math.isnan, errors)) else max(errors)


def _energy(backend: Any, y: Tensor, x: Tensor) -> list[Tensor]:
    """The summed fair energy score of (batch, n, d) against (batch, 1, d), and its gradient."""
    if isinstance(backend, Portable):
        n = y.shape[1]
        pairs = Pairs(RIESZ, 1.0, 2 / (n * (n - 1)), -2 / n, 0.0)
        values, gradient = backend.pair_sums(pairs, (y, x, None, None), [True] + [False] * 3)
        return [values.sum(), gradient]
    inputs, score = Inputs(y, x), Score("kernel_score", RIESZ, [1.0], 1.0, "omit", "sum")
    state = y.new_empty(backend.state_size(inputs, score), dtype=torch.float64)
    (value, one), gradient = y.new_ones(2, dtype=torch.float64), torch.empty_like(y)
    for arrays in Slots(y, x, values=value), Slots(y, x, to_y=gradient, upstream=one):
        arrays = arrays._replace(state=state)
        backend.score(ScoreCall(backend.module, score, arrays), arrays)
    return [value, gradient]


def _on_a_ring(backend: Any, kind: int, y: Tensor, x: Tensor) -> list[Tensor]:
    """A summed score on the graph in which each node's neighbour is the next, and its gradient."""
    nodes, rule = y.shape[-1], graph_scores.Rule(kind, 1.0, 1.0, 1.0, "mask", "sum", False, 0)
    rule, steps = rule._replace(reach=nodes - 1), torch.arange(nodes + 1, device=y.device)
    table = torch.cat([steps, steps, steps[:-1].roll(-1), steps[:-1].roll(1)]).int()
    weights = y.new_ones(2, nodes)
    if isinstance(backend, Portable):
        with with_autograd():
            y = y.detach().requires_grad_()
            value = graph_scores.twin(rule, table, weights, (y, x, None))[0].sum()
            return [value.detach(), *torch.autograd.grad(value, y)]
    (value, one, state), gradient = y.new_ones(3, dtype=torch.float64), torch.empty_like(y)
    for arrays in Slots(y, x, values=value), Slots(y, x, to_y=gradient, upstream=one):
        graph_scores.run(backend, rule, table, weights, arrays._replace(state=state))
    return [value, gradient]


def _changed(given: Any, change: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(given, Tensor):
        return change(given)
    if isinstance(given, Input):
        return given._replace(affine=change(given.affine))
    if type(given) in (list, tuple):
        return type(given)(_changed(each, change) for each in given)
    return given


class Maker:
    """Makes trials from fixed random numbers."""

    def __init__(self, dtype: torch.dtype = torch.float32) -> None:
        self._dtype, self._generator = dtype, torch.Generator().manual_seed(0)

    def _draw(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self._generator, dtype=self._dtype, device=_CPU)

    def _problem(self, shape: tuple[int, ...], function: Function) -> tuple[Pairs, list[Tensor]]:
        (batch, n, m, d), (family, parameter, times) = shape, function
        parameter *= 1 if family == RIESZ else math.sqrt(d)
        pairs = Pairs(family, parameter, 2 / n**2, 2 / n / m, 1 / m**2, None, 0.5, times)
        points = [self._draw(batch, size, d) for size in (n, m)]
        return pairs, [*points, self._draw(batch, n), self._draw(batch, m)]

    def pair_sums(self, name: str, shape: tuple[int, ...], function: Function) -> Trial:
        return Trial(name, self._dtype, "pair_sums", (*self._problem(shape, function), [True] * 4))

    def score(self, name: str, shape: tuple[int, ...]) -> Trial:
        """The sums of an energy score, with the gradient in the samples."""
        pairs, (y, x, _, _) = self._problem(shape, ENERGY)
        arguments = pairs._replace(xx=0.0), (y, x, None, None), [True, False, False, False]
        return Trial(name, self._dtype, "pair_sums", arguments)

    def derivatives(self, shape: tuple[int, ...], function: Function) -> Iterator[Trial]:
        pairs, arrays = self._problem(shape, function)
        tangents = [self._draw(*each.shape) for each in arrays]
        yield Trial("curvature", self._dtype, "curvature", (pairs, arrays, tangents, [True] * 4))
        jacobian = self._draw(shape[0], 2, shape[1], shape[3])
        yield Trial("contraction", self._dtype, "contraction", (pairs, *arrays[:2], jacobian))

    def energy(self, entries: int, n: int, d: int, dtype: torch.dtype) -> Trial:
        """The fused loss, with members on the first axis and stored in `dtype`."""
        y, x = self._draw(n, entries, d).transpose(0, 1).to(dtype), self._draw(entries, 1, d)
        return Trial("fused crps" if d == 1 else "fused energy score", dtype, "energy", (y, x))

    def graphs(self) -> Iterator[Trial]:
        for kind in graph_scores.ENERGY, graph_scores.CRPS, graph_scores.VARIOGRAM:
            y, x = self._draw(2, 2, 70), self._draw(2, 1, 70)
            yield Trial("graph", self._dtype, "graph", (kind, y, x))

    def shared_median(self) -> Trial:
        """With two points that are close beside the centre."""
        pairs, arrays = self._problem(_SHAPES["products"], (GAUSSIAN, 1.0, (0.5, 2.0)))
        arrays[1][:, 0] = arrays[0][:, 0] + 0.01
        arguments = pairs._replace(parameter=MEDIAN), arrays, [True] * 4
        return Trial("products with a median", self._dtype, "pair_sums", arguments)

    def median(self, shape: tuple[int, ...], family: int) -> Trial:
        return Trial("median", self._dtype, "median_distances", (self._draw(*shape), None, family))

    def scans(self, rows: int, length: int, servers: int) -> Iterator[Trial]:
        # Multiples of 1/64 add exactly, so the twin takes the same branches.
        a, b = ((self._draw(rows, length) * 64 * times).round() / 64 for times in (servers, 1))
        route = Portable().lindley(a, b, servers)[-1]
        yield Trial("lindley", self._dtype, "lindley", (a, b, servers))
        yield Trial("lindley tangent", self._dtype, "lindley_tangent", (route, a, b, servers))
        yield Trial("lindley adjoint", self._dtype, "lindley_adjoint", (route, a, servers))

    def queue(self, runs: int, customers: int, servers: int) -> Trial:
        # Service is slower than arrival. Idle spells would let rounding change a derivative.
        inputs = Input(EXPONENTIAL, self._draw(2, 5)), Input(UNIFORM, self._draw(2, 5) + 20)
        paths = Paths(runs, 2, customers, servers, False, 1)
        return Trial("queue", self._dtype, "simulate_queue", (paths, *inputs))

    def impatient_queue(self, runs: int, servers: int) -> Trial:
        """With three rows of inputs and servers. No wait comes near a patience, since service is
        far longer, and some rows have a server free."""
        inputs = (Input(UNIFORM, self._draw(2, 3, 2) + shift) for shift in (0, 200, 5))
        present = torch.tensor([1, servers, 1], device=_CPU)
        paths = Paths(runs, 0, 5, servers, False, 1, present)
        return Trial("queue with patience", self._dtype, "simulate_queue", (paths, *inputs))


def _pairwise(make: Maker, *names: str) -> list[Trial]:
    functions = dict(zip(_SHAPES, _FUNCTIONS, strict=True))
    return [make.pair_sums(name, _SHAPES[name], functions[name]) for name in names]


FIRST_TRIALS: dict[str, Callable[[Maker], Iterable[Trial]]] = {
    "crps": lambda make: [make.energy(200, n, 1, torch.float32) for n in (6, 20)],
    "energy": lambda make: [make.energy(2, 6, 200, torch.float32)],
    "pairs": lambda make: [
        *_pairwise(make, "ensemble, d = 1", "narrow, d = 3", "quads"),
        make.score("tiles", _SHAPES["tiles"]),
    ],
    "products": lambda make: [*_pairwise(make, "products"), make.shared_median()],
    "graphs": Maker.graphs,
    "derivatives": lambda make: make.derivatives((5, 9, 7, 2), ENERGY),
    "median": lambda make: [make.median((2, 30, 9), each) for each in (GAUSSIAN, LAPLACIAN)],
    # Few customers, since the twins take some operators for each.
    "scans": lambda make: make.scans(3, 4, 1),
    "queue": lambda make: [make.queue(5, 2, 1)],
}


def first_trials(kernel: str) -> Iterable[Trial]:
    """The few small calls in float32 that come before its first use."""
    return FIRST_TRIALS[kernel](Maker())


def small_trials(shares_median: bool = True) -> Iterator[Trial]:
    """Each kernel in each dtype, and with every kernel function. The CPU's sums cannot share a
    median."""
    for dtype in TOLERANCE:
        make = Maker(torch.promote_types(dtype, torch.float32))
        for n in 2, 3, 8, 11, 20, 50:
            yield make.energy(200, n, 1, dtype)
            if n < 20 and dtype != torch.float64:
                yield make.energy(2, n, 200, dtype)
    for dtype in torch.float32, torch.float64:
        make = Maker(dtype)
        for name, shape in (_SHAPES | _OTHER_WIDTHS).items():
            yield from (make.pair_sums(name, shape, each) for each in _FUNCTIONS)
        yield from make.graphs()
        if shares_median:
            yield make.shared_median()
        for each in _FUNCTIONS:
            yield from make.derivatives((5, 9, 7, 2), each)
        yield from (make.median((2, 30, 9), family) for family in (GAUSSIAN, LAPLACIAN))
        for length, servers in (200, 1), (40, 2), (40, 5), (40, 17):
            yield from make.scans(3, length, servers)
        for servers in (1, 2) if dtype == torch.float32 else ():
            yield make.queue(5, 5, servers)
            yield make.impatient_queue(5, servers)


def large_trials() -> Iterator[Trial]:
    """Calls that fill a GPU, of the kernels that the timed losses of `kose check` do not reach."""
    make = Maker()
    for name, shape in [
        ("ensemble", (20_000, 50, 1, 1)),
        ("narrow", (1, 512, 100_000, 3)),
        ("quads", (8, 16, 1, 12_288)),
        ("narrow", (1, 256, 10_000, 48)),
        ("tiles", (1, 30, 50_000, 48)),
    ]:
        yield make.score(f"{name} {shape}", shape)
    yield make.energy(8, 4, 100_000, torch.bfloat16)
    yield from make.derivatives((1, 2000, 1000, 3), ENERGY)
    yield make.median((1, 1024, 64), GAUSSIAN)
    yield from make.scans(25_000, 60, 1)
    yield make.queue(25_000, 50, 1)
