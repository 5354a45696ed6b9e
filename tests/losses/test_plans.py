"""A call that is repeated from its plan does what the first did, and no plan outlives its facts."""

import math

import pytest
import torch
from torch import Tensor
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import kose_ext as kose
from kose_ext import reference
from kose_ext._losses import eager, plans, route
from kose_ext._ops.cpu import Cpu

LAYOUTS = [
    lambda z: z,
    lambda z: z.transpose(0, 1),
    lambda z: z.permute(2, 0, 1),
    lambda z: z.repeat(2, 1, 1)[::2],
    lambda z: z[:1].expand(4, 4, 4),
    lambda z: z.double(),
    lambda z: torch._neg_view(z),
]


@pytest.mark.parametrize("how", ["mean", "none"])
@pytest.mark.parametrize(
    "loss",
    [
        lambda k, y, x, **o: k.energy_score(y, x, **o),
        lambda k, y, x, **o: k.energy_score(y, x[:1, :3], **o),
        lambda k, y, x, **o: k.energy_score(y, x[0], dim=1, over=0, **o),
        lambda k, y, x, **o: k.energy_score(y, x[0], dim=1, over=(0, 2), **o),
        lambda k, y, x, **o: k.crps(y, x[0], dim=1, **o),
        lambda k, y, x, **o: k.mmd2(y, x, **o),
    ],
)
def test_tensors_of_one_shape_may_differ_in_all_else(loss, how):
    for layout in LAYOUTS * 2:
        for wanted in (True, False), (True, True), (False, True):
            y, x = (layout(torch.randn(4, 4, 4)).requires_grad_(each) for each in wanted)
            got, expected = (loss(k, y, x, reduction=how) for k in (kose, reference))
            assert_close(got, expected)
            leaves, upstream = [a for a in (y, x) if a.requires_grad], torch.rand_like(got)
            right = torch.autograd.grad(expected, leaves, upstream)
            for keep in True, False:
                assert_close(torch.autograd.grad(got, leaves, upstream, retain_graph=keep), right)


@pytest.mark.parametrize("factor", [1.0, -3.0, 0.0, math.nan])
@pytest.mark.parametrize("way", ["plain", "retained", "packed"])
def test_halves_are_scaled_before_they_are_rounded(factor, way):
    y, x = torch.randn(3, 40, 4).bfloat16().transpose(0, 1).requires_grad_(), torch.randn(40, 4)
    pack = Tensor.contiguous if way == "packed" else Tensor.detach
    for loss in "crps", "energy_score":
        with torch.autograd.graph.saved_tensors_hooks(lambda a: pack(a.detach()), lambda a: a):
            got = factor * getattr(kose, loss)(y, x, dim=1)
        wide = y.detach().double().requires_grad_()
        (expected,) = torch.autograd.grad(factor * getattr(reference, loss)(wide, x, dim=1), wide)
        (found,) = torch.autograd.grad(got, y, retain_graph=way == "retained")
        assert_close(found.double(), expected, rtol=2**-8, atol=1e-8, equal_nan=True)


HALVES = pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)


@HALVES
@pytest.mark.parametrize(
    ("name", "shape", "options"),
    [
        ("crps", (64, 3, 16), {}),
        ("crps", (5, 6, 7), {"nan_policy": "omit"}),
        ("energy_score", (9, 4, 1), {}),
        ("energy_score", (9, 4, 3), {}),
        ("energy_score", (2, 5, 70), {}),
        ("energy_score", (9, 4, 8), {"coordinate_weights": torch.linspace(1, 2, 8)}),
    ],
)
def test_a_guessed_scale_changes_no_result(algorithms_for, dtype, name, shape, options):
    y, x = torch.randn(shape).to(dtype), torch.randn(shape[0], shape[2]).to(dtype)
    if "nan_policy" in options:
        x[0] = math.nan

    def results(module, factor, dtype):
        leaves = [each.to(dtype, copy=True).requires_grad_() for each in (y, x)]
        value = getattr(module, name)(*leaves, dim=1, **options)
        return value, *torch.autograd.grad(factor * value, leaves)

    batch, n, d = shape
    for _ in algorithms_for(*((batch * d, n, 1, 1) if name == "crps" else (batch, n, 1, d))):
        first = {}
        for factor in 1, 1000, 1000, 1, -7, 0, 1000, 1:
            found = results(kose, factor, dtype)
            assert_close(found, first.setdefault(factor, found), rtol=0, atol=0)
            assert found[0] == first[1][0]
            expected = results(reference, factor, torch.float64)
            for got, right in zip(found[1:], expected[1:], strict=True):
                noise = 1e-6 * right.abs().max().item() + torch.finfo(dtype).smallest_normal / 2**10
                assert_close(got.double(), right, rtol=torch.finfo(dtype).eps / 2, atol=noise)


@HALVES
def test_a_loss_scaled_as_before_takes_one_pass(dtype, monkeypatch):
    y, x = torch.randn(2, 200_000).to(dtype).requires_grad_(), torch.randn(200_000)
    calls, run = [], Cpu.score
    monkeypatch.setattr(Cpu, "score", lambda *given: calls.append(1) or run(*given))
    for factor, passes in (
        (5, None),
        (5, None),
        (5, 1),
        (6, 2),
        (6, 1),
        (7, 2),
        (8, 2),
        (8, 2),
        (8, 1),
    ):
        calls.clear()
        (factor * kose.crps(y, x, dim=0)).backward()
        assert passes in (None, len(calls))


def test_a_checkpoint_may_run_again_under_another_guess():
    y, x = torch.randn(32, 3).bfloat16().requires_grad_(), torch.randn(32)
    (right,) = torch.autograd.grad(3 * kose.crps(y, x), y)
    value = checkpoint(kose.crps, y, x, use_reentrant=False)
    torch.autograd.grad(5 * kose.crps(y, x), y)
    assert torch.equal(torch.autograd.grad(3 * value, y)[0], right)


def rational(squared, h, power):
    return (1 + squared / h) ** -power


# Each takes the library, and then y, x and a positive tensor of these shapes.
REPEATED = {
    "plain": (lambda k, y, x, _: k.energy_score(y, x), (5, 3), (4, 3), ()),
    "a bandwidth": (lambda k, y, x, h: k.mmd2(y, x, kose.Laplacian(h)), (5, 3), (4, 3), ()),
    "bandwidths": (lambda k, y, x, h: k.mmd2(y, x, kose.Gaussian(h)), (2, 5, 3), (2, 4, 3), (3,)),
    "their multiples": (
        lambda k, y, x, h: k.mmd2(y, x, kose.InverseMultiquadric(h, 2, times=(1, 3))),
        *((5, 3), (4, 3), (2,)),
    ),
    "Radial": (lambda k, y, x, h: k.mmd2(y, x, kose.Radial(rational, h, 2)), (5, 3), (4, 3), ()),
    "Polynomial": (
        lambda k, y, x, h: k.kernel_score(y, x, kose.Polynomial(offset=h)),
        *((2, 5, 3), (2, 4, 3), ()),
    ),
    "a shared ensemble": (lambda k, y, x, _: k.crps(y, x), (9,), (2, 3), ()),
    "a weighted mean": (lambda k, y, x, w: k.crps(y, x, case_weights=w), (2, 3, 5), (2, 3), (3,)),
    "a weighted sum": (
        lambda k, y, x, w: k.energy_score(y, x, dim=0, case_weights=w, reduction="sum"),
        *((5, 2, 3), (2, 3), (1, 2, 1)),
    ),
}


@pytest.mark.parametrize("learned", [(0, 1, 2), (2,), (0,)], ids=str)
@pytest.mark.parametrize("name", REPEATED)
def test_a_repeated_call_is_not_checked_again(name, learned, monkeypatch):
    loss, *shapes = REPEATED[name]
    for _ in range(2):
        given = [torch.rand(each, dtype=torch.float64) + 0.5 for each in shapes]
        leaves, found = [given[k].requires_grad_() for k in learned], []
        for library in kose, reference:
            value = 3 * loss(library, *given) + 0 * given[2].sum()
            first = torch.autograd.grad(value, leaves, retain_graph=True)
            again = torch.autograd.grad(value.square(), leaves, create_graph=True)
            second = torch.autograd.grad(again[-1].square().sum(), leaves, materialize_grads=True)
            found.append((value, first, second))
        assert_close(*found)
        monkeypatch.setattr(eager, "check_call", None)
        monkeypatch.setattr(route, "check_call", None)


def test_a_function_whose_numbers_change_unseen_is_followed():
    y, x, state = torch.randn(5, 3), torch.randn(4, 3), {}
    kernel = kose.Radial(lambda squared: torch.exp(-squared / (2 * state["h"] ** 2)))
    for state["h"] in 1.0, 2.0, 1.0:
        assert_close(kose.mmd2(y, x, kernel), kose.mmd2(y, x, kose.Gaussian(state["h"])))


def test_case_weights_of_zero_give_no_gradient():
    y, x, weights = torch.randn(3, 5), torch.randn(3), torch.zeros(3, requires_grad=True)
    (gradient,) = torch.autograd.grad(value := kose.crps(y, x, case_weights=weights), weights)
    assert value.isnan()
    assert not gradient.any()


def test_values_are_checked_each_time():
    y, x = torch.randn(2, 5, 3).clone().unbind()
    kose.mmd2(y, x, nan_policy="raise")
    with pytest.raises(ValueError, match="NaN"):
        kose.mmd2(y, x * math.nan, nan_policy="raise")
    with pytest.raises(ValueError, match="two different points"):
        kose.mmd2(y * 0, x * 0, nan_policy="raise")
    x.untyped_storage().resize_(8)
    with pytest.raises(ValueError, match="storage"):
        kose.mmd2(y, x, nan_policy="raise")


@pytest.mark.parametrize("name", ["sample_weights", "case_weights", "coordinate_weights"])
def test_weights_that_change_unseen_are_followed(name):
    y, x, weights = torch.randn(4, 4, 4, requires_grad=True), torch.randn(4, 1, 4), torch.rand(4)
    losses = []
    for _ in range(3):
        losses.append(
            [
                k.energy_score(y, x, **{name: weights.clone() if k is reference else weights})
                for k in (kose, reference)
            ]
        )
        weights.numpy()[1] += 1
    for got, expected in losses:
        assert_close(got, expected)
        assert_close(*(torch.autograd.grad(each, y, create_graph=True) for each in (got, expected)))
    weights.numpy()[1] = -1
    with pytest.raises(ValueError, match="not negative"):
        kose.energy_score(y, x, **{name: weights})


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("name", ["crps", "energy_score"])
def test_the_entries_that_drop_out_may_differ_each_time(dtype, name):
    y, weights = torch.randn(8, 3, 8).to(dtype).requires_grad_(), torch.rand(8)
    for dropped, factor in (0, 1), (3, 1), (5, 3), (8, 1):
        x, wide = torch.randn(8, 8), y.detach().double().requires_grad_()
        x[:dropped] = math.nan
        options = {"dim": 1, "nan_policy": "mask", "case_weights": weights}
        got = factor * getattr(kose, name)(y, x, **options)
        expected = factor * getattr(reference, name)(wide, x, **options)
        assert_close(got, expected.float(), equal_nan=True)
        (found,), (right,) = torch.autograd.grad(got, y), torch.autograd.grad(expected, wide)
        assert_close(found.double(), right, rtol=max(1e-5, torch.finfo(dtype).eps / 2), atol=1e-7)


def test_plans_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(plans, "_MOST_PLANS", 5)
    for n in range(2, 20):
        kose.energy_score(torch.randn(n), torch.randn(977))
    assert len(plans._plans) <= 5
