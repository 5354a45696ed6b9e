"""Each CUDA kernel beside its twin, at the edges of its tiles. The sanitizers run this file.

Some shapes have a large batch only so that the launch plan takes the kernel under test.
"""

import functools
import itertools
import math
import types
from unittest import mock

import numpy as np
import pytest
import torch

import fused_cases
import kose_ext as kose
import twins
from kose_ext._losses import plans
from kose_ext._ops import cuda, cuda_products, dispatch
from kose_ext._ops.problems import GAUSSIAN, LAPLACIAN, MEDIAN, RIESZ, Pairs, Paths
from kose_ext.models import Exponential, Gamma, LogNormal, Queue, Uniform

pytestmark = pytest.mark.gpu
FLOAT, DOUBLE = twins.DTYPES


class Recorder:
    """The module, noting what it is about to launch."""

    def __init__(self, module):
        self._module, self.launches = module, []

    def __getattr__(self, name):
        if name == "Prepared":
            return self._module.Prepared

        def operation(*arguments):
            plan = getattr(self._module, name)(*arguments)
            self.launches += plan[1]
            return plan

        return operation


@pytest.fixture
def backend(gpu, emulated, monkeypatch):
    """It serves the public functions too. An emulated grid is made so small that most launches
    have to loop over their work."""
    recording = cuda.Cuda(Recorder((emulated or dispatch.backend_for(gpu)).module))
    if emulated:
        monkeypatch.setattr(dispatch, "_cpu", recording)
        monkeypatch.setattr(emulated.largest_grid, "value", 7)
    else:
        monkeypatch.setattr(dispatch, "_for_gpu", lambda _: recording)
    return recording


def variants():
    """Every kernel with every dtype, in turn."""
    return itertools.cycle(
        itertools.product(
            ["riesz", "gaussian", "multiquadric", "laplacian", "riesz-1.5"], twins.DTYPES
        )
    )


def sweep(backend, gpu, shapes):
    for shape, (kernel, dtype) in zip(shapes, variants(), strict=False):
        twins.check_pair_sums(backend, *twins.problem(kernel, *shape, dtype, gpu))
    pairs, arrays = twins.problem("riesz", *shapes[-1], FLOAT, gpu, weighted=False, xx=0.0)
    for wanted in (1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 0, 0):
        twins.check_pair_sums(backend, pairs, arrays, wanted)
    pairs, (y, x, u, v) = twins.problem("riesz", *shapes[-1], FLOAT, gpu)
    y[:, 1] = x[:, 0] = y[:, 0]
    twins.check_pair_sums(backend, pairs, (1e25 * y, 1e25 * x, u, v))
    x[0, -1, -1] = math.inf
    for result in backend.pair_sums(pairs, (y, x, u, v), [True] * 4):
        assert result[0].isnan().all()
        assert result[1:].isfinite().all()


def launched(backend):
    """The names of the kernels since the last time."""
    names = {name for name, _ in backend.module.launches}
    backend.module.launches.clear()
    return names - {"frames", "gather", "value", "terms"}


def test_narrow(backend, gpu):
    # Rows come 128 to a block, in four or two turns of its threads, and columns 4 to 64 to a tile.
    sizes = [(63, 2), (64, 1), (65, 63), (127, 64), (128, 65), (129, 127), (32, 128), (2, 129)]
    for widths in (
        [1, 1, 2, 3, 3, 4, 7, 8],
        [4, 7, 8, 1, 1, 2, 3, 3],
        [9, 16, 17, 32, 33, 31, 64, 5],
    ):
        shapes = [(1, *size, d) for size, d in zip(sizes, widths, strict=True)]
        sweep(backend, gpu, [*shapes, (2, 70, 33, widths[0])])
    sweep(backend, gpu, [(110, 64, 63, 1), (110, 65, 1, 2), (75, 66, 64, 3)])
    assert "narrow" in launched(backend)


@pytest.mark.parametrize("d", [3, 8, 20, 64])
def test_narrow_on_clusters_far_from_zero(backend, gpu, d):
    for kernel in "riesz", "gaussian":
        pairs, (y, x, u, v) = twins.problem(kernel, 1, 70, 40, d, FLOAT, gpu)
        y[:, ::2] += 300
        x[:, ::2] += 300
        twins.check_pair_sums(backend, pairs, (y + 1e3, x + 1e3, u, v))
    assert launched(backend) == {"narrow"}


def test_a_block_reuses_its_tile(backend, gpu):
    """So many entries that a block has to take several runs of columns."""
    for d in 2, 8, 20:
        pairs, arrays = twins.problem("gaussian", 25, 133, 166, d, FLOAT, gpu, xx=0.0)
        with mock.patch.object(cuda, "processors", return_value=1):
            twins.check_pair_sums(backend, pairs, arrays, (1, 0, 1, 0))
    assert launched(backend) == {"narrow"}


@mock.patch.object(cuda_products, "_FEWEST_POINTS", math.inf)
def test_tiles(backend, gpu):
    # Tiles are 64 by 64, and slabs 32 coordinates.
    shapes = [
        (2, 31, 64, 9),
        (2, 31, 63, 31),
        (2, 30, 31, 32),
        (1, 127, 1, 33),
        (2, 64, 4, 65),
        (1, 50, 50, 65),
        (1, 40, 1, 129),
        (1, 40, 41, 700),
        (1, 129, 60, 96),
        (2, 63, 65, 64),
    ]
    with mock.patch.object(cuda, "processors", return_value=1):
        sweep(backend, gpu, [*shapes, (3, 50, 15, 70)])
    sweep(backend, gpu, [(108, 40, 3, 70)])
    assert {"tile distances", "tile gradients", "whole distances"} <= launched(backend)


def tiles_of(side):
    """Even for points that are few and short."""
    return mock.patch.multiple(
        cuda_products, _FEWEST_POINTS=1, _WIDEST_NARROW=0, _LEAST_SIDE=side, _IN_A_TILE=1
    )


@tiles_of(9)
def test_products(backend, gpu):
    # A warp takes 32 × 32 pairs, or 128 coordinates.
    sweep(backend, gpu, [(1, 1, 1, 5), (1, 5, 6, 31), (2, 6, 4, 33), (1, 33, 2, 64), (2, 3, 9, 70)])
    assert {"centre", "piece terms", "margins", "finish products"} <= launched(backend)
    pairs, arrays = twins.problem("gaussian", 1, 7, 6, 9, FLOAT, gpu)
    for yy, yx, xx in itertools.product([0.0, 0.6], repeat=3):
        for wanted in (1, 0, 1, 0), (0, 1, 0, 1):
            twins.check_pair_sums(backend, pairs._replace(yy=yy, yx=yx, xx=xx), arrays, wanted)
    twins.check_pair_sums(backend, pairs._replace(times=(2, 0.5, 0.7)), arrays)
    twins.check_pair_sums(backend, *twins.problem("riesz", 1, 2, 260, 40, FLOAT, gpu, xx=0.0))


@pytest.mark.parametrize("side", [50, 2000])
def test_products_on_clusters(backend, gpu, side):
    """Each point has more close pairs than one list holds, in its row and in its column."""
    for kernel, shape in ("riesz", (2, 75, 70, 130)), ("gaussian", (1, 3, 1100, 5)):
        pairs, (y, x, u, v) = twins.problem(kernel, *shape, FLOAT, gpu, xx=0.0)
        y[:, ::2] += 100
        x[:, ::2] += 100
        with tiles_of(side):
            twins.check_pair_sums(backend, pairs, (y, x, u, v))


@tiles_of(9)
def test_close_pairs(backend, gpu):
    """Products would lose these distances."""
    for kernel in "riesz", "riesz-0.5", "gaussian":
        pairs, (y, x, u, v) = twins.problem(kernel, 1, 8, 6, 70, FLOAT, gpu)
        for points in y[:, ::2], x[:, ::2]:
            points[..., :40] += 1e4
        twins.check_pair_sums(backend, pairs, (y, x, u, v))
        pairs, (y, x, u, v) = twins.problem(kernel, 1, 8, 36, 70, FLOAT, gpu, xx=0.0)
        y[:, 6], x[:, 35] = y[:, 3] + 1e-4 * y[:, 4], y[:, 1]
        twins.check_pair_sums(backend, pairs, (y + 1e3, x + 1e3, u, v))
    pairs, (y, x, u, v) = twins.problem("gaussian", 1, 8, 6, 70, FLOAT, gpu)
    y[:, 0] *= 1e30  # which is in the centre, and whose square overflows
    twins.check_pair_sums(backend, pairs, (y, x, u, v))
    assert "margins" in launched(backend)


@mock.patch.object(cuda_products, "_FEWEST_POINTS", 1)
def test_shared_medians(backend, gpu):
    for (kernel, dtype), (n, m) in zip(
        [("gaussian", FLOAT), ("multiquadric", DOUBLE)], [(31, 5), (4, 3)], strict=True
    ):
        pairs, (y, x, u, v) = twins.problem(kernel, 3, n, m, 65, dtype, gpu)
        x[0, :2] = y[0, :2]
        for points in y, x:
            points[1] *= 1e-20
            points[2] *= 1e20
        distances = [torch.pdist(each) for each in torch.cat([y, x], 1).double()]
        medians = torch.stack([each[each > 0].quantile(0.5) for each in distances])
        medians /= math.sqrt(2) if kernel == "gaussian" else 1
        pairs = pairs._replace(times=(0.5, 2))
        assert backend.shares_median(pairs, y, x)
        shared = types.SimpleNamespace(
            pair_sums=lambda given, *rest: backend.pair_sums(
                given._replace(parameter=MEDIAN, bandwidths=None), *rest
            )
        )
        twins.check_pair_sums(shared, pairs._replace(bandwidths=medians), (y, x, u, v))
    y[0], x[0], y[1, 0, 0] = 1, 1, math.nan  # no median, and no number
    assert shared.pair_sums(pairs, (y, x, u, v), [False] * 4)[0].isnan().tolist() == [1, 1, 0]
    assert "median" in launched(backend)


def test_quads(backend, gpu):
    # A team has up to 32 lanes with four coordinates each, and a chunk 1,024 coordinates.
    shapes = [
        (1, 2, 1, 2050),
        (3, 3, 1, 127),
        (2, 4, 4, 128),
        (1, 5, 3, 129),
        (7, 9, 2, 9),
        (1, 1, 40, 17),
        (1, 3, 90, 1),
        (2, 7, 70, 3),
        (1, 17, 1, 300),
        (40, 2, 1, 16),
    ]
    sweep(backend, gpu, [*shapes, (2, 6, 5, 33)])
    assert {"quad distances", "quad gradients", "whole distances"} <= launched(backend)


@pytest.mark.parametrize(
    ("name", "shape"), [("quad", (53, 5, 20_000, 2)), ("tile", (2, 31, 66_000, 9))]
)
def test_several_strips(backend, gpu, name, shape):
    pairs, arrays = twins.problem("laplacian", *shape, FLOAT, gpu, xx=0.0)
    twins.check_pair_sums(backend, pairs, arrays, (1, 0, 1, 0))
    assert sum(each == f"{name} distances" for each, _ in backend.module.launches) == 2


def test_absent_terms(backend, gpu):
    """Each algorithm leaves out the columns that count for nothing."""
    for shape in (3, 5, 4, 2), (1, 70, 40, 2), (1, 5, 6, 20), (216, 30, 18, 9):
        pairs, arrays = twins.problem("gaussian", *shape, FLOAT, gpu)
        for yy, yx, xx in itertools.product([0.0, 0.6], repeat=3):
            each = pairs._replace(yy=yy, yx=yx, xx=xx)
            twins.check_pair_sums(backend, each, arrays, (1, 1, 1, 1) if yy else (0, 0, 0, 1))
            if shape[-1] == 20:
                twins.check_pair_sums(backend, each, arrays, (0, 0, 0, 0))
                twins.check_curvature(backend, each, arrays)
        bandwidths = pairs.parameter * torch.logspace(0, 1, shape[0], device=gpu)
        twins.check_pair_sums(backend, pairs._replace(bandwidths=bandwidths), arrays)


def test_mixtures(backend, gpu):
    for shape in (3, 5, 4, 2), (1, 70, 40, 2), (2, 5, 6, 20), (216, 30, 18, 9):
        for kernel, dtype in ("gaussian", FLOAT), ("laplacian", DOUBLE), ("multiquadric", FLOAT):
            pairs, arrays = twins.problem(kernel, *shape, dtype, gpu)
            twins.check_pair_sums(backend, pairs._replace(times=(2, 0.5, 0.7)), arrays)
            assert sum(name == "frames" for name, _ in backend.module.launches) <= 2  # in one pass
            launched(backend)
    pairs, arrays = twins.problem("gaussian", 3, 5, 4, 2, FLOAT, gpu)
    for times in [0.5, 2], [1e-15, 1, 1e15], np.linspace(1, 2, 17).tolist():
        each = pairs._replace(times=times, bandwidths=torch.rand(3, device=gpu) + 1)
        twins.check_pair_sums(backend, each, arrays)


def test_crps(backend, gpu):
    fused_cases.check_crps(gpu)
    assert launched(backend) == {"crps", "totals", "crps gradients"}


def test_energy(backend, gpu):
    fused_cases.check_energy(gpu)
    fused_cases.check_close_members(gpu)
    assert launched(backend) == {"energy distances", "energy entries", "totals", "energy gradients"}


def test_entries_with_no_weight(backend, gpu):
    fused_cases.check_entries_with_no_weight(gpu)
    assert {"crps", "energy entries"} <= launched(backend)


def test_unusable_weights(backend, gpu):
    """They are an error while they are looked at, and after that give NaN."""
    y, x = torch.randn(4, 4, 64, device=gpu, requires_grad=True), torch.randn(4, 64, device=gpu)
    bad = torch.ones(64, device=gpu)
    cases = [("crps", "weights", 4), ("crps", "case_weights", 64)]
    cases += [("energy_score", f"{each}_weights", 4) for each in ("sample", "case")]
    cases.append(("energy_score", "coordinate_weights", 64))
    for (name, option, size), how in itertools.product(cases, ["mean", "none"]):
        for bad[1] in -0.01, math.nan, math.inf:
            loss = functools.partial(getattr(kose, name), y, x, dim=1, reduction=how)
            with pytest.raises(ValueError, match="not negative"):
                loss(**{option: bad[:size]})
            with mock.patch.object(plans, "inspect"):
                value = loss(**{option: bad[:size]}).sum()
                assert value.isnan()
                assert torch.autograd.grad(value, y)[0].isnan().any()


def test_medians(backend, gpu):
    for family, dtype in (GAUSSIAN, FLOAT), (LAPLACIAN, FLOAT), (GAUSSIAN, DOUBLE):
        for n, d in (1, 3), (2, 1), (9, 5), (6, 70), (260, 70):
            twins.check_medians(backend, family, n, d, dtype, gpu)
    assert {"quad distances", "tile distances"} <= launched(backend)


def test_ensembles(backend, gpu):
    # A block has 128 threads, each with a point.
    shapes = [
        (130, 2, 1, 1),
        (30, 7, 9, 1),
        (4, 8, 8, 2),
        (21, 9, 7, 3),
        (23, 16, 1, 1),
        (9, 31, 1, 5),
        (7, 32, 32, 4),
        (1, 33, 31, 8),
        (9, 42, 1, 1),
        (1, 1, 1, 1),
    ]
    sweep(backend, gpu, [*shapes, (40, 5, 4, 2)])
    sweep(backend, gpu, [(9100, 2, 1, 1), (3100, 5, 4, 1), (700, 31, 1, 5), (440, 32, 32, 2)])
    assert launched(backend) == {"ensemble"}


def test_derivatives(backend, gpu):
    shapes = [
        (1, 7, 9, 1),
        (2, 8, 8, 2),
        (3, 9, 7, 11),
        (1, 64, 1, 3),
        (1, 65, 63, 1),
        (1, 129, 2, 2),
        (1, 2, 129, 1),
        (5, 40, 41, 2),
    ]
    for count, (shape, (kernel, dtype)) in enumerate(zip(shapes, variants(), strict=False)):
        pairs, arrays = twins.problem(kernel, *shape, dtype, gpu)
        arrays[1][:, 0] = arrays[0][:, 0]
        twins.check_curvature(backend, pairs, arrays)
        twins.check_contraction(backend, pairs, arrays, 1 + count % 3)


def test_long_sums(backend, gpu):
    twins.check_long_sums(backend, "riesz", 4000, gpu)
    for kernel in "riesz", "laplacian":
        twins.check_pair_sums(backend, *twins.steady_problem(kernel, 3000, gpu, n=40))
    y, x = torch.full((1, 1, 2), 0.1, device=gpu), torch.full((1, 70_000, 2), 0.7, device=gpu)
    twins.check_pair_sums(
        backend, Pairs(RIESZ, 1.0, 0.0, 1.0, 0.0), (y, x, None, None), (1, 0, 0, 0)
    )


def test_lindley(backend, gpu):
    # Tiles are 32 rows by 16 floats or 8 doubles, and a stretch has 64 customers or more.
    shapes = [(1, 1, 1), (31, 15, 1), (32, 16, 2), (33, 17, 3), (385, 9, 1), (3, 33, 7), (2, 70, 4)]
    for shape in *shapes, (2, 70, 16), (33, 70, 17), (1, 192, 1), (35, 193, 1), (3, 1000, 1):
        for dtype in twins.DTYPES:
            twins.check_lindley(backend, *shape, dtype, gpu)
    launched(backend)
    twins.check_long_lindley(backend, 2, 20_001, gpu)
    assert len(backend.module.launches) % 5 == 0  # stretches of stretches


def test_queue(backend, gpu):
    unknown, points = kose.Parameter(), np.array([[0.7, 1.5], [1.3, 2.0]])
    inputs = [
        Exponential(unknown),
        Gamma(unknown, unknown),
        Uniform(unknown, unknown),
        LogNormal(0.0, 0.5),
    ]
    settings = [
        (127, 0, 3, 1, False),
        (128, 2, 4, 1, True),
        (129, 5, 4, 3, False),
        (200, 1, 6, 2, True),
    ]
    for k, setting in enumerate(settings):
        sources = (
            inputs[j % 4]._input(points, True, torch.device("cpu"), DOUBLE) for j in (k, k + 1)
        )
        twins.check_queue(backend, Paths(*setting, 2**40 + k), *sources, gpu)
        for impatient in False, True:
            twins.check_queue_by_row(backend, setting[0], *setting[3:], impatient, gpu)


def test_through_the_public_functions(backend, gpu, on_the_cpu):
    y, x = torch.randn(70, 2, dtype=DOUBLE), torch.randn(9, 2, dtype=DOUBLE)
    model = Queue(Gamma(0.5, 1.0), Exponential(2.0), customers=5, burn_in=10)

    def results(y, x):
        def loss(t):
            return kose.mmd2(kose.lindley(t, t.flip(0)), x, kose.Gaussian(1.0))

        return *torch.autograd.functional.hvp(loss, y, y), model.sample(40, seed=1, device=y.device)

    with on_the_cpu():
        expected = results(y, x)
    assert not launched(backend)
    torch.testing.assert_close(results(y.to(gpu), x.to(gpu)), expected, check_device=False)
    assert {"curvature", "scan", "queue"} <= launched(backend)


@pytest.mark.parametrize("reduction", ["mean", "none"])
@pytest.mark.parametrize(
    ("name", "n", "dtype"),
    [
        *(("crps", n, FLOAT) for n in (2, 7, 20)),
        ("crps", 5, DOUBLE),
        *(("energy_score", n, FLOAT) for n in (2, 7)),
    ],
)
def test_backward_takes_the_upstream_of_every_part(backend, gpu, name, n, dtype, reduction):
    y, x, cases = torch.randn(9, n, 70, dtype=dtype), torch.randn(9, 70, dtype=dtype), torch.rand(9)
    y[4, 0, 0] = math.nan if n > 2 else 0
    upstreams = torch.randn(3, 9, 70)

    def gradients(module, y, x, used):
        leaves = y.clone().requires_grad_(), x.clone().requires_grad_()
        options = {"nan_policy": "omit", "spread_weight": 0.7, "reduction": reduction}
        options["case_weights"] = cases.view(9, 1, 1).to(y.device)
        parts = getattr(module, name)(*leaves, dim=1, parts=True, **options)
        given = upstreams.flatten(1)[:, : parts.score.numel()].to(y)
        total = sum((parts[k].flatten() * given[k]).sum() for k in used)
        launched(backend)
        return torch.autograd.grad(total, leaves, materialize_grads=True)

    for used in (0, 1, 2), (1,), (2,), (0, 2):
        expected = gradients(kose.reference, y.double(), x.double(), used)
        found = gradients(kose, y.to(gpu), x.to(gpu), used)
        assert launched(backend) == {f"{name.removesuffix('_score')} gradients"}
        for got, twin in zip(found, expected, strict=True):
            size = expected[0].abs().max().item()
            torch.testing.assert_close(got.cpu().double(), twin, rtol=1e-5, atol=1e-5 * size)
