"""Rounding that must not show: in long sums, in casts between dtypes, and below zero."""

import math

import pytest
import torch
from torch import func
from torch.testing import assert_close

import kose_ext as kose
import twins
from kose_ext._ops.dispatch import backend_for

every_module = pytest.mark.parametrize("module", [kose, kose.reference], ids=["fast", "reference"])


def value_and_gradient(loss, y, *rest, **options):
    y = y.detach().requires_grad_()
    value = loss(y, *rest, **options)
    return value.detach(), *torch.autograd.grad(value.sum(), y)


@pytest.mark.long
def test_the_energy_score_of_a_global_field(device):
    y, x = torch.randn(3, 26 * 721 * 1440).split(2)
    value, gradient = value_and_gradient(kose.energy_score, y.to(device), x.to(device))

    def formula(y, x):
        return ((y - x).norm(dim=-1).sum() - (y[0] - y[1]).norm()) / 2

    expected, slopes = value_and_gradient(formula, y.double(), x.double())
    assert value.item() == pytest.approx(expected.item(), rel=1e-5)
    assert (gradient.cpu() - slopes).abs().max() < 1e-5 * slopes.abs().max()


@pytest.mark.parametrize("kernel", ["riesz", "gaussian", "laplacian"])
def test_long_sums_on_every_path(each_backend, kernel):
    backend = backend_for(each_backend)
    twins.check_long_sums(backend, kernel, 200_000, each_backend)


@pytest.mark.parametrize("each_algorithm", ["differences", "products"], indirect=True)
def test_long_sums_in_each_algorithm_that_takes_them(cpu_kernels, each_algorithm):
    twins.check_pair_sums(cpu_kernels, *twins.steady_problem("riesz", 10**6))


@pytest.mark.parametrize(
    "shape", [(1, 2, 15_000, 70), (16, 2, 4000, 2), (1, 130, 40_000, 9)], ids=str
)
def test_long_sums_over_equal_observations(algorithms_for, shape):
    batch, n, m, d = shape
    y, x = torch.randn(batch, n, d), torch.randn(batch, 1, d)
    expected = value_and_gradient(kose.reference.energy_score, y.double(), x.double())
    for algorithm in algorithms_for(*shape):
        got = value_and_gradient(kose.energy_score, y, x.repeat(1, m, 1))
        for result, twin in zip(got, expected, strict=True):
            assert (result - twin).abs().max() < 1e-5 * twin.abs().max(), algorithm


def test_a_mean_over_many_equal_entries(each_backend):
    ensemble = torch.tensor([0.1, 0.7], device=each_backend).repeat(500_000, 1)
    assert kose.crps(ensemble, 0 * ensemble[:, 0]).item() == pytest.approx(0.1, rel=1e-5)


@every_module
@pytest.mark.parametrize(
    ("members", "dtype", "observation", "expected", "result"),
    [
        ([278, 280, 282, 284], torch.bfloat16, 286.9, 5.9 - 5 / 3, torch.float32),
        ([278, 280, 282, 284], torch.float16, 286.9, 5.9 - 5 / 3, torch.float32),
        ([0, 2, 6], torch.float16, 100_001, 100_001 - 14 / 3, torch.float32),
        ([1e6, 1e6 + 2, 1e6 + 6], torch.float32, 1e6 + 0.9, 1.1 / 3, torch.float32),
        ([1, 2, 3], torch.uint8, -1, 7 / 3, torch.float64),
        ([1, 2, 3], torch.int8, 300, 298 - 2 / 3, torch.float64),
        ([2**40, 2**40 + 2, 2**40 + 6], torch.int64, 2**40 + 0.5, 0.5, torch.float32),
        ([0, 1], torch.bool, 3, 2, torch.float64),
    ],
)
def test_a_number_keeps_its_digits(
    each_backend, module, members, dtype, observation, expected, result
):
    got = module.crps(torch.tensor(members, dtype=dtype, device=each_backend), observation)
    assert (got.item(), got.dtype) == (pytest.approx(expected, rel=1e-6), result)


@every_module
def test_a_tensor_keeps_its_digits_beside_a_narrower_one(each_backend, module):
    def tensor(values, dtype):
        return torch.tensor(values, dtype=dtype, device=each_backend)

    halves = tensor([278, 280, 282, 284], torch.bfloat16)
    got = module.crps(halves, tensor(286.9, torch.float32))
    assert got.item() == pytest.approx(5.9 - 5 / 3, rel=1e-5)
    counts, base = tensor([-1, 1, 5], torch.int32) + 2**30, tensor([2**30], torch.float32)
    assert_close(module.energy_score(counts, base), tensor(1 / 3, torch.float32))
    assert_close(module.lindley(counts[1:2], base), tensor([1], torch.float32))


def never_negative(module, z, weights):
    """Losses that are zero but for rounding, and that the mathematics keeps from being negative."""
    each, copy = {"reduction": "none"}, z.clone()
    for kernel in kose.Riesz(), kose.Riesz(2), kose.Gaussian(), kose.Laplacian([9.0, 99.0]):
        yield module.mmd2(z, copy, kernel, unbiased=False, **each)
        yield module.mmd2(
            z, copy, kernel, unbiased=False, x_weights=weights, y_weights=weights, **each
        )
    ends, middle = z[:, :2], z[:, :1] + 0.3 * (z[:, 1:2] - z[:, :1])
    for options in {}, {"nan_policy": "omit"}, {"sample_weights": torch.full((2,), 0.3)}:
        yield module.energy_score(ends, middle, **options, **each)
    yield module.energy_score(z[:, :3], middle, sample_weights=torch.tensor([7, 7, 0]), **each)
    yield module.crps(ends, middle[:, 0], dim=1, **each)
    yield module.energy_score(z, z.mean(1, keepdim=True), 2, unbiased=False, **each)


@every_module
@pytest.mark.parametrize("shape", [(1, 100, 256), (40, 5, 3), (6, 300, 1)], ids=str)
def test_rounding_never_goes_below_zero(each_backend, module, shape):
    z, weights = torch.randn(shape).to(each_backend), torch.rand(shape[1])
    for values in never_negative(module, z, weights):
        assert not values.signbit().any()
        assert values.max() < 1e-5 * shape[-1]


def test_nor_does_it_under_a_transform():
    z, weights = torch.randn(3, 9, 5, 3), torch.rand(5)
    for values in func.vmap(lambda each: list(never_negative(kose, each, weights)))(z):
        assert not values.signbit().any()


@every_module
def test_what_can_be_negative_stays_so(each_backend, module):
    y, x = torch.tensor([[0.0, 10], [0, 0]], device=each_backend).repeat(20, 1, 1).unbind(1)
    lopsided = module.crps(y, x[:, 0], weights=torch.tensor([9.0, 1]))
    assert lopsided.item() == pytest.approx(1 - 5)
    assert module.energy_score(y[0] - 5, x[0], 2).item() == pytest.approx(25 - 50)
    assert module.mmd2(y[0], y[0], kose.Riesz()).item() == pytest.approx(-5)


@every_module
def test_the_floor_leaves_the_derivatives(module):
    """Rounding puts some of the 40 entries below zero, and each must keep its curvature."""
    z = torch.randn(40, 6, 1, dtype=torch.float64)

    def loss(shift):
        return module.mmd2(z + shift, z, kose.Gaussian(1.0), unbiased=False)

    squares = (z - z.mT).square()
    expected = 2 * ((1 - squares) * (-squares / 2).exp()).mean()
    assert_close(torch.autograd.functional.hessian(loss, z.new_zeros(())), expected)
    assert math.isfinite(loss(0).sqrt())
