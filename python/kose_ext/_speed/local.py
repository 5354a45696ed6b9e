"""The benchmark's cases for scores on a graph, kept axes and kernel sums, with their peers."""

import itertools
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from ..graph import Graph
from ..kernels import Gaussian
from ..losses import crps, energy_score, variogram_score
from ..pairwise import kernel_sum
from .case import Case, Loss

_GRID, _NEIGHBOURS = (48, 96), 9


def _fair(distance: Callable[[Tensor], Tensor], y: Tensor, x: Tensor) -> Tensor:
    n = len(y)
    skill = sum(distance(each - x) for each in y) / n
    spread = sum(distance(a - b) for a, b in itertools.combinations(y, 2)) / (n * (n - 1))
    return (skill - spread).mean()  # type: ignore[union-attr]


def _root(sizes: Tensor) -> Tensor:
    return sizes.clamp(min=1e-30).sqrt()


@cache
def _neighbours(device: torch.device) -> Tensor:
    """(nodes, 9): each node has other nodes, drawn from the 400 nearest in number."""
    nodes, generator = _GRID[0] * _GRID[1], torch.Generator().manual_seed(0)
    steps = torch.randint(1, 200, (nodes, _NEIGHBOURS), generator=generator)
    own = torch.arange(nodes)[:, None]
    return torch.where(own < nodes // 2, own + steps, own - steps).to(device)


@cache
def _graph() -> Graph:
    ends = _neighbours(torch.device("cpu"))
    return Graph(torch.stack([ends.flatten(), torch.arange(ends.numel()) // _NEIGHBOURS]))


def _on_edges(ends: Tensor, values: Tensor) -> Tensor:
    """From (..., nodes, variables) to (..., nodes, 9, variables)."""
    return values.index_select(-2, ends.flatten()).unflatten(-2, ends.shape)


def _edge_crps(ends: Tensor, y: Tensor, x: Tensor) -> Tensor:
    y, x = (_on_edges(ends, each) - each.unsqueeze(-2) for each in (y, x))
    return _fair(torch.abs, y, x) * _NEIGHBOURS


def _edge_variogram(ends: Tensor, y: Tensor, x: Tensor) -> Tensor:
    y, x = (_root((_on_edges(ends, each) - each.unsqueeze(-2)).abs()) for each in (y, x))
    return (y.mean(0) - x).square().mean() * _NEIGHBOURS


def _edge_energy(ends: Tensor, y: Tensor, x: Tensor) -> Tensor:
    return _fair(lambda deltas: _root(_on_edges(ends, deltas.square()).sum(-2)), y, x)


def _pooled(size: int, y: Tensor, x: Tensor) -> Tensor:
    pool = partial(torch.nn.functional.avg_pool2d, count_include_pad=False)
    return _fair(lambda deltas: _root(pool(deltas.square(), size, 1, size // 2)), y, x)


def _shifted(size: int, y: Tensor, x: Tensor) -> Tensor:
    """A window's sum is taken along one axis, and then the other."""

    def boxed(values: Tensor) -> Any:
        found = torch.nn.functional.pad(values, [size // 2] * 4)
        for axis in -1, -2:
            found = sum(found.narrow(axis, k, values.shape[axis]) for k in range(size))  # type: ignore[assignment]
        return found

    counts = boxed(torch.ones_like(x[0]))
    return _fair(lambda deltas: _root(boxed(deltas.square()) / counts), y, x)


def _on_graph(loss: Loss, graph: Callable[[], Graph], over: Any) -> Loss:
    return lambda y, x: loss(y, x, dim=0, over=over, graph=graph())


def on_graphs(device: torch.device) -> Iterator[Case]:
    ends, nodes = _neighbours(device), _GRID[0] * _GRID[1]
    scores: Any = [
        ("Variogram score", variogram_score, _edge_variogram),
        ("CRPS", crps, _edge_crps),
        ("Energy score", energy_score, _edge_energy),
    ]
    for (name, loss, peer), n in itertools.product(scores, (2, 4, 8)):
        yield Case(
            f"{name} on a graph, {n} members, 16 variables",
            [(n, nodes, 16), (nodes, 16)],
            _on_graph(loss, _graph, 1),
            [partial(peer, ends)],
        )
    for size, variables in (3, 16), (7, 16), (3, 2):
        yield Case(
            f"Energy score on {size} × {size} patches, 4 members, {variables} variables",
            [(4, variables, *_GRID), (variables, *_GRID)],
            _on_graph(energy_score, cache(partial(Graph.patches, _GRID, size)), (2, 3)),
            [partial(_pooled, size), partial(_shifted, size)],
        )


def kept_axes() -> Iterator[Case]:
    for words, shape, keep in [
        ("none kept", (16, 65_536), None),
        ("the first kept", (16, 65_536), 1),
        ("the last kept", (65_536, 16), 2),
    ]:
        count = 1 if keep is None else 16
        yield Case(
            f"CRPS, 4 members × 16 variables × 65,536, {words}",
            [(4, *shape), shape],
            partial(lambda keep, y, x: crps(y, x, dim=0, keep=keep).sum(), keep),
            [partial(lambda count, y, x: count * _fair(torch.abs, y, x), count)],
        )


def _by_products(h: float, x: Tensor, y: Tensor, values: Tensor) -> Tensor:
    squares = x.square().sum(1, keepdim=True) + y.square().sum(1) - 2 * x @ y.T
    return ((squares / (-2 * h * h)).exp() @ values).square().sum()


def _by_differences(h: float, x: Tensor, y: Tensor, values: Tensor) -> Tensor:
    squares: Any = sum((a[:, None] - b).square() for a, b in zip(x.T, y.T, strict=True))
    return (torch.exp(squares / (-2 * h * h)) * values.T).sum(1).square().sum()


def _by_keops(h: float) -> Loss:
    from pykeops.torch import LazyTensor

    def loss(x: Tensor, y: Tensor, values: Tensor) -> Tensor:
        squares = LazyTensor(x[:, None]).sqdist(LazyTensor(y[None]))
        return ((squares / (-2 * h * h)).exp() @ values).square().sum()

    return loss


def kernel_sums() -> Iterator[Case]:
    for d in 3, 64:
        h = d**0.5
        yield Case(
            f"`kernel_sum`, 4,096 × {d}",
            [(4096, d), (4096, d), (4096, 1)],
            partial(lambda h, x, y, v: kernel_sum(x, y, v, Gaussian(h)).square().sum(), h),
            [partial(each, h) for each in (_by_products, _by_differences)[: 1 + (d == 3)]],
            keops=partial(_by_keops, h),
            gradients=3,
        )
