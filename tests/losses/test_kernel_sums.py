"""`kernel_sum` beside the dense matrix in float64."""

import math

import pytest
import torch

import kose_ext as kose

# Each makes the kernel and its formula, of the differences and the dot products.
KERNELS = {
    "gaussian": (kose.Gaussian, lambda h, d, _: (-d.square().sum(-1) / (2 * h * h)).exp()),
    "laplacian": (kose.Laplacian, lambda h, d, _: (-d.abs().sum(-1) / h).exp()),
    "multiquadric": (
        lambda h: kose.InverseMultiquadric(h, power=1.0),
        lambda h, d, _: 1 / (1 + d.square().sum(-1) / h**2),
    ),
    "mixture": (
        lambda h: kose.Gaussian(h, times=(1, 2)),
        lambda h, d, _: sum((-d.square().sum(-1) / (2 * (a * h) ** 2)).exp() for a in (1, 2)) / 2,
    ),
    "riesz": (lambda h: kose.Riesz(), lambda h, d, _: -d.norm(dim=-1) / 2),
    "radial": (
        lambda h: kose.Radial(lambda s, h: 1 / (h + s), h),
        lambda h, d, _: 1 / (h + d.square().sum(-1)),
    ),
    "unrecorded": (
        lambda h: kose.Radial(lambda s, h: (-s / h).sigmoid().erf(), h),
        lambda h, d, _: (-d.square().sum(-1) / h).sigmoid().erf(),
    ),
    "dot": (lambda h: kose.Dot(lambda s, h: (s / h**2).exp(), h), lambda h, _, s: (s / h**2).exp()),
}


def dense(name, x, y, values, h, normalize):
    matrix = KERNELS[name][1](h, x.unsqueeze(-2) - y.unsqueeze(-3), x @ y.mT)
    return matrix @ values / (matrix.sum(-1, keepdim=True) if normalize else 1)


@pytest.mark.parametrize("learned", [False, True])
@pytest.mark.parametrize("name", KERNELS)
def test_values_and_gradients(each_backend, name, learned):
    shapes = [((), 70, 45, 1, 1), ((2,), 33, 140, 3, 3), ((), 40, 9, 70, 2), ((2, 1), 1, 5, 9, 20)]
    for k, (batch, n, m, d, c) in enumerate(shapes):
        given = [torch.randn(*batch, a, b) for a, b in ((n, d), (m, d), (m, c))]
        given.append(torch.tensor(1.5 * (d if name == "laplacian" else d**0.5)))
        wide = [each.double().requires_grad_() for each in given]
        leaves = [each.to(each_backend).requires_grad_() for each in given]
        kernel = KERNELS[name][0](leaves[3] if learned else wide[3].item())
        got = kose.kernel_sum(*leaves[:3], kernel, normalize=bool(k % 2))
        expected, count = dense(name, *wide, k % 2), 3 + (learned and name != "riesz")
        upstream = torch.randn_like(expected)
        found = got, *torch.autograd.grad(got, leaves[:count], upstream.to(got))
        twins = expected, *torch.autograd.grad(expected, wide[:count], upstream)
        for place, (a, b) in enumerate(zip(found, twins, strict=True)):
            # The bandwidth's is one sum, whose terms cancel.
            size = max(float(b.detach().abs().max()), (place == 4) * math.sqrt(n * m))
            torch.testing.assert_close(a.cpu().double(), b, rtol=0, atol=2e-5 * size)


@pytest.mark.parametrize("d", [1, 3, 20])
@pytest.mark.parametrize("name", ["gaussian", "laplacian", "mixture"])
def test_a_mean_is_right_at_every_distance(each_backend, name, d):
    y, values = torch.randn(300, d), torch.randn(300, 2)
    x = torch.randn(200, d) * torch.logspace(-1, 3, 200)[:, None]
    deltas = (x[:, None].double() - y).requires_grad_()
    squares = deltas.square().sum(-1)
    logarithms = {
        "gaussian": -squares / 2,
        "laplacian": -deltas.abs().sum(-1),
        "mixture": torch.logaddexp(-squares / 2, -squares / 8),
    }
    expected = logarithms[name].softmax(-1) @ values.double()
    leaf = x.to(each_backend).requires_grad_()
    got = kose.kernel_sum(leaf, y.to(leaf), values, KERNELS[name][0](1.0), normalize=True)
    torch.testing.assert_close(got.cpu().double(), expected, rtol=0, atol=2e-5)
    (found,), (twin,) = (
        torch.autograd.grad(got.sum(), leaf),
        torch.autograd.grad(expected.sum(), deltas),
    )
    torch.testing.assert_close(found.cpu().double(), twin.sum(1), rtol=0, atol=2e-4)


def test_shapes_and_the_median():
    x, y = torch.randn(4, 6, 2).double(), torch.randn(1, 5, 2).double()
    ones = kose.kernel_sum(x, y, torch.ones(5, 1))
    torch.testing.assert_close(kose.kernel_sum(x, y), ones[..., 0])
    h = torch.pdist(torch.cat([x[2], y[0]])).median() / math.sqrt(2)
    torch.testing.assert_close(ones[2], dense("gaussian", x[2], y[0], x.new_ones(5, 1), h, False))
    with pytest.raises(ValueError, match="a row for each point"):
        kose.kernel_sum(x, y, torch.ones(4, 5))


@pytest.mark.parametrize("normalize", [False, True])
def test_other_derivatives_and_the_compiler(normalize):
    inputs = [torch.randn(a, 2).double().requires_grad_() for a in (3, 4, 4)]

    def summed(x, y, values):
        return kose.kernel_sum(x, y, values, kose.Gaussian(1.0), normalize=normalize)

    assert torch.autograd.gradcheck(summed, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(summed, inputs)
    found = [
        f(*inputs) for f in (summed, torch.compile(summed, backend="aot_eager", fullgraph=True))
    ]
    torch.testing.assert_close(*(torch.autograd.grad(a.square().sum(), inputs) for a in found))
