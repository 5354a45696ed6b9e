"""`parts` and `spread_weight`."""

import math

import pytest
import torch
from torch.testing import assert_close

import kose_ext as kose


@pytest.mark.parametrize("module", [kose, kose.reference], ids=["fast", "reference"])
@pytest.mark.parametrize(("copies", "d"), [(1, 1), (1, 2), (1, 300), (40, 1), (40, 2)])
def test_known_values(each_backend, module, copies, d):
    """The samples 0, 2, 6 against the observation 1, with zero coordinates added."""
    points = torch.zeros(copies, 4, d, device=each_backend)
    points[..., 0] = torch.tensor([0, 2, 6, 1])
    y, x = points[:, :3].requires_grad_(), points[:, 3:]
    parts = module.energy_score(y, x, parts=True)
    assert parts._fields == ("score", "skill", "spread", "weight")
    assert [each.item() for each in parts] == pytest.approx([1 / 3, 7 / 3, 4, copies], rel=1e-6)
    assert module.energy_score(y, x, spread_weight=0.5).item() == pytest.approx(4 / 3)
    for part, gradient in (parts.skill, [-1, 1, 1]), (parts.spread, [-2, 0, 2]):
        (found,) = torch.autograd.grad(3 * copies * part, y, retain_graph=True)
        assert found[0, :, 0].tolist() == pytest.approx(gradient, abs=1e-6)


@pytest.mark.parametrize("loss", [kose.crps, kose.energy_score])
def test_batches_combine_by_their_weight(loss):
    y, x, weights = torch.randn(9, 4, 6), torch.randn(9, 6), torch.rand(9, 1, 1)
    x[:3], x[5, ::2] = math.nan, math.nan

    def parts(rows):
        options = {"case_weights": weights[rows], "nan_policy": "mask", "parts": True}
        return torch.stack(loss(y[rows], x[rows], dim=1, **options))

    whole, first, second = parts(slice(9)), parts(slice(4)), parts(slice(4, 9))
    assert_close(first[3] + second[3], whole[3])
    assert_close((first[:3] * first[3] + second[:3] * second[3]) / whole[3], whole[:3])


@pytest.mark.parametrize("size", [1e-42, 1e-9, 1e9, 1e300])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_a_mean_is_the_same_for_case_weights_of_any_size(size, dtype):
    y, x = torch.randn(3000, 3).to(dtype).requires_grad_(), torch.randn(3000)
    weights = torch.rand(3000, dtype=torch.float64)
    plain, scaled = (kose.crps(y, x, case_weights=weights * each) for each in (1, size))
    assert_close(scaled, plain)
    found, right = (torch.autograd.grad(each, y)[0] for each in (scaled, plain))
    assert_close(found, right, rtol=max(1e-6, torch.finfo(dtype).eps), atol=1e-12)


def test_the_modules_take_them():
    y, x, options = torch.randn(4, 5, 2), torch.randn(4, 2), {"spread_weight": 0.3, "parts": True}
    for module, function in [
        (kose.nn.CRPSLoss, kose.crps),
        (kose.nn.EnergyScoreLoss, kose.energy_score),
        (kose.nn.KernelScoreLoss, kose.kernel_score),
    ]:
        got = module(dim=1, **options)(y, x)
        assert got == function(y, x, dim=1, **options)
        assert_close(got.score, got.skill - 0.15 * got.spread)


@pytest.mark.parametrize("bad", [-1, math.nan, math.inf, "1", torch.ones(())])
def test_a_spread_weight_must_be_a_plain_number(bad):
    with pytest.raises(ValueError, match=r"spread_weight.*parts=True"):
        kose.crps(torch.randn(3), 0.0, spread_weight=bad)


def test_parts_must_be_a_bool_even_after_a_call_like_it():
    kose.crps(y := torch.randn(3), x := torch.zeros(()), parts=True)
    with pytest.raises(ValueError, match="True or False"):
        kose.crps(y, x, parts="yes")


def test_the_spread_has_no_gradient_in_the_observation():
    x = torch.randn(5).requires_grad_()
    kose.crps(torch.randn(5, 3), x, parts=True).spread.backward()
    assert not x.grad.any()
