"""Compares a backend's operations with dense float64 autograd, relative to the size of the
terms."""

import math

import numpy as np
import torch

from kose_ext import reference
from kose_ext._ops.portable import Portable
from kose_ext._ops.problems import (
    GAUSSIAN,
    INVERSE_MULTIQUADRIC,
    LAPLACIAN,
    RIESZ,
    Pairs,
    Paths,
)
from kose_ext.models import Condition, Gamma, LogNormal, Parameter, Weibull
from kose_ext.models.conditions import Conditions

TOLERANCE = {torch.float32: 1e-5, torch.float64: 1e-11}
DTYPES = list(TOLERANCE)
KERNELS = {
    "riesz": (RIESZ, 1.0),
    "riesz-0.5": (RIESZ, 0.5),
    "riesz-1.5": (RIESZ, 1.5),
    "riesz-2": (RIESZ, 2.0),
    "gaussian": (GAUSSIAN, 0.8),
    "laplacian": (LAPLACIAN, 1.3),
    "multiquadric": (INVERSE_MULTIQUADRIC, 0.7, 0.5),
    "multiquadric-1": (INVERSE_MULTIQUADRIC, 0.7, 1.0),
    "multiquadric-2.5": (INVERSE_MULTIQUADRIC, 1.1, 2.5),
}


def problem(kernel, batch, n, m, d, dtype, device="cpu", weighted=True, xx=0.7):
    family, parameter, *power = KERNELS[kernel]
    if family != RIESZ:
        parameter *= d ** (1 if family == LAPLACIAN else 0.5)
    y, x = torch.randn(batch, n, d), 0.3 + torch.randn(batch, m, d)
    u, v = (torch.rand(batch, size) + 0.1 if weighted else None for size in (n, m))
    arrays = [a if a is None else a.to(device, dtype) for a in (y, x, u, v)]
    return Pairs(family, parameter, 1.1, -0.9, xx, None, *power), arrays


def _gram(a, b, pairs, parameter):
    deltas = a.unsqueeze(-2) - b.unsqueeze(-3)
    if pairs.family == RIESZ:
        squares = deltas.square().sum(-1)
        roots = (squares.where(squares != 0, 1) ** (parameter / 2)).where(squares != 0, 0)
        return -(squares if parameter == 2 else roots) / 2
    deltas = deltas / torch.as_tensor(parameter, dtype=a.dtype)[..., None, None, None]
    if pairs.family == LAPLACIAN:
        return torch.exp(-deltas.abs().sum(-1))
    squares = deltas.square().sum(-1)
    return torch.exp(-squares / 2) if pairs.family == GAUSSIAN else (1 + squares) ** -pairs.power


def _terms(pairs, y, x, u, v):
    """Terms that add up to S, for each batch entry. The first sample stands apart because a sum
    of signs can be exactly zero, which would hide their size."""
    parameter = pairs.parameter if pairs.bandwidths is None else pairs.bandwidths.cpu().double()

    def weighted(a, b, first, second):
        multiples = pairs.times or [1]
        gram = sum(_gram(a, b, pairs, parameter * t) for t in multiples) / len(multiples)
        return first[..., None] * gram * second[..., None, :]

    return [
        pairs.yy * weighted(y, y, u, u).triu(1).sum((-2, -1)),
        pairs.yx * weighted(y[:, :1], x, u[:, :1], v).sum((-2, -1)),
        pairs.yx * weighted(y[:, 1:], x, u[:, 1:], v).sum((-2, -1)),
        pairs.xx * weighted(x, x, v, v).triu(1).sum((-2, -1)) if pairs.xx else 0 * v.sum(-1),
    ]


def _leaves(arrays):
    filled = [*arrays[:2]]
    filled += [
        torch.ones(p.shape[:-1]) if w is None else w
        for p, w in zip(arrays, arrays[2:], strict=False)
    ]
    return [each.detach().cpu().double().requires_grad_() for each in filled]


def _grads(total, leaves, **options):
    if not total.requires_grad:
        return [torch.zeros_like(leaf) for leaf in leaves]
    return torch.autograd.grad(total, leaves, materialize_grads=True, retain_graph=True, **options)


def assert_sum(got, terms, tolerance):
    """`got` must be the sum of `terms`, to `tolerance` of their size in each batch entry."""
    terms = torch.stack([term.detach() for term in terms]).reshape(len(terms), len(got), -1)
    error = (got.cpu().double().reshape(len(got), -1) - terms.sum(0)).abs().amax(-1)
    size = terms.abs().sum(0).amax(-1)
    assert (error <= tolerance * size).all(), f"relative error {(error / size).max():.2e}"


def check_pair_sums(backend, pairs, arrays, wanted=None):
    wanted = wanted or [each is not None for each in arrays]
    leaves, tolerance = _leaves(arrays), TOLERANCE[arrays[0].dtype]
    terms = _terms(pairs, *leaves)
    value, *gradients = backend.pair_sums(pairs, arrays, wanted)
    assert_sum(value, terms, tolerance)
    parts = [_grads(term.sum(), leaves) for term in terms]
    for got, which in zip(gradients, [k for k in range(4) if wanted[k]], strict=True):
        assert_sum(got, [part[which] for part in parts], tolerance)


def check_curvature(backend, pairs, arrays):
    leaves = _leaves(arrays)
    tangents = [torch.randn_like(each) for each in arrays]
    parts = []
    for term in _terms(pairs, *leaves):
        first = _grads(term.sum(), leaves, create_graph=True)
        along = sum((g * t.cpu()).sum() for g, t in zip(first, tangents, strict=True))
        parts.append(_grads(along, leaves))
    for which, got in enumerate(backend.curvature(pairs, arrays, tangents, [True] * 4)):
        assert_sum(got, [part[which] for part in parts], TOLERANCE[got.dtype])


def check_contraction(backend, pairs, arrays, count):
    y, x = arrays[:2]
    jacobian = 1 + torch.randn(len(y), count, *y.shape[1:], dtype=y.dtype, device=y.device)
    (got,) = backend.contraction(pairs, y, x, jacobian)
    sources, targets = (each.cpu().double() for each in (y, x))

    def gram(points):
        return _gram(points, targets, pairs, pairs.parameter)

    changes = [torch.func.jvp(gram, (sources,), (t,))[1] for t in jacobian.cpu().double().unbind(1)]
    assert_sum(got, (pairs.yx * torch.stack(changes, 1)).unbind(2), TOLERANCE[y.dtype])


def check_medians(backend, family, n, d, dtype, device="cpu"):
    z = torch.randn(n, d, dtype=dtype)
    far = torch.cat([1e20 * z[:1], z[1:]])
    points = torch.stack(
        [z, z.round(), z.clamp(min=2), 1e-30 * z, z + 1e4, z + 1e3 * z[:, :1].sign(), far]
    )
    for counts in None, torch.arange(len(points)) * n // len(points) + 1:
        moved = None if counts is None else counts.to(device)
        for k, got in enumerate(
            backend.median_distances(points.to(device), moved, family).tolist()
        ):
            entry = points[k, : n if counts is None else counts[k]].double()
            distances = torch.pdist(entry, 1 if family == LAPLACIAN else 2)
            expected = np.median(distances[distances > 0].numpy()) if distances.any() else 0
            assert abs(got - expected) <= TOLERANCE[dtype] * expected


def steady_problem(kernel, d, device="cpu", n=3):
    """Each coordinate adds the same to a sum, so that rounding errors pile up and do not cancel."""
    pairs, (y, x, u, v) = problem(kernel, 1, n, 1, d, torch.float32, device)
    return pairs, (y[..., :1].expand_as(y).clone(), x[..., :1].expand_as(x).clone(), u, v)


def check_long_sums(backend, kernel, d, device="cpu"):
    pairs, arrays = steady_problem(kernel, d, device)
    check_pair_sums(backend, pairs, arrays)
    check_curvature(backend, pairs, arrays)
    check_contraction(backend, pairs, arrays, 1)


def check_lindley(backend, rows, length, servers, dtype, device="cpu"):
    # Multiples of 1/64 add exactly, so both dtypes take the same branches, and ties do occur.
    service, gaps, upstream, d_service, d_gaps = (
        (torch.rand(rows, length, dtype=torch.float64) * 64 * scale).round() / 64
        for scale in (servers, 1, 1, 1, 1)
    )

    def twin(a, b):
        return reference.lindley(a, b, servers=servers)

    waits, tangent = torch.func.jvp(twin, (service, gaps), (d_service, d_gaps))
    adjoints = torch.func.vjp(twin, service, gaps)[1](upstream)
    service, gaps, upstream, d_service, d_gaps = (
        each.to(device, dtype) for each in (service, gaps, upstream, d_service, d_gaps)
    )
    made = backend.lindley(service, gaps, servers)
    got = [
        made[0],
        *backend.lindley_tangent(made[-1], d_service, d_gaps, servers),
        *backend.lindley_adjoint(made[-1], upstream, servers),
    ]
    for result, expected in zip(got, [waits, tangent, *adjoints], strict=True):
        assert torch.equal(result.cpu().double(), expected)


def check_long_lindley(backend, rows, length, device="cpu"):
    """One server, beside sums and running minima. Busy spells span many stretches."""
    service, gaps, upstream = ((torch.rand(rows, length) * 64).round() / 64 for _ in range(3))
    service[:, length // 3] = 100

    def by_scans(a, b):
        # The small step makes the latest of equal minima the one that counts.
        sums = torch.nn.functional.pad((a - b - 2.0**-30).cumsum(-1), (1, 0))
        return (sums - sums.cummin(-1).values)[:, 1:]

    wide = service.double(), gaps.double()
    waits, tangent = torch.func.jvp(by_scans, wide, (upstream.double(), wide[0]))
    expected = [(waits * 64).round() / 64, tangent]
    expected += torch.func.vjp(by_scans, *wide)[1](upstream.double())
    service, gaps, upstream = (each.to(device) for each in (service, gaps, upstream))
    got = backend.lindley(service, gaps, 1)
    got += backend.lindley_tangent(got[0], upstream, service, 1)
    got += backend.lindley_adjoint(got[0], upstream, 1)
    for result, twin in zip(got, expected, strict=True):
        assert torch.equal(result.cpu().double(), twin)

    # An endless gap empties the queue, an endless service fills it, and the two make a NaN.
    gaps[:, length // 5], service[:, length // 5 + 1] = math.inf, math.inf
    gaps[0, length // 2] = math.inf
    (waits,) = backend.lindley(service, gaps, 1)
    assert (waits[:, length // 5] == 0).all()
    assert (waits[:, length // 5 + 1 : length // 2] == math.inf).all()
    assert waits[0, length // 2 :].isnan().all()
    assert (waits[1:, -1] == math.inf).all()


def check_queue(backend, paths, arrival, service, device="cpu", patience=None):
    def moved(source, device, dtype):
        table = None if source.table is None else source.table.to(device, dtype)
        affine = source.affine.float().to(device, dtype)
        return source._replace(affine=affine, table=table)

    inputs = [each for each in (arrival, service, patience) if each is not None]
    got = backend.simulate_queue(paths, *(moved(s, device, torch.float32) for s in inputs))
    expected = Portable().simulate_queue(paths, *(moved(s, "cpu", torch.float64) for s in inputs))
    for result, twin in zip(got, expected, strict=True):
        assert result.shape == twin.shape
        if twin.numel():
            assert (result.cpu() - twin).abs().max() <= 1e-5 * twin.abs().max()


def check_queue_by_row(backend, runs, most, keep_waits, impatient, device="cpu"):
    """Seven rows, which share out the lanes unevenly, each with its own inputs and servers."""
    rng, points = np.random.default_rng(runs), np.array([[0.7], [1.3]])
    rows = Conditions(("a", "b"), rng.uniform(0.5, 2, (7, 2)).round(1))
    a, b, unknown = Condition("a"), Condition("b"), Parameter()
    arrival, service, patience = (
        each._input(points, not impatient, torch.device("cpu"), torch.float64, rows)
        for each in (Gamma(a, unknown), Weibull(unknown, b), LogNormal(unknown, b))
    )
    servers = torch.from_numpy(rng.integers(1, most + 1, 7))
    paths = Paths(runs, 3, 10, most, keep_waits, 2**40 + runs, servers)
    check_queue(backend, paths, arrival, service, device, patience if impatient else None)
