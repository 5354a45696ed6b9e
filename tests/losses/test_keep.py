"""Axes that a reduction leaves, and coordinate weights that differ by case."""

import math

import pytest
import torch

import kose_ext as kose


def each_alone(loss, axis, y, *others):
    """The others lack y's axis 0."""
    return torch.stack(
        [
            torch.stack(loss(y.select(axis, k), *(a.select(axis - 1, k) for a in others)))
            for k in range(y.shape[axis])
        ],
        1,
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("reduction", ["mean", "sum"])
@pytest.mark.parametrize("policy", ["propagate", "mask"])
@pytest.mark.parametrize("axis", [1, 2, 3])
def test_each_place_is_reduced_alone(each_backend, axis, policy, reduction, dtype):
    """On the CPU, the first two axes are kept inside the kernels."""
    y = torch.randn(3, 2, 3, 4, 1030, device=each_backend).to(dtype).requires_grad_()
    x, w = torch.randn_like(y[0]), torch.rand(y.shape[1:], device=each_backend)
    if policy == "mask":
        x[0, 1, 2, :700] = math.nan

    def loss(y, x, w, parts=True, **rest):
        options = {"nan_policy": policy, "reduction": reduction, "parts": parts}
        return kose.crps(y, x, dim=0, case_weights=w, **options, **rest)

    wide = y.detach().double().requires_grad_()
    expected = each_alone(loss, axis, wide, x.double(), w.double())
    torch.testing.assert_close(torch.stack(loss(y, x, w, keep=axis)), expected.float())
    size, eps = y.shape[axis], torch.finfo(dtype).eps
    for upstream in torch.ones(size), torch.full((size,), 0.3), torch.randn(size):
        upstream = upstream.to(each_backend)
        (got,) = torch.autograd.grad(loss(y, x, w, False, keep=axis), y, upstream)
        (twin,) = torch.autograd.grad(expected[0], wide, upstream.double(), retain_graph=True)
        torch.testing.assert_close(
            got.double(), twin, rtol=eps, atol=1e-6 * float(twin.abs().max())
        )


@pytest.mark.parametrize("options", [{}, {"kernel": kose.Gaussian()}, {"slices": 4}])
@pytest.mark.parametrize("d", [3, 2100])
def test_several_axes_beside_the_reference(each_backend, options, d):
    y, x = (torch.randn(2, 3, 4, n, d, device=each_backend).double() for n in (4, 2))
    found = []
    for module in kose, kose.reference:
        torch.manual_seed(1)
        value = module.kernel_score(y.requires_grad_(), x, keep=(-3, 0), **options)
        found.append([value, *torch.autograd.grad(value.square().sum(), y)])
    assert found[0][0].shape == (2, 4)
    torch.testing.assert_close(*found)


def test_a_pole_whose_area_rounds_below_zero_can_be_kept():
    y, x = torch.randn(2, 3, 5000), torch.randn(3, 5000)
    area = torch.tensor([-90.0, 0, 90]).deg2rad().cos()[:, None]
    found = kose.crps(y, x, dim=0, case_weights=area, keep=1, reduction="sum")
    assert found[0] == found[2] == 0
    torch.testing.assert_close(found[1], kose.crps(y[:, 1], x[1], dim=0, reduction="sum"))


def test_the_variogram_score_and_the_compiler_keep_axes():
    y, x = torch.randn(3, 4, 5, 2000, requires_grad=True), torch.randn(3, 5, 2000)
    each = kose.variogram_score(y[..., :6], x[..., :6], dim=1, reduction="none")
    torch.testing.assert_close(
        kose.variogram_score(y[..., :6], x[..., :6], dim=1, keep=2), each.mean(0)
    )
    for keep in 0, 2:
        loss = kose.nn.CRPSLoss(dim=1, keep=keep)
        found = [f(y, x) for f in (loss, torch.compile(loss, backend="aot_eager", fullgraph=True))]
        torch.testing.assert_close(*found)
        torch.testing.assert_close(*(torch.autograd.grad(a.square().sum(), y) for a in found))


def test_only_the_cases_axes_can_be_kept():
    with pytest.raises(ValueError, match=r"along the axes \(0,\)"):
        kose.energy_score(torch.ones(2, 3, 4), torch.ones(2, 4), dim=1, keep=2)


@pytest.mark.parametrize("name", ["energy_score", "variogram_score"])
def test_coordinate_weights_by_case(each_backend, name):
    loss = getattr(kose, name)
    y, x = (torch.randn(*a, 3, 5, 2, device=each_backend).double() for a in ([4], []))
    c = torch.rand(3, 1, 2, device=each_backend).double()
    options = {"dim": 0, "reduction": "none"}
    expected = [
        loss(y[..., k], x[..., k], over=(1, 2), coordinate_weights=c[..., k], **options)
        for k in range(2)
    ]
    for weights in c, c[None]:
        got = loss(y, x, over=(1, 2), coordinate_weights=weights, **options)
        torch.testing.assert_close(got, torch.stack(expected))
    flat = y.flatten(1, 2).permute(2, 0, 1), x.flatten(0, 1).T[:, None]
    weights = c.expand_as(x).flatten(0, 1).T
    torch.testing.assert_close(loss(*flat, coordinate_weights=weights, reduction="none"), got)
    if name == "energy_score":
        twin = kose.reference.energy_score(*flat, coordinate_weights=weights, reduction="none")
        torch.testing.assert_close(twin, got)
