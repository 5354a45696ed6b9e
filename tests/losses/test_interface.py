"""Shapes, modules and refusals."""

import math

import numpy as np
import pytest
import torch
from torch import ones
from torch.testing import assert_close

import kose_ext as kose

Y, X = torch.arange(6.0).reshape(3, 2), torch.eye(2)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (
            lambda: kose.energy_score(ones(3, 3, 2), ones(3, 2)),
            ValueError,
            r"\(3, 3, 2\).*\(3, 2\).*unsqueeze",
        ),
        (lambda: kose.energy_score(ones(3, 2), ones(3)), ValueError, "equally many axes"),
        (lambda: kose.energy_score(ones(3, 2), ones(3, 1)), ValueError, r"\(3, 1\)"),
        (lambda: kose.energy_score(ones(2, 3, 1), ones(3, 3, 1)), ValueError, "batch axes"),
        (lambda: kose.energy_score(Y[:1], X), ValueError, r"\(1, 2\).*unbiased=False"),
        (lambda: kose.mmd2(Y, X[:1]), ValueError, "two points in y"),
        (lambda: kose.energy_score(Y, X[:0]), ValueError, "at least one point"),
        (lambda: kose.energy_score(Y.tolist(), X), TypeError, "as_tensor.*np.ma.array"),
        (lambda: kose.energy_score(np.full((3, 2), "1"), X), TypeError, "of numbers"),
        (lambda: kose.crps(Y * 1j, Y[:, 0]), TypeError, "real"),
        (lambda: kose.energy_score(Y, X, sample_weights=ones(3) * 1j), TypeError, "real"),
        (lambda: kose.energy_score(Y, X.to("meta")), ValueError, "meta"),
        (lambda: kose.energy_score(Y, X, 2.5), ValueError, "beta"),
        (lambda: kose.Riesz(ones((), requires_grad=True)), TypeError, "plain number"),
        (lambda: kose.energy_score(Y, X, unbiased=2), ValueError, "fraction"),
        (lambda: kose.energy_score(Y, X, reduction="max"), ValueError, "reduction"),
        (lambda: kose.energy_score(Y, X, nan_policy="drop"), ValueError, "nan_policy"),
        (lambda: kose.kernel_score(Y, X, kose.Gaussian), TypeError, "kernel"),
        (
            lambda: kose.energy_score(Y, X, sample_weights=ones(2)),
            ValueError,
            "one weight for each",
        ),
        (lambda: kose.energy_score(Y, X, sample_weights=Y[:, 0] - 1), ValueError, "not negative"),
        (
            lambda: kose.energy_score(Y, X, sample_weights=torch.eye(3)[0]),
            ValueError,
            "unbiased=False",
        ),
        (lambda: kose.energy_score(Y, X, observation_weights=0 * ones(2)), ValueError, "positive"),
        (
            lambda: kose.kernel_score(Y, ones(4, 2), kose.Gaussian()),
            ValueError,
            "a number as its bandwidth",
        ),
        (lambda: kose.Gaussian(0), ValueError, "positive"),
        (lambda: kose.Gaussian([1, math.nan]), ValueError, "positive"),
        (lambda: kose.Laplacian("mean"), ValueError, "median"),
        (lambda: kose.Gaussian([ones(())]), TypeError, "Stack"),
        (lambda: kose.mmd2(Y, X, kose.Gaussian(-ones(()))), ValueError, "positive"),
        (lambda: kose.crps(Y, ones(2)), ValueError, r"must have shape \(3,\)"),
        (lambda: kose.crps(Y, ones(3), dim=2), ValueError, "dim=2"),
        (lambda: kose.lindley(ones(3), ones(4)), ValueError, "customers"),
        (lambda: kose.lindley(ones(3), ones(3), servers=0), ValueError, "servers"),
        (lambda: kose.lindley(ones(3), ones(3), servers=1.5), TypeError, "whole number"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_batch_axes_broadcast_and_reduce():
    y, x = torch.randn(4, 1, 5, 2), torch.randn(1, 3, 6, 2)
    each = torch.tensor([[kose.energy_score(a[0], b) for b in x[0]] for a in y])
    assert_close(kose.energy_score(y, x, reduction="none"), each)
    assert_close(kose.energy_score(y, x, reduction="sum"), each.sum())
    assert_close(kose.energy_score(y, x), each.mean())


def test_empty_batches():
    y = torch.zeros(0, 4, 2, requires_grad=True)
    kose.energy_score(y, y, reduction="sum").backward()
    assert y.grad.shape == y.shape
    assert kose.lindley(ones(3, 0), ones(3, 0)).shape == (3, 0)


def test_mixed_dtypes_promote():
    assert kose.energy_score(Y, X.double()).dtype == torch.float64
    assert kose.energy_score(Y, X.long()).dtype == torch.float32
    assert kose.energy_score(Y, X, sample_weights=ones(3).double()).dtype == torch.float32


def test_a_loss_can_be_changed_in_place():
    y = Y.clone().requires_grad_()
    loss = kose.energy_score(y, X)
    loss *= 2
    assert_close(torch.autograd.grad(loss, y)[0], 2 * torch.func.grad(kose.energy_score)(Y, X))


@pytest.mark.parametrize("kernel", [kose.Riesz(), kose.Gaussian(1), kose.Laplacian(1)], ids=repr)
@pytest.mark.parametrize("d", [1, 2, 12])
@pytest.mark.parametrize("rest", [1e-12, 1e-45])
def test_one_dominant_weight_does_not_swamp_the_rest(each_backend, kernel, d, rest):
    y, x = torch.randn(2, 500, d, dtype=torch.float64) / d**0.5
    weights = torch.full((500,), rest, dtype=torch.float64)
    weights[7] = 1
    expected = kose.reference.kernel_score(y, x, kernel, sample_weights=weights).item()
    y, x = (each.to(each_backend, torch.float32) for each in (y, x))
    got = kose.kernel_score(y, x, kernel, sample_weights=weights).item()
    assert got == pytest.approx(expected, abs=1e-5)


def test_a_bandwidths_gradient_survives_a_large_offset():
    y, x = (torch.randint(9, (20, 2)).float() for _ in range(2))

    def gradient(offset):
        return torch.func.grad(lambda h: kose.mmd2(y + offset, x + offset, kose.Gaussian(h)))(
            2 * ones(())
        )

    assert_close(gradient(1e6), gradient(0))


def test_modules_match_the_functions():
    y, x, weights = torch.randn(4, 5, 2), torch.randn(4, 3, 2), torch.rand(5)
    options, kernel = {"unbiased": 0.5, "reduction": "none"}, kose.Laplacian(2)
    pairs = [
        (
            kose.nn.KernelScoreLoss(kernel, **options)(y, x, weights),
            kose.kernel_score(y, x, kernel, sample_weights=weights, **options),
        ),
        (kose.nn.EnergyScoreLoss(1.5, **options)(y, x), kose.energy_score(y, x, 1.5, **options)),
        (
            kose.nn.CRPSLoss(dim=1, **options)(y, x[:, 0], weights),
            kose.crps(y, x[:, 0], dim=1, weights=weights, **options),
        ),
        (kose.nn.MMDLoss(**options)(y, x), kose.mmd2(y, x, **options)),
    ]
    assert all(torch.equal(*pair) for pair in pairs)


def test_a_tensor_bandwidth_belongs_to_its_module():
    module = kose.nn.MMDLoss(kose.Gaussian(ones(2)))
    module.load_state_dict({"bandwidth": torch.tensor([2.0, 3])})
    assert_close(module(Y, X), kose.mmd2(Y, X, kose.Gaussian([2, 3])))
