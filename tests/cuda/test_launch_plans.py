"""What the real CUDA module would launch, which it can say without a GPU."""

import itertools
import math

import cuda_counts
import pytest
import torch

import kose_ext as kose
from kose_ext._lib.structs import Arrays, Context, Pairs, Rows
from kose_ext._ops import cuda
from kose_ext._ops.problems import GAUSSIAN, LAPLACIAN, RIESZ
from kose_ext._ops.trials import FIRST_TRIALS, first_trials, small_trials
from kose_ext._speed.cases import random_shapes

pytestmark = pytest.mark.skipif(cuda.module() is None, reason="the CUDA kernels were not built")

A100, H100, LARGE = 108, 132, 10**7  # multiprocessors; pairs times coordinates
# The kernels whose work grows with the pairs times the coordinates.
MAIN = {
    "ensemble",
    "narrow",
    "quad distances",
    "quad gradients",
    "tile distances",
    "tile gradients",
}
ONCE_IDLE = [(1, 512, 10**6, 3), (1, 256, 50_000, 64), (8, 16, 1, 12_288), (1, 50, 1, 10**6)]


def plan(shape, gradients=(16, 0, 0, 0), xx=0.0, family=RIESZ, processors=H100):
    pairs = Pairs(*shape, family, 1.0, 1.0, 1.0, xx)
    context = Context(False, processors=processors)
    return cuda.module().pair_sums(context, pairs, Arrays(16, 16), Arrays(*gradients), 16)


def benchmark_shapes():
    for n, d in itertools.product((10**3, 10**4, 10**5), (1, 3, 32, 512)):
        yield 1, n, n, d
    yield from [(10**6, 2, 1, 1), (10**5, 16, 1, 1), (4096, 16, 1, 16), (1, 512, 512, 2048)]
    yield from [(1, 2, 1, 10**6), (8, 4, 1, 10**5), (256, 2, 1, 3072), (16, 4, 1, 181 * 360)]
    for seed in range(30):
        yield from itertools.islice(random_shapes(seed), 60)


@pytest.mark.parametrize(
    "options",
    [{}, {"gradients": (0,) * 4}, {"gradients": (16,) * 4, "xx": 1.0, "family": LAPLACIAN}],
)
@pytest.mark.parametrize("processors", [A100, H100])
def test_large_shapes_fill_the_gpu(options, processors):
    shapes = [*benchmark_shapes(), *ONCE_IDLE]
    large = [(b, n, m, d) for b, n, m, d in shapes if b * n * (n + m) * d > LARGE]
    assert len(large) > 500
    for shape in large:
        launches = plan(shape, **options, processors=processors)[1]
        blocks = [count for name, count in launches if name in MAIN]
        if options.get("xx"):  # x has a pass of its own, which may be small
            blocks = blocks[:1]
        assert min(blocks) >= 2 * processors, shape


def step_on(loss, *shapes, processors=H100):
    leaves = [torch.empty(each, device="meta", requires_grad=True) for each in shapes]
    return cuda_counts.second_step(
        lambda: torch.autograd.grad(loss(*leaves), leaves), processors=processors
    )


@pytest.mark.parametrize("processors", [A100, H100])
@pytest.mark.parametrize(
    "shape",
    [(1, 600, 600, 65), (1, 4100, 4100, 128), (1, 30_000, 30_000, 512), (1, 40, 10**6, 70),
     (1, 20_000, 1, 200), (64, 700, 5, 100), (5000, 65, 2, 80)],
)  # fmt: skip
def test_every_tile_of_products_fills_the_gpu(shape, processors):
    batch, n, m, d = shape
    counted = step_on(kose.energy_score, (batch, n, d), (batch, m, d), processors=processors)
    blocks = [count for name, count in counted.kernels if name in ("piece terms", "margins")]
    assert min(blocks) >= 2 * processors


@pytest.mark.parametrize("processors", [A100, H100])
@pytest.mark.parametrize(
    "rows", [(1, 10**6, 1), (64, 10**6, 1), (500, 2000, 1), (25_000, 60, 1), (10_000, 50, 3)]
)
def test_lindley_fills_the_gpu(rows, processors):
    context = Context(False, processors=processors)
    _, launches = cuda.module().lindley(context, Rows(*rows), 16, 16, 16, 0)
    assert len(launches) <= 7
    assert min(launches[0][1], launches[-1][1]) >= 2 * processors  # the others only join stretches


@pytest.mark.parametrize("d", [2, 3, 8, 9, 32, 33, 64])
@pytest.mark.parametrize("kernel", [kose.Riesz(), kose.Gaussian(1.0)], ids=repr)
def test_a_large_step_of_short_points_takes_few_launches(d, kernel):
    counted = step_on(lambda y, x: kose.mmd2(y, x, kernel), (10**5, d), (10**5, d))
    assert counted.launches <= 12
    assert counted.allocated <= 60e6 + 4 * (2 * 10**5 * d * 4)


@pytest.mark.parametrize("shape", [(1, 2, 1, 10**6), (1, 50, 1, 10**6), (1, 512, 10**6, 3)])
def test_the_pass_for_magnitudes_is_spread_out_too(shape):
    name, blocks = plan(shape)[1][0]
    assert name == "frames"
    assert blocks >= 2 * H100


@pytest.mark.parametrize("shape", [(8, 16, 1, 12_288), (1, 1024, 1024, 512)])
def test_no_gradient_is_made_unless_one_is_wanted(shape):
    assert any("gradients" in name for name, _ in plan(shape)[1])
    assert not any("gradients" in name for name, _ in plan(shape, (0, 0, 16, 16))[1])


def test_scratch_memory_is_linear():
    for batch, n, m, d in [*benchmark_shapes(), *ONCE_IDLE, (1, 10**5, 10**5, 9)]:
        scratch, _ = plan((batch, n, m, d), (16,) * 4, 1.0, GAUSSIAN)
        assert scratch <= 80e6 + 10 * 4 * math.prod((batch, n + m, d)), (batch, n, m, d)


@pytest.mark.parametrize("thorough", [False, True])
def test_a_gpus_checks_try_every_kernel(thorough):
    names = set()

    class Planner(cuda.Cuda):
        def _run(self, name, call, *arguments):
            _, launches = getattr(self.module, name)(Context(call.is_double), *arguments)
            names.update((kernel, call.is_double) for kernel, _ in launches)

    for trial in small_trials() if thorough else itertools.chain(*map(first_trials, FIRST_TRIALS)):
        trial.run(Planner(cuda.module()), torch.device("cpu"))
    small = {"frames", "terms", "whole distances", "gather", "value"}
    small |= {"centre", "piece terms", "median", "margins", "finish products"}
    small |= {"graph nodes", "graph totals", "graph gradients"}
    each_dtype = (
        MAIN | small | {"curvature", "contraction", "scan", "crps", "crps gradients", "totals"}
    )
    narrow = {"queue", "energy distances", "energy entries", "energy gradients"}
    assert names == {
        *itertools.product(each_dtype, (False, thorough)),
        *((each, False) for each in narrow),
    }
