"""Drives the Python CUDA dispatch, on CPU tensors, into the kernels built against the harness.

    python checks.py MODULE CHECK...

test_harness.py runs this under each sanitizer, which has to be loaded before Python is.
"""

import contextlib
import functools
import importlib.util
import itertools
import math
import sys
import types
from unittest import mock

import numpy as np
import pytest
import torch

import fused_cases
import kose_ext as kose
import twins
from kose_ext._losses import plans
from kose_ext._ops import cuda, cuda_checks, cuda_products, dispatch
from kose_ext._ops.problems import GAUSSIAN, LAPLACIAN, MEDIAN, RIESZ, Pairs, Paths
from kose_ext.models import Exponential, Gamma, LogNormal, Queue, Uniform

STREAM = types.SimpleNamespace(cuda_stream=0x5EED)
FLOAT, DOUBLE = twins.DTYPES


def variants():
    """Every kernel with every dtype, in turn."""
    return itertools.cycle(
        itertools.product(
            ["riesz", "gaussian", "multiquadric", "laplacian", "riesz-1.5"], twins.DTYPES
        )
    )


def sweep(backend, shapes):
    for shape, (kernel, dtype) in zip(shapes, variants(), strict=False):
        twins.check_pair_sums(backend, *twins.problem(kernel, *shape, dtype))
    pairs, arrays = twins.problem("riesz", *shapes[-1], FLOAT, weighted=False, xx=0.0)
    for wanted in (1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 0, 0):
        twins.check_pair_sums(backend, pairs, arrays, wanted)
    pairs, (y, x, u, v) = twins.problem("riesz", *shapes[-1], FLOAT)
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


def narrow(backend):
    # Rows come 128 to a tile and columns 64, or 16 in the fewest tiles.
    sizes = [(63, 2), (64, 1), (65, 63), (127, 64), (128, 65), (129, 127), (32, 128), (2, 129)]
    for shift in 0, 1, 2:
        widths = np.roll([1, 1, 2, 3, 3, 4, 7, 8], 3 * shift).tolist()
        sweep(
            backend,
            [(1, *size, d) for size, d in zip(sizes, widths, strict=True)] + [(2, 70, 9, 2)],
        )
    assert "narrow" in launched(backend)


def shared_tile(backend):
    """So many rows that a block reuses its tile, with no other split to take the columns."""
    pairs, arrays = twins.problem("gaussian", 1, 1200, 10, 2, FLOAT, weighted=False, xx=0.0)
    twins.check_pair_sums(backend, pairs, arrays, (1, 0, 0, 0))
    assert launched(backend) == {"narrow"}


@mock.patch.object(cuda_products, "_FEWEST_POINTS", math.inf)
def tiles(backend):
    # Tiles are 64 by 64, slabs 32 coordinates, and a strip 19 tiles.
    shapes = [
        (1, 63, 64, 9),
        (1, 64, 63, 31),
        (1, 65, 66, 32),
        (1, 127, 1, 33),
        (1, 64, 40, 63),
        (1, 50, 50, 65),
        (2, 40, 1, 129),
        (1, 40, 41, 700),
        (5, 129, 60, 32),
        (3, 40, 3, 64),
    ]
    sweep(backend, [*shapes, (2, 50, 50, 40)])
    assert {"tile distances", "tile gradients", "whole distances"} <= launched(backend)


# Strips of five rows, on points so few and short that a warp of real threads soon does them.
short_strips = mock.patch.multiple(cuda_products, _FEWEST_POINTS=1, _SHORTEST=5, _IN_A_STRIP=1)


@short_strips
def products(backend):
    # A warp takes 32 pairs or coordinates at a time, and a piece of a row is 256.
    sweep(backend, [(1, 1, 1, 5), (1, 5, 6, 31), (2, 6, 4, 33), (1, 33, 2, 64), (2, 3, 9, 70)])
    assert {"centre", "repair", "strip terms", "finish products"} <= launched(backend)
    pairs, arrays = twins.problem("gaussian", 1, 7, 6, 9, FLOAT)
    for yy, yx, xx in itertools.product([0.0, 0.6], repeat=3):
        for wanted in (1, 0, 1, 0), (0, 1, 0, 1):
            twins.check_pair_sums(backend, pairs._replace(yy=yy, yx=yx, xx=xx), arrays, wanted)
    twins.check_pair_sums(backend, pairs._replace(times=(2, 0.5, 0.7)), arrays)
    twins.check_pair_sums(backend, *twins.problem("riesz", 1, 2, 260, 40, FLOAT, xx=0.0))


@short_strips
def close_pairs(backend):
    """Products would lose these distances."""
    for kernel in "riesz", "riesz-0.5", "gaussian":
        pairs, (y, x, u, v) = twins.problem(kernel, 1, 8, 6, 70, FLOAT)
        for points in y[:, ::2], x[:, ::2]:
            points[..., :40] += 1e4
        twins.check_pair_sums(backend, pairs, (y, x, u, v))
        pairs, (y, x, u, v) = twins.problem(kernel, 1, 8, 36, 70, FLOAT, xx=0.0)
        y[:, 6], x[:, 35] = y[:, 3] + 1e-4 * y[:, 4], y[:, 1]
        twins.check_pair_sums(backend, pairs, (y + 1e3, x + 1e3, u, v))
    pairs, (y, x, u, v) = twins.problem("gaussian", 1, 8, 6, 70, FLOAT)
    y[:, 0] *= 1e30  # which is in the centre, and whose square overflows
    twins.check_pair_sums(backend, pairs, (y, x, u, v))
    assert "repair" in launched(backend)


@mock.patch.object(cuda_products, "_FEWEST_POINTS", 1)
def shared_medians(backend):
    for (kernel, dtype), (n, m) in zip(
        [("gaussian", FLOAT), ("multiquadric", DOUBLE)], [(31, 5), (4, 3)], strict=True
    ):
        pairs, (y, x, u, v) = twins.problem(kernel, 3, n, m, 64, dtype)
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


def quads(backend):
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
    sweep(backend, [*shapes, (2, 6, 5, 33)])
    pairs, arrays = twins.problem("laplacian", 3, 5, 5000, 2, FLOAT, xx=0.0)  # several strips
    twins.check_pair_sums(backend, pairs, arrays, (1, 0, 1, 0))
    assert {"quad distances", "quad gradients", "whole distances"} <= launched(backend)


def absent_terms(backend):
    """Each algorithm leaves out the columns that count for nothing."""
    for shape in (3, 5, 4, 2), (1, 70, 40, 2), (1, 5, 6, 20), (2, 60, 50, 32):
        pairs, arrays = twins.problem("gaussian", *shape, FLOAT)
        for yy, yx, xx in itertools.product([0.0, 0.6], repeat=3):
            each = pairs._replace(yy=yy, yx=yx, xx=xx)
            twins.check_pair_sums(backend, each, arrays, (1, 1, 1, 1) if yy else (0, 0, 0, 1))
            if shape[-1] == 20:
                twins.check_pair_sums(backend, each, arrays, (0, 0, 0, 0))
                twins.check_curvature(backend, each, arrays)
        bandwidths = pairs.parameter * torch.logspace(0, 1, shape[0])
        twins.check_pair_sums(backend, pairs._replace(bandwidths=bandwidths), arrays)


def mixtures(backend):
    for shape in (3, 5, 4, 2), (1, 70, 40, 2), (2, 5, 6, 20), (2, 60, 50, 32):
        for kernel, dtype in ("gaussian", FLOAT), ("laplacian", DOUBLE), ("multiquadric", FLOAT):
            pairs, arrays = twins.problem(kernel, *shape, dtype)
            twins.check_pair_sums(backend, pairs._replace(times=(2, 0.5, 0.7)), arrays)
            assert sum(name == "frames" for name, _ in backend.module.launches) <= 2  # in one pass
            launched(backend)
    pairs, arrays = twins.problem("gaussian", 3, 5, 4, 2, FLOAT)
    for times in [0.5, 2], [1e-15, 1, 1e15], np.linspace(1, 2, 17).tolist():
        each = pairs._replace(times=times, bandwidths=torch.rand(3) + 1)
        twins.check_pair_sums(backend, each, arrays)


def crps(backend):
    with mock.patch.object(dispatch, "_cpu", backend):
        fused_cases.check_crps("cpu")
    assert launched(backend) == {"crps", "totals", "crps gradients"}


def energy(backend):
    with mock.patch.object(dispatch, "_cpu", backend):
        fused_cases.check_energy("cpu")
        fused_cases.check_close_members("cpu")
    assert launched(backend) == {"energy distances", "energy entries", "totals", "energy gradients"}


def entries_with_no_weight(backend):
    with mock.patch.object(dispatch, "_cpu", backend):
        fused_cases.check_entries_with_no_weight("cpu")
    assert {"crps", "energy entries"} <= launched(backend)


def unusable_weights(backend):
    """They are an error while they are looked at, and after that give NaN."""
    y, x, bad = torch.randn(4, 4, 64).requires_grad_(), torch.randn(4, 64), torch.ones(64)
    cases = [("crps", "weights", 4), ("crps", "case_weights", 64)]
    cases += [("energy_score", f"{each}_weights", 4) for each in ("sample", "case")]
    cases.append(("energy_score", "coordinate_weights", 64))
    for (name, option, size), how in itertools.product(cases, ["mean", "none"]):
        for bad[1] in -0.01, math.nan, math.inf:
            loss = functools.partial(getattr(kose, name), y, x, dim=1, reduction=how)
            with mock.patch.object(dispatch, "_cpu", backend):
                with pytest.raises(ValueError, match="not negative"):
                    loss(**{option: bad[:size]})
                with mock.patch.object(plans, "inspect"):
                    value = loss(**{option: bad[:size]}).sum()
                    assert value.isnan()
                    assert torch.autograd.grad(value, y)[0].isnan().any()


def medians(backend):
    for family, dtype in (GAUSSIAN, FLOAT), (LAPLACIAN, FLOAT), (GAUSSIAN, DOUBLE):
        for n, d in (1, 3), (2, 1), (9, 5), (6, 70), (100, 33):
            twins.check_medians(backend, family, n, d, dtype)
    assert {"quad distances", "tile distances"} <= launched(backend)


def ensembles(backend):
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
    sweep(backend, [*shapes, (40, 5, 4, 2)])
    sweep(backend, [(40, 5, 4, 1)])
    assert launched(backend) == {"ensemble"}


def derivatives(backend):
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
        pairs, arrays = twins.problem(kernel, *shape, dtype)
        arrays[1][:, 0] = arrays[0][:, 0]
        twins.check_curvature(backend, pairs, arrays)
        twins.check_contraction(backend, pairs, arrays, 1 + count % 3)


def long_sums(backend):
    twins.check_long_sums(backend, "riesz", 4000)
    for kernel in "riesz", "laplacian":
        twins.check_pair_sums(backend, *twins.steady_problem(kernel, 3000, n=40))
    y, x = torch.full((1, 1, 2), 0.1), torch.full((1, 70_000, 2), 0.7)
    twins.check_pair_sums(
        backend, Pairs(RIESZ, 1.0, 0.0, 1.0, 0.0), (y, x, None, None), (1, 0, 0, 0)
    )


def lindley(backend):
    # Tiles are 128 rows by 16 floats or 8 doubles.
    for rows, length, servers in (
        (1, 1, 1),
        (127, 15, 1),
        (128, 16, 2),
        (129, 17, 3),
        (385, 9, 1),
        (3, 33, 7),
    ):
        for dtype in twins.DTYPES:
            twins.check_lindley(backend, rows, length, servers, dtype)


def queue(backend):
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
        sources = (inputs[j % 4]._input(points, True, "cpu", DOUBLE) for j in (k, k + 1))
        twins.check_queue(backend, Paths(*setting, 2**40 + k), *sources)
        for impatient in False, True:
            twins.check_queue_by_row(backend, setting[0], *setting[3:], impatient)


def through_the_public_functions(backend):
    y, x = torch.randn(70, 2, dtype=DOUBLE), torch.randn(9, 2, dtype=DOUBLE)
    model = Queue(Gamma(0.5, 1.0), Exponential(2.0), customers=5)

    def results():
        def loss(t):
            return kose.mmd2(kose.lindley(t, t.flip(0)), x, kose.Gaussian(1.0))

        return *torch.autograd.functional.hvp(loss, y, y), model.sample(40, seed=1)

    expected = results()
    with mock.patch.object(dispatch, "_cpu", backend):
        torch.testing.assert_close(results(), expected)


def first_use(backend):
    cpu = torch.device("cpu")
    with mock.patch.object(cuda, "module", return_value=backend.module):
        assert isinstance(cuda_checks.checked_backend(cpu), cuda.Cuda)
        with (
            mock.patch.object(STREAM, "cuda_stream", 0),
            pytest.raises(RuntimeError, match="refused"),
        ):
            cuda_checks.checked_backend(cpu)


CHECKS = [
    narrow,
    shared_tile,
    tiles,
    products,
    close_pairs,
    shared_medians,
    quads,
    absent_terms,
    mixtures,
    crps,
    energy,
    entries_with_no_weight,
    unusable_weights,
    medians,
    ensembles,
    derivatives,
    long_sums,
    lindley,
    queue,
    through_the_public_functions,
    first_use,
]


class Recorder:
    """The module, noting what it is about to launch."""

    def __init__(self, module):
        self._module, self.launches = module, []

    def __getattr__(self, name):
        def operation(*arguments):
            plan = getattr(self._module, name)(*arguments)
            self.launches += plan[1]
            return plan

        return operation


def main(path, *names):
    specification = importlib.util.spec_from_file_location("_native", path)
    module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    torch.set_num_threads(1)

    def poisoned(empty, *arguments, **options):
        """All bits set is a NaN, so a read of scratch or output that was never written shows."""
        tensor = empty(*arguments, **options)
        tensor.untyped_storage().fill_(255)
        return tensor

    with (
        mock.patch.object(torch.cuda, "device", return_value=contextlib.nullcontext()),
        mock.patch.object(torch.cuda, "current_stream", return_value=STREAM),
        mock.patch.object(torch, "empty", functools.partial(poisoned, torch.empty)),
        mock.patch.object(torch, "empty_like", functools.partial(poisoned, torch.empty_like)),
    ):
        for check in CHECKS:
            if check.__name__ in names or not names:
                torch.manual_seed(0)
                check(cuda.Cuda(Recorder(module)))
                print("passed", check.__name__, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
