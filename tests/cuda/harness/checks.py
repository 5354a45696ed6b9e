"""Drives the Python CUDA dispatch, on CPU tensors, into the kernels built against the harness.

    python checks.py MODULE CHECK...

test_harness.py runs this under each sanitizer, which has to be loaded before Python is.
"""

import contextlib
import importlib.util
import itertools
import math
import sys
import types
from unittest import mock

import numpy as np
import pytest
import torch

import kose_ext as kose
import twins
from kose_ext._ops import cuda, dispatch
from kose_ext._ops.portable import Portable
from kose_ext._ops.problems import RIESZ, Pairs, Paths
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


def narrow(backend):
    # Rows come 128 to a tile and columns 64. The large batch leaves fewer splits than tiles.
    sizes = [(63, 2), (64, 1), (65, 63), (127, 64), (128, 65), (129, 127), (1, 128), (2, 129)]
    for shift in 0, 1, 2:
        widths = np.roll([1, 1, 2, 3, 3, 4, 7, 8], 3 * shift).tolist()
        sweep(
            backend,
            [(1, *size, d) for size, d in zip(sizes, widths, strict=True)] + [(2, 70, 9, 2)],
        )


def shared_tile(backend):
    """So many rows that a block reuses its tile, with no other split to take the columns."""
    pairs, arrays = twins.problem("gaussian", 1, 3000, 10, 2, FLOAT, weighted=False)
    expected = Portable().pair_sums(
        pairs, [a if a is None else a.double() for a in arrays], (1, 0, 0, 0)
    )
    for got, twin in zip(backend.pair_sums(pairs, arrays, (1, 0, 0, 0)), expected, strict=True):
        twins.assert_sum(got, [twin], 1e-5)


def wide(backend):
    # Tiles are 32 rows by 64 columns, and slabs 32 coordinates.
    shapes = [
        (31, 64, 9),
        (32, 63, 31),
        (33, 65, 32),
        (63, 31, 33),
        (64, 32, 16),
        (65, 33, 17),
        (1, 40, 65),
        (70, 1, 64),
    ]
    sweep(backend, [(1, *shape) for shape in shapes] + [(2, 40, 30, 10)])


def ensembles(backend):
    # A warp has 32 lanes, a block four warps, and a burst eight columns.
    shapes = [
        (1, 2, 1, 1),
        (3, 7, 9, 1),
        (4, 8, 8, 2),
        (5, 9, 7, 3),
        (13, 16, 1, 1),
        (2, 31, 1, 5),
        (2, 32, 32, 4),
        (2, 33, 31, 32),
    ]
    sweep(backend, [*shapes, (14, 5, 4, 2)])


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
        assert isinstance(cuda.checked_backend(cpu), cuda.Cuda)
        with (
            mock.patch.object(STREAM, "cuda_stream", 0),
            pytest.warns(RuntimeWarning, match="refused"),
        ):
            assert cuda.checked_backend(cpu) is None


CHECKS = [
    narrow,
    shared_tile,
    wide,
    ensembles,
    derivatives,
    long_sums,
    lindley,
    queue,
    through_the_public_functions,
    first_use,
]


def main(path, *names):
    specification = importlib.util.spec_from_file_location("_native", path)
    module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    torch.set_num_threads(1)
    empty = torch.empty

    def poisoned(*arguments, **options):
        """All bits set is a NaN, so a read of scratch or output that was never written shows."""
        tensor = empty(*arguments, **options)
        tensor.view(-1).view(torch.uint8).fill_(255)
        return tensor

    with (
        mock.patch.object(torch.cuda, "device", return_value=contextlib.nullcontext()),
        mock.patch.object(torch.cuda, "current_stream", return_value=STREAM),
        mock.patch.object(torch, "empty", poisoned),
    ):
        for check in CHECKS:
            if check.__name__ in names or not names:
                torch.manual_seed(0)
                check(cuda.Cuda(module))
                print("passed", check.__name__, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
