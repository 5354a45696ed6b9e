"""Every pairwise algorithm, on every backend, against dense float64 autograd."""

import math

import pytest
import torch

import twins
from kose_ext._ops import sorted_line, tiled
from kose_ext._ops.dispatch import backend_for
from kose_ext._ops.problems import GAUSSIAN, RIESZ, Pairs

every_kernel = pytest.mark.parametrize("kernel", twins.KERNELS)
main_kernels = pytest.mark.parametrize("kernel", ["riesz", "gaussian", "laplacian"])
every_dtype = pytest.mark.parametrize("dtype", twins.DTYPES, ids=["float32", "float64"])

# (batch, n, m, d), a few for each algorithm, none a multiple of a vector.
LINE = [(1, 2, 1, 1), (1, 41, 17, 1), (2, 531, 390, 1)]
NARROW = [(1, 3, 2, 2), (2, 67, 33, 3), (1, 17, 530, 4), (1, 259, 5, 7)]
WIDE = [(1, 5, 3, 9), (2, 70, 131, 19), (1, 261, 9, 33), (1, 18, 17, 150)]
ENSEMBLES = [(19, 16, 1, 1), (9, 7, 3, 2), (33, 5, 18, 7)]


@pytest.fixture
def backend(each_backend):
    return backend_for(each_backend)


@every_kernel
@every_dtype
def test_values_and_gradients(backend, each_backend, kernel, dtype):
    for shape in LINE + NARROW + WIDE + ENSEMBLES:
        twins.check_pair_sums(backend, *twins.problem(kernel, *shape, dtype, each_backend))


@main_kernels
def test_each_algorithm_whatever_its_cost(cpu_kernels, algorithms_for, kernel):
    for shape in LINE[1], NARROW[1], WIDE[1], ENSEMBLES[2], (2, 4, 3, 700), (1, 3, 17_000, 2):
        pairs, (y, x, u, v) = twins.problem(
            kernel, *shape, torch.float32, xx=0.7 * (shape[2] < 200)
        )
        y[:, 1] = x[:, 0] = y[:, 0]
        for _ in algorithms_for(*shape):
            twins.check_pair_sums(cpu_kernels, pairs, (y, x, u, v))
            for wanted in (0, 1, 0, 1), (1, 0, 0, 0), (0, 0, 1, 0):
                twins.check_pair_sums(cpu_kernels, pairs._replace(xx=0.0), (y, x, u, v), wanted)


@main_kernels
@pytest.mark.parametrize("wanted", [(1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 0, 0)])
def test_unweighted_with_some_gradients(backend, each_backend, kernel, wanted):
    for shape in LINE[1], NARROW[1], WIDE[1], ENSEMBLES[0], ENSEMBLES[2]:
        pairs, arrays = twins.problem(kernel, *shape, torch.float32, each_backend, False, xx=0.0)
        twins.check_pair_sums(backend, pairs, arrays, wanted)


@pytest.mark.parametrize("shape", [(1, 1100, 730, 2), (1, 400, 390, 12)])
def test_several_strips(backend, each_backend, shape):
    pairs, arrays = twins.problem("riesz", *shape, torch.float32, each_backend)
    twins.check_pair_sums(backend, pairs, arrays)
    twins.check_pair_sums(backend, pairs, arrays, (1, 0, 0, 0))


@every_kernel
def test_ties_and_a_large_offset(backend, each_backend, kernel):
    for shape in LINE[2], NARROW[1], WIDE[1], ENSEMBLES[2]:
        pairs, (y, x, u, v) = twins.problem(kernel, *shape, torch.float32, each_backend)
        y, x = y.round() + 1e6, x.round() + 1e6
        y[:, 1] = x[:, 0] = y[:, 0]
        twins.check_pair_sums(backend, pairs, (y, x, u, v))


def clustered(kernel, clusters, device):
    pairs, (y, x, u, v) = twins.problem(kernel, 1, 150, 140, 24, torch.float32, device)
    centres = 1000 * torch.randn(clusters, 24).to(device)
    return pairs, (*(p + centres[torch.arange(p.shape[1]) % clusters] for p in (y, x)), u, v)


@pytest.mark.parametrize("kernel", ["riesz", "riesz-0.5", "gaussian"])
@pytest.mark.parametrize("clusters", [2, 60])
def test_close_pairs_do_not_cancel_in_matrix_products(backend, each_backend, kernel, clusters):
    twins.check_pair_sums(backend, *clustered(kernel, clusters, each_backend))


@pytest.mark.parametrize("each_algorithm", ["wide", "products"], indirect=True)
@pytest.mark.parametrize("kernel", ["riesz", "riesz-0.5", "gaussian"])
@pytest.mark.parametrize("clusters", [2, 60])
def test_close_pairs_in_each_kind_of_product(cpu_kernels, each_algorithm, kernel, clusters):
    twins.check_pair_sums(cpu_kernels, *clustered(kernel, clusters, "cpu"))


@main_kernels
@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_squares_that_float32_cannot_hold(backend, each_backend, kernel, scale):
    for shape in LINE[2], NARROW[1], WIDE[0], ENSEMBLES[1]:
        pairs, (y, x, u, v) = twins.problem(kernel, *shape, torch.float32, each_backend)
        if pairs.family != RIESZ:
            pairs = pairs._replace(parameter=pairs.parameter * scale)
        twins.check_pair_sums(backend, pairs, (y * scale, x * scale, u, v))


@every_dtype
@pytest.mark.parametrize("bandwidth", [1e-3, 0.05, 30.0])
def test_gauss_transform_at_any_bandwidth_with_outliers(backend, each_backend, dtype, bandwidth):
    pairs, arrays = twins.problem("gaussian", 1, 500, 400, 1, dtype, each_backend)
    arrays[0][0, :3, 0] = torch.tensor([1e12, -1e7, 40.0])
    twins.check_pair_sums(backend, pairs._replace(parameter=bandwidth), arrays)


@every_dtype
@pytest.mark.parametrize("beta", [0.1, 0.9, 1.5, 2.0])
@pytest.mark.parametrize("spread", ["normal", "heavy tails", "atom", "outliers", "constant"])
def test_multipoles_at_any_spread(backend, each_backend, dtype, beta, spread):
    pairs, (y, x, u, v) = twins.problem("riesz", 1, 700, 450, 1, dtype, each_backend)
    spread_out = {
        "normal": lambda z: z,
        "heavy tails": lambda z: z.sign() * (3 * z).exp(),
        "atom": lambda z: z.clamp(min=0),
        "outliers": lambda z: torch.where(z.abs() > 2.5, 1e6 * z, z),
        "constant": lambda z: 0 * z + 3,
    }[spread]
    arrays = spread_out(y), spread_out(x), u * (y[..., 0] < 1), v
    twins.check_pair_sums(backend, pairs._replace(parameter=beta), arrays)


def test_a_bandwidth_for_each_entry(backend, each_backend):
    for shape in LINE[2], NARROW[1], WIDE[1], ENSEMBLES[1]:
        pairs, arrays = twins.problem("gaussian", *shape, torch.float32, each_backend)
        each = pairs.parameter * (0.8 + torch.rand(shape[0])).to(each_backend)
        twins.check_pair_sums(backend, pairs._replace(parameter=1.0, bandwidths=each), arrays)


@main_kernels
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_bad_coordinate_spoils_only_its_entry(backend, each_backend, kernel, bad):
    for shape in LINE[2], NARROW[1], WIDE[1], ENSEMBLES[1]:
        for side in 0, 1:
            pairs, arrays = twins.problem(kernel, *shape, torch.float32, each_backend)
            clean = backend.pair_sums(pairs, arrays, [True] * 4)
            arrays[side][0, -1, -1] = bad
            for got, before in zip(
                backend.pair_sums(pairs, arrays, [True] * 4), clean, strict=True
            ):
                assert got[0].isnan().all()
                assert torch.equal(got[1:], before[1:])


@every_dtype
@pytest.mark.parametrize("spread", ["normal", "heavy tails", "ties", "narrow", "constant"])
def test_long_sorts(backend, each_backend, dtype, spread):
    z = torch.randn(1, 70_001, 1, dtype=torch.float64)
    z = {
        "normal": z,
        "heavy tails": z.sign() * (8 * z).exp(),
        "ties": z.round(),
        "narrow": torch.where(z > 3, z, 1 + 1e-9 * z),
        "constant": 0 * z,
    }[spread].to(each_backend, dtype)
    pairs, arrays = Pairs(RIESZ, 1.0, 1.0, 0.5, 0.0), (z[:, :40_000], z[:, 40_000:], None, None)
    wanted = True, True, False, False
    expected = sorted_line.pair_sums(
        pairs, [*(a.cpu().double() for a in arrays[:2]), None, None], wanted
    )
    for got, twin in zip(backend.pair_sums(pairs, arrays, wanted), expected, strict=True):
        twins.assert_sum(got, [twin], twins.TOLERANCE[dtype])


@every_kernel
@every_dtype
def test_curvature(backend, each_backend, kernel, dtype):
    for shape in (2, 19, 5, 1), (1, 270, 33, 2), (3, 6, 17, 21):
        pairs, arrays = twins.problem(kernel, *shape, dtype, each_backend)
        arrays[0][:, 1] = arrays[1][:, 0] = arrays[0][:, 0]
        twins.check_curvature(backend, pairs, arrays)


@every_kernel
@every_dtype
def test_contraction(backend, each_backend, kernel, dtype):
    for shape, count in (
        ((2, 9, 5, 1), 1),
        ((1, 510, 490, 1), 3),
        ((2, 261, 19, 3), 2),
        ((1, 7, 33, 18), 5),
    ):
        pairs, arrays = twins.problem(kernel, *shape, dtype, each_backend)
        arrays[1][:, 0] = arrays[0][:, 0]
        twins.check_contraction(backend, pairs._replace(yy=0.0, xx=0.0), arrays, count)


def test_the_torch_path_across_tile_edges(monkeypatch):
    monkeypatch.setattr(tiled, "_TILE_ELEMENTS", 200)
    pairs, arrays = twins.problem("gaussian", 2, 23, 11, 3, torch.float64)
    twins.check_pair_sums(tiled, pairs, arrays)
    twins.check_curvature(tiled, pairs, arrays)
    twins.check_contraction(tiled, pairs, arrays, 2)


@main_kernels
@pytest.mark.parametrize(
    "shape",
    [
        (1, 50_000, 30_000, 1),
        (1, 1500, 900, 3),
        (3, 600, 500, 20),
        (1, 260, 130, 32),
        (500, 16, 1, 4),
    ],
)
def test_the_thread_count_cannot_change_a_result(threads, kernel, shape):
    pairs, arrays = twins.problem(kernel, *shape, torch.float32)
    results = []
    for count in 1, 2, 3:
        threads(count)
        results.append(backend_for(torch.device("cpu")).pair_sums(pairs, arrays, [True] * 4))
    for first, *others in zip(*results, strict=True):
        assert all(torch.equal(first, other) for other in others)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda y, x, u, v: (y, x[..., :2], u, v),
        lambda y, x, u, v: (y, x[:1], u, v),
        lambda y, x, u, v: (y, x, u[:, :-1], v),
        lambda y, x, u, v: (y, x.half(), u, v),
        lambda y, x, u, v: (y.half(), x.half(), None, None),
        lambda y, x, u, v: (y[:, :0], x, None, None),
        lambda y, x, u, v: (y, x.to("meta"), u, v),
        lambda y, x, u, v: (y, x, u, (v.untyped_storage().resize_(4), v)[1]),
    ],
)
def test_arrays_that_do_not_fit_never_reach_the_native_code(spoil):
    _, arrays = twins.problem("gaussian", 2, 5, 4, 3, torch.float32)
    with pytest.raises((ValueError, TypeError)):
        backend_for(torch.device("cpu")).pair_sums(
            Pairs(GAUSSIAN, 1.0, 1.0, 1.0, 1.0), spoil(*arrays), [True, True, False, False]
        )
