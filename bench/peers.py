"""The peers that only the benchmarks use. The rest are in `kose_ext._speed.formulas`."""

import math

import numpy as np
import torch
from torch import Tensor

from kose_ext._speed.formulas import (
    Loss,
    broadcast,
    broadcast_total,
    from_sums,
    gram_distances,
    root,
    score_of_sums,
)


def broadcast_mmd(h: float) -> Loss:
    score = broadcast(h)
    return lambda y, x: score(y, x) + (broadcast_total(x, x, h) - len(x)) / (len(x) * (len(x) - 1))


def broadcast_power(beta: float) -> Loss:
    """For points on the line, with no batch."""
    return from_sums(lambda a, b: (a - b.T).abs().pow(beta).sum(), None)


def keops_power(beta: float) -> Loss:
    from pykeops.torch import LazyTensor

    def total(a: Tensor, b: Tensor) -> Tensor:
        return ((LazyTensor(a[:, None]) - LazyTensor(b[None])).abs() ** beta).sum(1).sum()

    return from_sums(total, None)


def one_gram(y: Tensor, x: Tensor) -> Tensor:
    """The energy score from one Gram matrix of all the points."""
    n, r = y.shape[-2], root(gram_distances(torch.cat([y, x], -2)))
    return score_of_sums(
        r[..., :n, :n].sum((-2, -1)), r[..., :n, n:].sum((-2, -1)), n, x.shape[-2], None
    )


def stored_matrix_test(x: Tensor, y: Tensor, h: float | None, permutations: int) -> float:
    """A permutation test's p-value from one Gaussian kernel matrix and one matrix product."""
    n, size, squared = len(x), len(x) + len(y), gram_distances(torch.cat([x, y]))
    if h is None:
        rows, columns = torch.triu_indices(size, size, 1, device=x.device)
        h = math.sqrt(squared[rows, columns].median() / 2)
    k = squared.mul_(-0.5 / h**2).exp_().fill_diagonal_(0)
    orders = [torch.arange(size), *(torch.randperm(size) for _ in range(permutations))]
    first = (torch.stack(orders) < n).to(k)
    own, rows = (first @ k * first).sum(1), first @ k.sum(1)
    m = size - n
    found = own / (n * (n - 1)) + (k.sum() - 2 * rows + own) / (m * (m - 1))
    found -= 2 * (rows - own) / (n * m)
    return float((found >= found[0]).float().mean())


def sorted_test(x: Tensor, y: Tensor, permutations: int) -> float:
    """The energy distance's permutation test on a line, in NumPy, from one sort."""
    pooled, n, rng = torch.cat([x, y]).numpy(), len(x), np.random.default_rng(0)
    order = pooled.argsort()
    gaps, labels = np.diff(pooled[order]), order < n
    expected, found = np.arange(1, len(pooled), dtype=np.float32) * (n / len(pooled)), []
    for _ in range(permutations + 1):
        balance = labels[:-1].cumsum(dtype=np.int32).astype(np.float32) - expected
        found.append(balance * balance @ gaps)
        labels = labels[rng.permutation(len(labels))]
    return float(np.mean(np.array(found) >= found[0]))


def rooted_score(h: Tensor) -> Loss:
    """Of exp(−‖x − y‖₂ / h), with a bandwidth for each entry."""

    def loss(y: Tensor, x: Tensor) -> Tensor:
        n, points = y.shape[1], torch.cat([y, x], 1)
        k = torch.exp(-root(gram_distances(points)) / h[:, None, None])
        return (
            k[:, :n, :n].triu(1).sum((1, 2)) / math.comb(n, 2) - 2 * k[:, :n, n:].mean((1, 2))
        ).mean()

    return loss


def geomloss(h: float | None, backend: str) -> Loss:
    """Its V-statistic MMD, so the value differs. It also pays for the observations' own term."""
    from geomloss import SamplesLoss

    loss = SamplesLoss("energy" if h is None else "gaussian", blur=h or 1.0, backend=backend)
    return lambda y, x: loss(y, x).mean()


def _sorted_sum(z: Tensor) -> Tensor:
    """Σ_{i<j} |z_i − z_j|."""
    size = z.shape[-1]
    return z.sort().values @ torch.arange(1 - size, size, 2, dtype=z.dtype, device=z.device)


def sort_formula(y: Tensor, x: Tensor) -> Tensor:
    y, x = y[..., 0], x[..., 0]
    within = _sorted_sum(y)
    if x.shape[-1] == 1:
        between = (y - x).abs().sum(-1)
    else:
        between = _sorted_sum(torch.cat([y, x], -1)) - within - _sorted_sum(x)
    return score_of_sums(2 * within, between, y.shape[-1], x.shape[-1], None)


def lindley_by_loop(service: Tensor, gaps: Tensor) -> Tensor:
    wait, waits = service.new_zeros(service.shape[:-1]), []
    for step in (service - gaps).unbind(-1):
        wait = (wait + step).relu()
        waits.append(wait)
    return torch.stack(waits, -1)
