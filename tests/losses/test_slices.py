"""The sliced energy score is an unbiased estimate, with every option of the exact one."""

import math

import pytest
import torch
from scipy import stats
from torch import func
from torch.testing import assert_close

import kose_ext as kose
from kose_ext import reference
from sampling import FALSE_ALARMS


def seeded(loss, *arguments, **options):
    torch.manual_seed(1)
    return loss(*arguments, **options)


@pytest.mark.parametrize(
    ("d", "slices", "beta", "name"),
    [
        (2, 1, 1.0, "kernel_score"),
        (3, 7, 0.5, "mmd2"),
        (32, 8, 1.5, "kernel_score"),
        (5, 5, 1.0, "mmd2"),
    ],
)
def test_the_value_and_the_gradient_are_unbiased(d, slices, beta, name):
    y = (torch.randn(6, d) * torch.linspace(0.2, 3, d)).double().requires_grad_()
    x, runs = 1 + torch.randn(5, d).double(), 600

    def results(**options):
        value = getattr(kose, name)(y, x, kose.Riesz(beta), **options)
        return torch.cat([value.detach()[None], torch.autograd.grad(value, y)[0].flatten()])

    found = torch.stack([results(slices=slices) for _ in range(runs)])
    errors = (found.mean(0) - results()) / (found.std(0) / runs**0.5)
    assert errors.abs().max() < stats.t.isf(FALSE_ALARMS / 2 / len(errors), runs - 1)
    assert found.std(0)[0] < 2 * results()[0]  # so that a wrong constant would show


def test_whole_orthogonal_blocks_make_squares_exact(each_backend):
    y, x = 1e4 + torch.randn(2, 40, 5, device=each_backend)
    exact = kose.energy_score(y, x + 1, 2, unbiased=False)
    with torch.autocast(each_backend.type):
        assert_close(
            kose.energy_score(y, x + 1, 2, unbiased=False, slices=10), exact, rtol=1e-5, atol=0
        )


@pytest.mark.parametrize("how", ["mean", "sum", "none"])
@pytest.mark.parametrize("policy", ["omit", "mask"])
def test_every_option_is_kept(each_backend, how, policy):
    y, x = torch.randn(2, 3, 9, 4, dtype=torch.float64, device=each_backend)
    x[0, 2, 1] = x[1] = math.nan
    options = {
        "sample_weights": torch.rand(3, 9),
        "observation_weights": torch.rand(9),
        "case_weights": torch.rand(3),
        "coordinate_weights": torch.rand(4),
        "unbiased": 0.8,
        "nan_policy": policy,
        "reduction": how,
    }
    y.requires_grad_()
    for beta, slices, twin in (2.0, 8, None), (1.0, 3, 3):
        got = seeded(kose.energy_score, y, x, beta, slices=slices, **options)
        expected = seeded(reference.energy_score, y, x, beta, slices=twin, **options)
        assert_close(got, expected, equal_nan=True)
        assert_close(*(torch.autograd.grad(each.nansum(), y) for each in (got, expected)))


@pytest.mark.parametrize("policy", ["omit", "mask"])
def test_an_infinite_point_is_not_left_out(policy):
    y, x = torch.randn(2, 3, 9, 40)
    x[0, 0] = math.inf
    assert kose.energy_score(y, x, slices=1, nan_policy=policy).isnan()


def test_a_mask_taken_for_missing_points_is_pointed_out():
    y, x = torch.randn(2, 9, 4)
    x[:, 0] = math.nan
    with pytest.warns(UserWarning, match='"mask"'):
        kose.energy_score(y, x, slices=2, nan_policy="omit")


def test_transforms():
    y, x = torch.randn(2, 6, 3, dtype=torch.float64)
    modes = [func.grad, lambda f: func.jacfwd(func.grad(f), randomness="same")]
    for mode in [*modes, lambda f: lambda y: func.vmap(f, randomness="same")(y[None])]:
        got, expected = (
            seeded(mode(lambda y, k=k: k.energy_score(y, x, 1.5, slices=4)), y)
            for k in (kose, reference)
        )
        assert_close(got, expected)
    module = kose.nn.MMDLoss(kose.Riesz(), slices=4)
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")
    assert_close(seeded(compiled, y, x), seeded(kose.mmd2, y, x, kose.Riesz(), slices=4))


def test_numbers_need_no_slices_and_other_kernels_have_none():
    y, x = torch.randn(2, 9)
    assert kose.energy_score(y, x, slices=3) == kose.energy_score(y, x)
    with pytest.raises(ValueError, match="Riesz"):
        kose.mmd2(y, x, slices=3)
    with pytest.raises(ValueError, match="at least 1"):
        kose.energy_score(y, x, slices=0)
    with pytest.raises(ValueError, match="at most"):
        kose.energy_score(y, x, slices=10**10)
